//! A fleet's store in Redis.

mod advice;
mod connection;
mod discovery;
mod errors;
mod link;
mod scripts;
mod sealing;
mod socket;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use async_trait::async_trait;
use redis::{FromRedisValue, Script, ScriptInvocation, ToRedisArgs};

use super::fleet::{
    Claim, DEAD_AFTER, Fleet, Joined, Lease, Position, Update, marks_token_as_sent, time_to_live,
};
use super::migration::FORMAT;
use super::{Change, Codec, RecordId, StoreError, is_removal};
use crate::config::{RedisSettings, RedisUrl, Topology};
use crate::policy::Moment;
use crate::upstream::SharedPace;
use connection::Connection;
use discovery::Discovery;
use link::Link;

/// A page of records ends with the record that takes it past this size. Other commands wait for one page at most.
const PAGE_BYTES: usize = 1 << 20;
const KEYS_IN_A_SCAN: usize = 500;

pub struct Redis {
    link: Link,
    /// Starts every key.
    prefix: String,
    lease_time: Duration,
    codec: Codec,
    daemon_id: Arc<str>,
    has_warned: AtomicBool,
    beats: AtomicU32,
}

/// Ids, each with its sealed record.
type Page = Vec<(String, Vec<u8>)>;

/// How far a walk over all records has come.
#[derive(Default)]
struct Scan {
    cursor: u64,
    is_at_end: bool,
    /// The ids that `SCAN` has given, whose records have yet to be read.
    unread: Vec<String>,
}

fn random_name() -> String {
    format!("{:016x}", rand::random::<u64>())
}

impl Redis {
    pub fn new(settings: RedisSettings, codec: Codec, daemon_id: Arc<str>) -> Result<Self, StoreError> {
        let url = RedisUrl::parse(settings.url.expose())
            .map_err(|fault| StoreError::Refused(format!("wrong `[store] redis`: {fault}")))?;
        let is_cluster = url.topology == Topology::Cluster;
        let prefix = if is_cluster { format!("{{{}}}", settings.prefix) } else { settings.prefix };
        let link = Link::new(Discovery::new(url, prefix.clone()));
        Ok(Self {
            link,
            prefix,
            lease_time: settings.lease,
            codec,
            daemon_id,
            has_warned: false.into(),
            beats: 0.into(),
        })
    }

    fn key(&self, name: &str) -> String {
        format!("{}:{name}", self.prefix)
    }

    /// The script declares only one key, which tells a cluster which slot the script is for.
    fn invocation<'a>(&self, script: &'a Script, arguments: impl ToRedisArgs) -> ScriptInvocation<'a> {
        let mut invocation = script.key(self.key("meta"));
        invocation.arg(&self.prefix).arg(arguments);
        invocation
    }

    async fn query<T: FromRedisValue>(
        &self,
        name: &str,
        arguments: impl ToRedisArgs,
    ) -> Result<T, StoreError> {
        self.link.checked(self.link.connection()?.query(name, arguments).await)
    }

    async fn run<T: FromRedisValue>(
        &self,
        script: &Script,
        arguments: impl ToRedisArgs,
    ) -> Result<T, StoreError> {
        let invocation = self.invocation(script, arguments);
        self.link.checked(self.link.connection()?.run(&invocation).await)
    }

    /// Joins the fleet, and also gives the proof of the encryption key that its records were last sealed with.
    async fn connect(&self, known: Option<&Position>) -> Result<(Joined, Vec<u8>), StoreError> {
        let session = self.link.connect().await?;
        let proof = self.check_format_and_key(&session.connection).await?;
        // This comes before the join, so that a daemon which keeps failing here does not write a term each time.
        let channels = vec![self.key("changed"), self.key(&format!("alive:{}", self.daemon_id))];
        let notifications = self.link.subscribe(&session, channels).await?;

        let term = random_name();
        let known = known.map_or(("", "", 0), |known| (&known.epoch, &known.term, known.sequence));
        let joining = self.invocation(&scripts::JOIN, (FORMAT, self.codec.proof()?, &term, known));
        let joined = session.connection.run(&joining).await;
        let (epoch, sequence, age) = joined.map_err(|error| self.link.explain(&error))?;

        self.link.mark_up(session);
        let position = Position { epoch, term, sequence };
        Ok((Joined { position, epoch_age: Duration::from_secs(age), notifications }, proof))
    }

    /// Fails only if Redis answers, and refuses this daemon.
    pub async fn confirm_key(&self) -> Result<(), StoreError> {
        let check = async { self.check_format_and_key(&self.link.connect().await?.connection).await };
        match check.await {
            Err(refusal @ StoreError::Refused(_)) => Err(refusal),
            _ => Ok(()),
        }
    }

    /// Refuses a newer format or another key, and gives the key's proof. It writes only to an empty Redis.
    async fn check_format_and_key(&self, connection: &Connection) -> Result<Vec<u8>, StoreError> {
        let explain = |error| self.link.explain(&error);
        let initializing =
            self.invocation(&scripts::INITIALIZE, (FORMAT, self.codec.proof()?, random_name()));
        let (format, proof): (u32, Vec<u8>) = connection.run(&initializing).await.map_err(explain)?;
        if format > FORMAT {
            return Err(StoreError::Refused(format!(
                "Redis at {} holds format {format}, from a newer freshd; upgrade this one, or use another `[store] prefix`",
                self.link.hosts
            )));
        }
        let in_use = connection.query("HGETALL", self.key("keys")).await;
        self.check_keys(&in_use.map_err(explain)?)?;
        if self.codec.accepts(&proof) { Ok(proof) } else { Err(self.wrong_key()) }
    }

    /// This uses a connection of its own, since a proxy may hang up on a command that it does not know.
    async fn warn_once_of_unsafe_settings(&self) {
        if !self.has_warned.swap(true, Relaxed)
            && let Ok(session) = self.link.connect().await
        {
            advice::warn_of_unsafe_settings(&session.connection, &self.link.hosts).await;
        }
    }

    async fn next_page(&self, scan: &mut Scan) -> Result<Option<Page>, StoreError> {
        while scan.unread.is_empty() {
            if scan.is_at_end {
                // This fails if a cluster has begun to move the records, so that the walk may have missed some.
                return self.query::<bool>("EXISTS", self.key("none")).await.map(|_| None);
            }
            let start = self.key("record:");
            let pattern: String = start.chars().flat_map(|c| ['\\', c]).chain(['*']).collect();
            let (cursor, keys): (u64, Vec<String>) =
                self.query("SCAN", (scan.cursor, "MATCH", &pattern, "COUNT", KEYS_IN_A_SCAN)).await?;
            let unread = keys.iter().filter_map(|key| key.strip_prefix(&start)).map(String::from).collect();
            *scan = Scan { cursor, is_at_end: cursor == 0, unread };
        }
        let records: Vec<Option<Vec<u8>>> = self.run(&scripts::READ, (PAGE_BYTES, &scan.unread)).await?;
        let ids = scan.unread.drain(..records.len().min(scan.unread.len()));
        Ok(Some(ids.zip(records).filter_map(|(id, bytes)| Some((id, bytes?))).collect()))
    }

    /// `None` for `bytes` is a deletion. A damaged record is skipped, but one under an unknown key is an error.
    async fn decode(&self, id: &str, bytes: Option<Vec<u8>>) -> Result<Option<Change>, StoreError> {
        let Some(bytes) = bytes else { return Ok(RecordId::parse(id).map(Change::delete)) };
        let change = self.codec.decode(id, bytes);
        if change.is_none() {
            self.check_keys(&self.keys_in_use().await?)?;
            tracing::warn!(record = id, "a record in Redis cannot be read, and was skipped");
        }
        Ok(change)
    }

    async fn acquire(&self, lease: &Lease, mode: &str) -> Result<u64, StoreError> {
        self.run(&scripts::ACQUIRE, (&lease.name, &lease.holder, self.lease_time().as_millis() as u64, mode))
            .await
    }
}

#[async_trait]
impl Fleet for Redis {
    fn lease_time(&self) -> Duration {
        self.lease_time
    }

    async fn join(&self, known: Option<&Position>) -> Result<Joined, StoreError> {
        let (joined, proof) = self.connect(known).await.inspect_err(|error| self.link.mark_down(error))?;
        self.reseal(&proof).await?;
        self.warn_once_of_unsafe_settings().await;
        Ok(joined)
    }

    async fn snapshot(&self, take_page: &mut (dyn FnMut(Vec<Change>) + Send)) -> Result<(), StoreError> {
        let mut scan = Scan::default();
        while let Some(page) = self.next_page(&mut scan).await? {
            let mut changes = Vec::new();
            for (id, bytes) in page {
                changes.extend(self.decode(&id, Some(bytes)).await?);
            }
            take_page(changes);
        }
        Ok(())
    }

    async fn read(&self, id: &RecordId) -> Result<Option<Change>, StoreError> {
        match self.query("GET", self.key(&format!("record:{id}"))).await? {
            Some(bytes) => self.decode(&id.to_string(), Some(bytes)).await,
            None => Ok(None),
        }
    }

    async fn changes_since(&self, position: &Position) -> Result<Option<Update>, StoreError> {
        type Reply = (String, u64, u64, Vec<(String, Option<Vec<u8>>)>);
        let reply: Option<Reply> =
            self.run(&scripts::CHANGES, (&position.epoch, position.sequence, PAGE_BYTES)).await?;
        let Some((term, sequence, newest, records)) = reply else { return Ok(None) };
        let (is_last, mut changes) = (sequence >= newest || records.is_empty(), Vec::new());
        for (id, bytes) in records {
            changes.extend(self.decode(&id, bytes).await?);
        }
        let reached = Position { epoch: position.epoch.clone(), term, sequence };
        Ok(Some(Update { changes, reached, is_last }))
    }

    async fn commit(&self, changes: &[Change], seen: &Position, now: Moment) -> Result<(), StoreError> {
        let encode = |change: &Change| {
            let id = change.id.to_string();
            let Some(record) = &change.record else { return Ok((id, Vec::new(), String::new())) };
            let millis = time_to_live(record, now).map(|time| time.as_millis().to_string());
            let bytes = self.codec.encode(&id, record.clone())?;
            Ok((id, bytes, millis.unwrap_or_default()))
        };
        let records = changes.iter().map(encode).collect::<Result<Vec<_>, StoreError>>()?;
        let only_removes = changes.iter().all(|change| is_removal(&change.record));
        let arguments = (&seen.epoch, seen.sequence, self.codec.key_id(), only_removes, records);
        let has_mark = changes.iter().any(|change| marks_token_as_sent(&self.daemon_id, change));
        // The replica is checked before the write too. A mark that is written but unconfirmed can be undone only
        // by joining again.
        if has_mark {
            self.link.replicate().await?;
        }
        if !self.run::<bool>(&scripts::COMMIT, arguments).await? {
            return Err(StoreError::Conflict);
        }
        if has_mark {
            self.link.replicate().await.map_err(|error| self.link.disconnect(error.to_string()))?;
        }
        Ok(())
    }

    async fn claim(&self, lease: &Lease) -> Result<Claim, StoreError> {
        Ok(match self.acquire(lease, "take").await? {
            0 => Claim::Acquired,
            left => Claim::HeldByOther(Duration::from_millis(left)),
        })
    }

    async fn extend(&self, lease: &Lease) -> Result<(), StoreError> {
        self.acquire(lease, "extend").await.map(drop)
    }

    async fn release(&self, lease: &Lease) -> Result<(), StoreError> {
        self.run(&scripts::RELEASE, (&lease.name, &lease.holder)).await
    }

    async fn heartbeat(&self) -> Result<(), StoreError> {
        self.query::<()>(
            "SET",
            (self.key(&format!("alive:{}", self.daemon_id)), 1, "EX", DEAD_AFTER.as_secs()),
        )
        .await?;
        self.reseal_periodically().await
    }

    async fn may_be_alive(&self, daemon_id: &str) -> Result<bool, StoreError> {
        let name = self.key(&format!("alive:{daemon_id}"));
        let beats: bool = self.query("EXISTS", &name).await?;
        let (_, connections): (String, u32) = self.query("PUBSUB", ("NUMSUB", &name)).await?;
        Ok(beats || connections > 0 || self.link.up_for() < DEAD_AFTER)
    }
}

#[async_trait]
impl SharedPace for Redis {
    async fn reserve(&self, host: &str, interval: Duration, burst: u32) -> Option<Duration> {
        let micros = self.run(&scripts::PACE, (host, interval.as_micros() as u64, burst)).await;
        micros.ok().map(Duration::from_micros)
    }
}
