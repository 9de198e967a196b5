//! What goes into the timetable, and what comes out.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::parts::Receipt;
use crate::common::content::Content;
use crate::common::failure::Failure;
use crate::common::secret::Fingerprint;
use crate::config::{Config, EntrySpec};
use crate::engine::error::EngineError;
use crate::engine::event::Event;
use crate::engine::read::{Served, Wants};
use crate::engine::reply_cache::Outdated;
use crate::engine::write::Operation;
use crate::policy::{Life, Moment, Pause, Waiting, Zone};
use crate::process::Product;
use crate::store::{Cell, Change, Key, Position, Progress, RecordId, Round, Stored};
use crate::upstream::{Readings, Shape, Step, TokenReply, Validators};

/// The times in records are on the engine's steady clock, here and in [`Action`].
pub enum Input<'a> {
    /// Applies a whole config at once, as the start does.
    Configured(&'a Config),
    /// A reload is this input, any number of [`Self::Edited`], and [`Self::ReloadEnded`].
    ReloadBegan(&'a Config),
    Edited(Vec<Edit>),
    ReloadEnded(&'a Config),
    /// Some of what the disk holds, in any order.
    Restored(Vec<Change>),
    RestoreEnded,
    /// Until this, only what is asked for is fetched, and no output runs.
    PollingStarted,
    /// The next deadline may have come.
    Woke,
    /// The cron time of these entries has come.
    CronFired(&'a [Cell]),

    /// A caller waits for one [`Action::Answer`].
    Wanted {
        key: &'a str,
        waiter: WaiterId,
        demand: Demand,
    },
    /// A waiting caller has hung up before its answer.
    GaveUp {
        key: &'a str,
        waiter: WaiterId,
    },
    /// A read was served a value that is due.
    Read(&'a Cell),
    /// A reader waits for the key to change, which counts as reading it all the while.
    Watched(&'a str),
    Unwatched(&'a str),

    /// A reply asked for a pause of the account or quota that has this fingerprint.
    PauseAsked {
        key: &'a Cell,
        pause: Pause,
        covered: Fingerprint,
    },
    PauseLifted(Fingerprint),
    /// The reply to a forwarded request asked for a pause.
    ForwardPaused {
        covered: Fingerprint,
        length: Duration,
    },
    /// The next slot of a host's `rate` is this far off.
    RateSpent {
        covered: Fingerprint,
        length: Duration,
    },
    /// A forwarded request changed what is at a path, which other daemons may keep cached for this long.
    ForwardWritten {
        path: Fingerprint,
        kept_for: Duration,
    },
    /// A renewal of this credential did not help a forwarded request to this path, or is not known to have.
    PathRefused {
        credential: &'a str,
        path: Fingerprint,
    },
    /// A forwarded request to this path was not refused.
    PathAccepted(Fingerprint),
    /// A fetch of a list has got this far.
    ItemsCounted(&'a Cell, ItemCount),
    FetchEnded(&'a Cell, Box<FetchResult>),
    /// The flight's task is over, however it ended.
    Landed(&'a Cell),

    /// A plan of writes takes effect.
    Written(Plan, Source),
    WriteFailed,
    /// A credential has a new state.
    CredentialChanged(Change, Source),

    /// All that the fleet's store holds, as of `position` or later.
    Joined {
        records: Vec<Change>,
        position: Position,
        epoch_age: Duration,
    },
    /// With a position, these come from the log and lead up to it.
    FleetChanged(Vec<Change>, Option<Position>),
    /// The fleet's store has taken these.
    Shared(Receipt),

    OutputEnded(&'a Cell, Output, Result<(), String>),
    /// Saves the read times of members and sliding values, which are otherwise only in memory.
    Stopping,
    CountersReset,
}

pub enum Action {
    /// Each is answered by one [`Input::Landed`].
    Fetch(Ticket),
    /// The result of this key's flight is no longer wanted.
    Abandon(Cell),
    Answer(WaiterId, Answer),
    Save(Change),
    /// There is something for the fleet's store.
    Share,
    Write(Operation),
    Announce(Event),
    /// Each is answered by one [`Input::OutputEnded`].
    Deliver(Cell, Delivery),
    CronsChanged,
    /// A pause has begun or has been extended, and ends at this moment.
    Paused(Moment),
    DropCachedReplies(Outdated),
    /// Values and cached replies together have passed `max_memory`.
    EvictCachedReplies,
    Report(Report),
}

/// One part of a reload.
pub enum Edit {
    /// The file now declares this name in this way, or not at all. A run-time entry of the name is read again.
    Declare(Arc<str>, Option<Arc<EntrySpec>>),
    /// Removes a member ahead of the edit that removes or replaces its family.
    RemoveMember(Cell),
    /// A reload is a reason to look whether a refresh token that was refused has been replaced.
    CheckRefreshToken(Arc<str>),
}

/// Where a change comes from, which says what has yet to be done with it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    /// This daemon's disk, at start.
    Disk,
    /// This daemon, which has yet to save and share it.
    Local,
    /// This daemon, which has saved and shared it.
    Committed,
    Fleet,
}

/// The times of day of a cron expression, in its zone.
pub type CronSchedule = (String, Zone);

/// Later callers have higher ids.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct WaiterId(pub u64);

#[derive(Clone)]
pub enum Demand {
    Read(Wants),
    /// The request of another entry needs the value.
    Use {
        counts_as_read: bool,
    },
    /// A computed value waits for the entry to follow a change of its own inputs.
    CatchUp,
    /// An upstream has refused the value with this life as a credential.
    Renewal(Life),
    /// `force` is the admin's: it overrides pauses, and what is held back for a refresh token's sake.
    Refresh {
        force: bool,
    },
    /// A refresh whose steps are recorded.
    Trial,
    /// A person has logged in, and this is the issuer's reply.
    Login(Arc<TokenReply>),
}

pub struct Answer {
    /// `None` after a refresh whose value has already expired.
    pub result: Result<Option<Served>, EngineError>,
    pub steps: Vec<Step>,
}

#[derive(Clone)]
pub enum Cause {
    /// `due` is `None` for a fetch that had no deadline to be late for.
    Schedule {
        due: Option<Moment>,
    },
    /// A read found the value due. Nobody waits.
    Due,
    Demand(WaiterId, Demand),
}

/// Permission to start a flight. In a fleet, it must get the record's lease before it begins.
pub struct Ticket {
    pub cell: Cell,
    pub record: RecordId,
    pub is_scheduled: bool,
    pub spends_refresh_token: bool,
    /// This daemon has no record of the entry, and the fleet may have one.
    pub is_first: bool,
}

/// What a fetch works from: the entry as it was when the fetch began.
pub struct Job {
    pub cell: Cell,
    pub spec: Arc<EntrySpec>,
    pub cause: Cause,
    pub progress: Progress,
    pub previous: Option<Stored>,
    /// Credentials that must not be tried again yet.
    pub refused: Vec<Fingerprint>,
    /// The fetch is due only because its inputs have changed. It must not count as a read of them: that could
    /// refresh them again, and their users would keep each other busy for ever.
    pub only_follows_inputs: bool,
    /// With `for_each`: every item is to be asked for, and not only those that are new or have failed.
    pub starts_round: bool,
    /// It is secret, or a secret such as a token waits for its value, so it must not wait for memory as data does.
    pub feeds_secret: bool,
    /// When its caller asked, if what was read before that will not do.
    pub asked_at: Option<Moment>,
    /// It has `active` hours, and sends nothing outside them.
    pub heeds_active_hours: bool,
    /// With `pages`: changes with the entry's definition, its value, an invalidation, and the accounts of its
    /// tokens. A walk that was cut short resumes only under the same one.
    pub basis: Option<Fingerprint>,
}

#[derive(Clone, Copy)]
pub struct ItemCount {
    pub done: usize,
    pub total: usize,
}

pub struct FetchResult {
    pub started_at: Moment,
    pub outcome: Outcome,
    pub account: Option<Fingerprint>,
    pub quota: Option<Fingerprint>,
    pub readings: Readings,
    pub was_asked_to_pause: bool,
    /// The hash of each value that went into the request, if all were there.
    pub inputs: Option<Vec<(Key, u64)>>,
    /// A refresh token went out again after its reply was lost.
    pub resent: bool,
    /// Its secret inputs were refused, and again after they had been renewed.
    pub renewal_was_refused: bool,
    pub round: Option<Box<Round>>,
    pub steps: Vec<Step>,
}

pub enum Outcome {
    Fetched(Fetched),
    /// With the fingerprint of the entry's own credentials, if an issuer refused them.
    Failed(Failure, Option<Fingerprint>),
    /// Nothing was sent: a pause covers the request, or the credentials are still those that were refused.
    Skipped,
    /// The reply is neither a value nor a failure, and the request is to be made again.
    NotYet(Waiting),
    Deferred(Deferral),
}

pub struct Fetched {
    pub product: Product,
    /// `None` for a reply that says nothing of what to expect next time.
    pub shape: Option<Shape>,
    /// It does not come from a 202.
    pub is_final: bool,
    pub validators: Option<Validators>,
    pub principal: Option<Fingerprint>,
}

/// A reason not to fetch that is no failure of the entry's.
#[derive(Clone)]
pub struct Deferral {
    pub until: Moment,
    pub reason: String,
}

/// What a batch of writes will change.
#[derive(Default)]
pub struct Plan {
    /// To be saved, all or none, before they take effect.
    pub changes: Vec<Change>,
    pub evicted: Vec<Cell>,
    /// Each daemon lets these go by its own clock, so they are not shared.
    pub expired: Vec<Cell>,
    /// Set if every key is invalidated, which empties the forwards' caches too.
    pub invalidates_all: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Output {
    WriteTo,
    OnChange,
    OnError,
}

pub enum Delivery {
    File { path: PathBuf, content: Content, is_secret: bool },
    Hook { output: Output, spec: Arc<EntrySpec>, event: Event },
}

/// For the log and the counters.
pub enum Report {
    Refreshed {
        key: Cell,
        took: Duration,
        has_recovered: bool,
    },
    /// `is_news` unless it repeats the last failure.
    Failed {
        key: Cell,
        took: Duration,
        failure: Failure,
        failures: u32,
        is_news: bool,
    },
    NotYet {
        key: Cell,
        took: Duration,
    },
    Evicted,
    /// The bytes of the declared entries alone have passed `max_memory`.
    Overfull {
        declared: u64,
        max_memory: u64,
    },
    Warning {
        key: Key,
        message: String,
    },
}

impl Cause {
    pub fn demand(&self) -> Option<&Demand> {
        match self {
            Self::Demand(_, demand) => Some(demand),
            Self::Schedule { .. } | Self::Due => None,
        }
    }

    pub fn is_forced(&self) -> bool {
        matches!(self.demand(), Some(Demand::Refresh { force: true }))
    }
}

impl Demand {
    /// Whether the caller wants more than any value that can be served.
    pub fn wants_newer_value(&self) -> bool {
        self.is_explicit() || matches!(self, Self::Read(wants) if wants.are_any())
    }

    /// Whether the caller asked for a refresh as such, and not for a value.
    pub fn is_explicit(&self) -> bool {
        matches!(self, Self::Refresh { .. } | Self::Trial | Self::Login(_))
    }

    /// Whether the caller needs a fetch of its own, and cannot share one that another caller caused.
    pub fn needs_own_fetch(&self) -> bool {
        matches!(self, Self::Refresh { force: true } | Self::Trial | Self::Login(_))
    }
}

impl FetchResult {
    pub fn new(started_at: Moment, outcome: Outcome) -> Self {
        Self {
            started_at,
            outcome,
            account: None,
            quota: None,
            readings: Readings::default(),
            was_asked_to_pause: false,
            inputs: None,
            resent: false,
            renewal_was_refused: false,
            round: None,
            steps: Vec::new(),
        }
    }
}

impl Output {
    /// As the config spells it.
    pub fn key(self) -> &'static str {
        match self {
            Self::WriteTo => "write_to",
            Self::OnChange => "on_change",
            Self::OnError => "on_error",
        }
    }
}
