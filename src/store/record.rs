//! What is saved, in SQLite and in Redis alike.
//!
//! These types are the stored format. A field may be added with a default; any other change needs a new
//! format version and a migration.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Key;
use crate::content::Content;
use crate::failure::Failure;
use crate::policy::{Draws, Life, Moment};
use crate::secret::{Fingerprint, Secret};
use crate::upstream::{Shape, Validators};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum RecordId {
    Plain(Key),
    /// Daemons whose entries of one name differ thus never see each other's values.
    Entry(Key, Fingerprint),
    Definition(Key),
    /// By entry, and by the endpoint and client that it is bound to.
    Credential(Key, Fingerprint),
    /// By host and account.
    Pause(Fingerprint),
    /// Never saved locally.
    Sweep(Fingerprint),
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
    Sweep(Sweep),
    Position(super::Position),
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
}

/// How an entry's refreshes have gone. With its Time keys, this decides when the next one is.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Progress {
    pub started_at: Option<Moment>,
    pub draws: Draws,
    /// In a row.
    pub failures: u32,
    pub error: Option<Box<LastError>>,
    /// A pause for this entry alone.
    pub paused_until: Moment,
    /// The host and credential of the last request, whose pause covers this entry too.
    pub account: Option<Fingerprint>,
    /// The quota that its replies named, whose pause covers it too.
    pub quota: Option<Fingerprint>,
    /// What had to be mended in the reply that gave the value.
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    pub notes: Box<[String]>,
    /// The last lifetime that a reply gave. Without one, `ttl` applies.
    pub reply_lifetime: Option<Duration>,
    pub shape: Option<Shape>,
    pub validators: Option<Box<Validators>>,
    /// Of the values, secrets aside, that the last attempt used.
    pub inputs: Fingerprint,
    pub refusals: Option<Box<Refusals>>,
    pub secret: bool,
    /// A refresh token was sent again after its reply was lost.
    pub resent: bool,
    pub fetched_by: Option<Arc<str>>,
    /// When the value was invalidated, if no refresh has ended since.
    pub cleared_at: Option<Moment>,
    /// For a family's member: its last read, and when it is dropped without another.
    pub read_at: Option<Moment>,
    pub idle_at: Option<Moment>,
}

/// An invalidation of a family's members. Each daemon of a fleet holds different ones, so each must look.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Sweep {
    pub key: Key,
    pub is_prefix: bool,
    pub at: Moment,
    pub kept_until: Moment,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LastError {
    pub failure: Failure,
    pub at: Moment,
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
    pub declared_at: Moment,
}

/// The newest refresh token of a chain.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Credential {
    /// `None` once the issuer has revoked it.
    pub token: Option<Secret>,
    /// Counts logins and configured tokens; `turn` counts changes since. The higher pair is the newer.
    pub chain: u64,
    pub turn: u64,
    /// Every value that `oauth2.refresh_token` has had.
    pub seen: Vec<Fingerprint>,
    /// Those of them that were exchanged for another.
    pub spent: Vec<Fingerprint>,
    /// The daemon that sent `token` and has not saved the outcome.
    pub sent_by: Option<Arc<str>>,
}

impl Credential {
    pub fn is_newer_than(&self, other: &Self) -> bool {
        (self.chain, self.turn) > (other.chain, other.turn)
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

    /// Orders two states of one record.
    pub fn written_at(&self) -> Option<Moment> {
        match self {
            Self::Plain(value) => Some(value.fetched_at),
            Self::Entry(entry) => entry.progress.started_at,
            Self::Definition(definition) => Some(definition.declared_at),
            Self::Pause(until) => Some(*until),
            Self::Credential(_) | Self::Sweep(_) | Self::Position(_) => None,
        }
    }

    /// When it stops being of any use, if that is known.
    pub fn useless_at(&self) -> Option<Moment> {
        match self {
            Self::Plain(value) => value.expires_at,
            Self::Pause(until) => Some(*until),
            Self::Entry(entry) => entry.progress.idle_at,
            Self::Sweep(sweep) => Some(sweep.kept_until),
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
                let Progress {
                    started_at, error, paused_until, refusals, cleared_at, read_at, idle_at, ..
                } = &mut entry.progress;
                let own = [
                    started_at.as_mut(),
                    cleared_at.as_mut(),
                    read_at.as_mut(),
                    idle_at.as_mut(),
                    Some(paused_until),
                ];
                let nested =
                    [error.as_mut().map(|error| &mut error.at), refusals.as_mut().map(|last| &mut last.at)];
                own.into_iter().chain(nested).flatten().for_each(shift);
                entry.value.iter_mut().flat_map(SavedValue::times).for_each(shift);
            }
            Some(Record::Definition(definition)) => shift(&mut definition.declared_at),
            Some(Record::Pause(until)) => shift(until),
            Some(Record::Sweep(sweep)) => [&mut sweep.at, &mut sweep.kept_until].into_iter().for_each(shift),
            Some(Record::Credential(_) | Record::Position(_)) | None => {}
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
            Self::Sweep(id) => write!(out, "sweep:{id}"),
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
            ("sweep", id) => Fingerprint::parse(id).map(Self::Sweep),
            ("position", _) => Some(Self::Position),
            _ => None,
        }
    }
}
