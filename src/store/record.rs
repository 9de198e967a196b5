//! What is saved, in SQLite and in Redis alike.
//!
//! These types are the stored format. A change to them needs a new format version, a migration and a fixture.
//! Fields that earlier formats lack have defaults, and `migration` has the rest.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use thin_vec::ThinVec;

use super::migration::Sweep;
use super::{Key, Position, Round, Scope, Tombstone};
use crate::common::content::Content;
use crate::common::failure::Failure;
use crate::common::secret::{Fingerprint, Secret};
use crate::policy::{Cadence, Draws, Life, Moment};
use crate::upstream::{Shape, Validators};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum RecordId {
    Plain(Key),
    /// By key, and by the definitions that its value is made from: its own, and those of the entries that it uses.
    /// Daemons that differ in any of them thus never see each other's values.
    Entry(Key, Fingerprint),
    Definition(Key),
    /// By entry, and by the endpoint and client that it is bound to.
    Credential(Key, Fingerprint),
    /// By host and account.
    Pause(Fingerprint),
    Tombstone(Scope, Key),
    /// Never has a record. Commits that name it conflict, so one daemon at a time can begin to spend that token.
    Token(Fingerprint),
    /// An entry's `on_change` has yet to run for its value. Never shared.
    OwedHook(Key),
    /// How far this daemon has followed its fleet. Never shared.
    Position,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Record {
    Plain(SavedValue),
    Entry(Box<SavedEntry>),
    Definition(Definition),
    Credential(Credential),
    Pause(Moment),
    Tombstone(Tombstone),
    OwedHook,
    Position(Position),
    /// Format 1 only.
    Sweep(Sweep),
}

/// A record's new state; `None` deletes it.
#[derive(Clone, Debug)]
pub struct Change {
    pub id: RecordId,
    pub record: Option<Record>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SavedValue {
    pub content: Content,
    /// Of two states of a plain value, the newer has the later one.
    pub fetched_at: Moment,
    pub changed_at: Moment,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub expires_at: Option<Moment>,
    /// The lifetime that each read renews.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sliding: Option<Duration>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct SavedEntry {
    pub value: Option<SavedValue>,
    pub progress: Progress,
    /// Of the method and URL that [`Progress::has_had_final_reply`] is about, so that it can outlast an edit.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub endpoint: Option<Fingerprint>,
    /// Format 1 had, in place of [`Progress::used`], one fingerprint of the ETags of the inputs that are not secret.
    #[serde(skip)]
    pub combined_inputs: Option<Fingerprint>,
}

/// How an entry's refreshes have gone. With its Time keys, this decides when the next one is.
///
/// Every entry holds one, so what most of them lack is behind a thin pointer.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Progress {
    pub started_at: Option<Moment>,
    /// The start of the refresh that gave the value, or just after what that value replaced if that is later.
    pub succeeded_at: Option<Moment>,
    pub draws: Draws,
    /// In a row.
    pub failures: u32,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<Box<LastError>>,
    /// A pause for this entry alone.
    pub paused_until: Moment,
    /// The host and credential of the last request, whose pause covers this entry too.
    pub account: Option<Fingerprint>,
    /// The quota that its replies named, whose pause covers it too.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub quota: Option<Fingerprint>,
    /// What had to be mended in the reply that gave the value.
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    pub notes: ThinVec<String>,
    /// Of the processors that made the value.
    pub processing_version: u8,
    /// The last lifetime that a reply gave. Without one, `ttl` applies. Few entries have one, so it is boxed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reply_lifetime: Option<Box<Duration>>,
    pub shape: Option<Shape>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub validators: Option<Box<Validators>>,
    /// A value has come from a reply other than a 202, so a later 202 means "not yet".
    pub has_had_final_reply: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cadence: Option<Box<Cadence>>,
    /// With `for_each`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub round: Option<Box<Round>>,
    /// What the last attempt had of each entry that this one uses.
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    pub used: ThinVec<Used>,
    /// For a token: whom it stands for. A login or another client changes this, and a renewal does not.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub principal: Option<Fingerprint>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub refusals: Option<Box<Refusals>>,
    pub secret: bool,
    /// A refresh token was sent again after its reply was lost.
    pub resent: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub fetched_by: Option<Box<Key>>,
    /// When the value was invalidated, if no refresh has succeeded since.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cleared_at: Option<Moment>,
    /// For a family's member: its last read, and when it is dropped without another.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub read_at: Option<Moment>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub idle_at: Option<Moment>,
}

/// One input of an attempt.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Used {
    pub name: Key,
    /// [`Stored::hash`](super::Stored::hash) of its value; `None` if it had none to give.
    pub value: Option<u64>,
    pub principal: Option<Fingerprint>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LastError {
    pub failure: Failure,
    pub at: Moment,
    /// Of the credentials that an issuer refused. Others are worth a try at once.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub refused: Vec<Fingerprint>,
}

/// Renewals of a credential that did not stop an upstream from refusing it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Refusals {
    pub count: u32,
    pub at: Moment,
    /// The entry that was refused.
    pub by: Key,
}

/// An entry declared at run time.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Definition {
    /// Its keys, as JSON text.
    pub json: Arc<str>,
    /// Of two states of a definition, the newer has the later one.
    pub declared_at: Moment,
}

/// The newest refresh token of a chain.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Credential {
    pub token: Option<Secret>,
    /// The issuer has refused `token`, so it is sent again only on the admin's word.
    pub is_refused: bool,
    /// `token` was sent and the reply was lost, so it may be spent.
    pub is_in_doubt: bool,
    /// Counts logins and configured tokens; `turn` counts changes since. The higher pair is the newer,
    /// and of equal pairs, the one that is no longer marked as sent.
    pub chain: u64,
    pub turn: u64,
    /// Every value that `oauth2.refresh_token` has had.
    pub seen: Vec<Fingerprint>,
    /// Those of them that were exchanged for another.
    pub spent: Vec<Fingerprint>,
    /// The daemon that sent `token` and has not saved the outcome.
    pub sent_by: Option<Arc<str>>,
}

impl SavedEntry {
    pub fn new(value: Option<SavedValue>, progress: Progress) -> Self {
        Self { value, progress, endpoint: None, combined_inputs: None }
    }
}

impl Progress {
    pub fn reply_lifetime(&self) -> Option<Duration> {
        self.reply_lifetime.as_deref().copied()
    }

    pub fn cadence(&self) -> &Cadence {
        self.cadence.as_deref().unwrap_or(Cadence::EMPTY)
    }

    /// Allocates only if `change` leaves something to keep.
    pub fn update_cadence(&mut self, change: impl FnOnce(&mut Cadence)) {
        let mut cadence = self.cadence.take().map(|cadence| *cadence).unwrap_or_default();
        change(&mut cadence);
        self.cadence = (cadence != *Cadence::EMPTY).then(|| cadence.into());
    }

    fn times(&mut self) -> impl Iterator<Item = &mut Moment> {
        let Self {
            started_at,
            succeeded_at,
            cleared_at,
            read_at,
            idle_at,
            paused_until,
            error,
            refusals,
            round,
            cadence,
            ..
        } = self;
        let nested = [
            error.as_mut().map(|error| &mut error.at),
            refusals.as_mut().map(|last| &mut last.at),
            round.as_mut().map(|round| &mut round.started_at),
        ];
        let optional = [started_at, succeeded_at, cleared_at, read_at, idle_at].map(Option::as_mut);
        let of_cadence = cadence.iter_mut().flat_map(|cadence| cadence.times());
        optional.into_iter().chain(nested).flatten().chain([paused_until]).chain(of_cadence)
    }
}

impl Credential {
    /// Whom the tokens of a chain stand for. Each login may be another person's.
    pub fn principal(binding: Fingerprint, chain: u64) -> Fingerprint {
        Fingerprint::of([binding.to_string(), chain.to_string()])
    }

    /// A chain that starts from `token`, in place of this one and of the configured token `seed`.
    pub fn next_chain(mut self, token: Secret, seed: Option<Fingerprint>) -> Self {
        self.seen.extend(seed.filter(|seed| !self.seen.contains(seed)));
        Self {
            token: Some(token),
            chain: self.chain + 1,
            seen: self.seen,
            spent: self.spent,
            ..Self::default()
        }
    }

    pub fn is_newer_than(&self, other: &Self) -> bool {
        let rank = |credential: &Self| (credential.chain, credential.turn, credential.sent_by.is_none());
        rank(self) > rank(other)
    }
}

impl SavedValue {
    pub fn new(content: Content, life: Life, changed_at: Moment) -> Self {
        Self {
            content,
            fetched_at: life.fetched_at,
            changed_at,
            expires_at: life.expires_at.finite(),
            sliding: None,
        }
    }

    pub fn life(&self) -> Life {
        Life { fetched_at: self.fetched_at, expires_at: self.expires_at.unwrap_or(Moment::NEVER) }
    }

    fn times(&mut self) -> impl Iterator<Item = &mut Moment> {
        [&mut self.fetched_at, &mut self.changed_at].into_iter().chain(&mut self.expires_at)
    }
}

impl Record {
    pub fn value_mut(&mut self) -> Option<&mut SavedValue> {
        match self {
            Self::Plain(value) => Some(value),
            Self::Entry(entry) => entry.value.as_mut(),
            _ => None,
        }
    }

    /// When it stops being of any use, if that is known.
    pub fn useless_at(&self) -> Option<Moment> {
        match self {
            Self::Plain(value) => value.expires_at,
            Self::Pause(until) => Some(*until),
            Self::Entry(entry) => entry.progress.idle_at,
            Self::Tombstone(tombstone) => Some(tombstone.kept_until),
            _ => None,
        }
    }
}

impl Change {
    pub fn put(id: RecordId, record: Record) -> Self {
        Self { id, record: Some(record) }
    }

    pub fn delete(id: RecordId) -> Self {
        Self { id, record: None }
    }

    /// Moves every time in it: records are saved by the wall clock, and the engine runs on a steadier one.
    pub fn shifted(mut self, micros: i64) -> Self {
        let shift = |moment: &mut Moment| *moment = moment.shifted(micros);
        match &mut self.record {
            Some(Record::Plain(value)) => value.times().for_each(shift),
            Some(Record::Entry(entry)) => {
                entry.progress.times().for_each(shift);
                entry.value.iter_mut().flat_map(SavedValue::times).for_each(shift);
            }
            Some(Record::Definition(definition)) => shift(&mut definition.declared_at),
            Some(Record::Pause(until)) => shift(until),
            Some(Record::Tombstone(Tombstone { at, kept_until })) => {
                [at, kept_until].into_iter().for_each(shift)
            }
            Some(Record::Credential(_) | Record::OwedHook | Record::Position(_) | Record::Sweep(_))
            | None => {}
        }
        self
    }
}

impl fmt::Display for RecordId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Plain(key) => write!(out, "value:{key}"),
            Self::Entry(key, fingerprint) => write!(out, "entry:{fingerprint}:{key}"),
            Self::Definition(name) => write!(out, "definition:{name}"),
            Self::Credential(key, binding) => write!(out, "credential:{binding}:{key}"),
            Self::Pause(account) => write!(out, "pause:{account}"),
            Self::Tombstone(scope, key) => write!(out, "tombstone:{}:{key}", scope.name()),
            Self::Token(token) => write!(out, "token:{token}"),
            Self::OwedHook(key) => write!(out, "hook:{key}"),
            Self::Position => out.write_str("position:"),
        }
    }
}

impl RecordId {
    pub fn parse(text: &str) -> Option<Self> {
        let marked = |rest: &str| {
            let (fingerprint, key) = rest.split_once(':')?;
            Some((key.into(), Fingerprint::parse(fingerprint)?))
        };
        match text.split_once(':')? {
            ("value", key) => Some(Self::Plain(key.into())),
            ("entry", rest) => marked(rest).map(|(key, fingerprint)| Self::Entry(key, fingerprint)),
            ("definition", name) => Some(Self::Definition(name.into())),
            ("credential", rest) => marked(rest).map(|(key, binding)| Self::Credential(key, binding)),
            ("pause", account) => Fingerprint::parse(account).map(Self::Pause),
            ("tombstone", rest) => {
                let (scope, key) = rest.split_once(':')?;
                Some(Self::Tombstone(Scope::named(scope)?, key.into()))
            }
            ("token", token) => Fingerprint::parse(token).map(Self::Token),
            ("hook", key) => Some(Self::OwedHook(key.into())),
            ("position", _) => Some(Self::Position),
            _ => None,
        }
    }
}
