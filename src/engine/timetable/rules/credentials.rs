//! Chains of refresh tokens: which token an entry may send, so that none is ever on its way twice.

use std::sync::Arc;

use crate::common::secret::{Fingerprint, Secret};
use crate::engine::timetable::message::Source;
use crate::engine::timetable::state::State;
use crate::store::{Cell, Change, Credential, Position, Record, RecordId};

/// Permission to send one refresh token. It lasts until the flight lands.
pub struct Exchange {
    pub token: Secret,
    /// The chain as it is before the exchange.
    pub held: Credential,
    /// Another daemon that has sent this token, for any entry, and has not saved the outcome.
    pub other_sender: Option<Arc<str>>,
    /// What this daemon had seen of its fleet when it chose the token.
    pub seen: Option<Position>,
}

#[derive(Debug, PartialEq)]
pub enum NoExchange {
    NeverLoggedIn,
    Refused,
    /// Another entry or member has traded the same configured token.
    SpentElsewhere,
    /// Another flight is exchanging the same token just now.
    Busy,
}

pub fn fingerprint_of(token: &Secret) -> Fingerprint {
    Fingerprint::of([token.expose()])
}

impl State {
    /// `seed` is the entry's `oauth2.refresh_token`. It starts a chain if it has a value never seen before.
    pub fn begin_exchange(
        &mut self,
        cell: &Cell,
        id: &RecordId,
        seed: Option<Secret>,
    ) -> Result<Exchange, NoExchange> {
        let is_spent = |token: &Secret| self.credentials.is_spent(fingerprint_of(token));
        let mut held = self.credentials.get(id).cloned().unwrap_or_default();
        match seed.filter(|seed| !held.seen.contains(&fingerprint_of(seed))) {
            Some(seed) if !is_spent(&seed) => {
                held = held.next_chain(seed.clone(), Some(fingerprint_of(&seed)))
            }
            Some(_) if held.token.is_none() => return Err(NoExchange::SpentElsewhere),
            _ => {}
        }
        let is_forced = self.flights.get(&cell.key).is_some_and(|flight| flight.cause.is_forced());
        let token = match held.token.clone() {
            None if held.chain == 0 => return Err(NoExchange::NeverLoggedIn),
            Some(token) if is_spent(&token) => return Err(NoExchange::SpentElsewhere),
            Some(token) if is_forced || !held.is_refused => token,
            _ => return Err(NoExchange::Refused),
        };
        if !self.flights.reserve_token(&cell.key, fingerprint_of(&token)) {
            return Err(NoExchange::Busy);
        }

        let sent = self.credentials.marked_as_sent().map(|(_, credential)| credential);
        let holders = sent.filter(|credential| credential.token.as_ref() == Some(&token));
        let mut senders = holders.filter_map(|credential| credential.sent_by.clone());
        let other_sender = senders.find(|sender| *sender != self.daemon_id);
        let seen = self.fleet.as_ref().and_then(|replica| replica.position().cloned());
        Ok(Exchange { token, held, other_sender, seen })
    }

    /// Returns whether this daemon's state of the chain is the newer.
    pub fn merge_credential(&mut self, id: RecordId, credential: Credential, source: Source) -> bool {
        match self.credentials.get(&id) {
            Some(held) if !credential.is_newer_than(held) => return held.is_newer_than(&credential),
            _ => self.record(Change::put(id.clone(), Record::Credential(credential.clone())), source),
        }
        self.credentials.insert(id.clone(), credential);
        self.unmark_if_orphaned(&id, source == Source::Disk);
        false
    }

    pub fn is_orphaned(&self, credential: &Credential) -> bool {
        let is_sending = |token: &Secret| self.flights.is_sending(fingerprint_of(token));
        credential.sent_by.as_ref() == Some(&self.daemon_id)
            && !credential.token.as_ref().is_some_and(is_sending)
    }

    /// A token marked as sent by this daemon holds up the whole fleet, so the mark must not outlive its flight.
    /// A crash leaves such a mark behind, and so does a commit whose reply was lost.
    pub fn unmark_if_orphaned(&mut self, id: &RecordId, may_have_been_sent: bool) {
        if let Some(held) = self.credentials.get(id).filter(|held| self.is_orphaned(held)) {
            let is_in_doubt = held.is_in_doubt || may_have_been_sent;
            let unmarked = Credential { sent_by: None, is_in_doubt, ..held.clone() };
            self.record(Change::put(id.clone(), Record::Credential(unmarked.clone())), Source::Local);
            self.credentials.insert(id.clone(), unmarked);
        }
    }
}
