//! A fleet's store in Redis.

mod link;
mod scripts;

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures_util::StreamExt;
use redis::aio::MultiplexedConnection;
use redis::{FromRedisValue, Script, ToRedisArgs};
use tokio::time::timeout;

use super::fleet::{Claim, Fleet, Joined, Lease, Position, SILENCE, Update, time_to_keep};
use super::migration::FORMAT;
use super::{Change, Codec, RecordId, StoreError};
use crate::config::RedisSettings;
use crate::policy::Moment;
use crate::upstream::SharedPace;
use link::{Link, PATIENCE};

pub struct Redis {
    link: Link,
    settings: RedisSettings,
    codec: Codec,
    daemon_id: Arc<str>,
}

fn random_name() -> String {
    format!("{:016x}", rand::random::<u64>())
}

impl Redis {
    pub fn new(settings: RedisSettings, codec: Codec, daemon_id: Arc<str>) -> Result<Self, StoreError> {
        Ok(Self { link: Link::new(&settings.url)?, settings, codec, daemon_id })
    }

    fn key(&self, name: &str) -> String {
        format!("{}:{name}", self.settings.prefix)
    }

    async fn query<T: FromRedisValue>(
        &self,
        name: &str,
        arguments: impl ToRedisArgs,
    ) -> Result<T, StoreError> {
        let mut command = redis::cmd(name);
        command.arg(arguments);
        self.link.checked(command.query_async(&mut self.link.connection()?).await)
    }

    async fn run<T: FromRedisValue>(
        &self,
        script: &Script,
        arguments: impl ToRedisArgs,
    ) -> Result<T, StoreError> {
        let mut invocation = script.prepare_invoke();
        invocation.arg(&self.settings.prefix).arg(arguments);
        self.link.checked(invocation.invoke_async(&mut self.link.connection()?).await)
    }

    async fn connect(&self, known: Option<&Position>) -> Result<Joined, StoreError> {
        let explain = |error| self.link.explain(&error);
        let mut connection = self.link.connect().await?;
        self.check_format_and_key(&mut connection).await?;

        let term = random_name();
        let known = known.map_or(("", "", 0), |known| (&known.epoch, &known.term, known.sequence));
        let mut joining = scripts::JOIN.prepare_invoke();
        joining.arg((&self.settings.prefix, FORMAT, self.codec.proof()?, &term, known));
        let (epoch, sequence, age) = joining.invoke_async(&mut connection).await.map_err(explain)?;

        let channels = [self.key("changed"), self.key(&format!("alive:{}", self.daemon_id))];
        let notices = self.link.subscribe(&channels).await?.ready_chunks(4096).map(drop).boxed();
        self.link.mark_up(connection);
        Ok(Joined {
            position: Position { epoch, term, sequence },
            epoch_age: Duration::from_secs(age),
            notices,
        })
    }

    /// Writes nothing, unless Redis is empty.
    async fn check_format_and_key(&self, connection: &mut MultiplexedConnection) -> Result<(), StoreError> {
        let mut founding = scripts::FOUND.prepare_invoke();
        founding.arg((&self.settings.prefix, FORMAT, self.codec.proof()?, random_name()));
        let (format, proof): (u32, Vec<u8>) =
            founding.invoke_async(connection).await.map_err(|error| self.link.explain(&error))?;
        let problem = if format > FORMAT {
            format!("holds format {format}, from a newer freshd; upgrade this one")
        } else if !self.codec.accepts(proof) {
            "holds data under another `encryption_key`; give every daemon the same one".into()
        } else {
            return Ok(());
        };
        let place = &self.link.place;
        Err(StoreError::Refused(format!("Redis at {place} {problem}, or use another `[store] prefix`")))
    }

    fn decode(&self, id: &str, bytes: Option<Vec<u8>>) -> Option<Change> {
        let Some(bytes) = bytes else { return RecordId::parse(id).map(Change::delete) };
        let change = self.codec.decode(id, bytes);
        if change.is_none() {
            tracing::warn!(record = id, "a record in Redis cannot be read, and was skipped");
        }
        change
    }

    async fn hold(&self, lease: &Lease, mode: &str) -> Result<u64, StoreError> {
        self.run(&scripts::HOLD, (&lease.name, &lease.holder, self.lease_time().as_millis() as u64, mode))
            .await
    }
}

#[async_trait]
impl Fleet for Redis {
    fn lease_time(&self) -> Duration {
        self.settings.lease
    }

    async fn join(&self, known: Option<&Position>) -> Result<Joined, StoreError> {
        let silent = || StoreError::Away(format!("Redis at {} does not answer", self.link.place));
        let joined = timeout(2 * PATIENCE, self.connect(known)).await.unwrap_or_else(|_| Err(silent()));
        joined.inspect_err(|error| self.link.mark_down(error))
    }

    async fn snapshot(&self) -> Result<Vec<Change>, StoreError> {
        let start = self.key("record:");
        let pattern: String = start.chars().flat_map(|c| ['\\', c]).chain(['*']).collect();
        let (mut cursor, mut changes) = (0u64, Vec::new());
        loop {
            let keys: Vec<String>;
            (cursor, keys) = self.query("SCAN", (cursor, "MATCH", &pattern, "COUNT", 500)).await?;
            if !keys.is_empty() {
                let records: Vec<Option<Vec<u8>>> = self.query("MGET", &keys).await?;
                let records = keys.iter().zip(records).filter(|(_, bytes)| bytes.is_some());
                changes
                    .extend(records.filter_map(|(key, bytes)| self.decode(key.strip_prefix(&start)?, bytes)));
            }
            if cursor == 0 {
                return Ok(changes);
            }
        }
    }

    async fn read(&self, id: &RecordId) -> Result<Option<Change>, StoreError> {
        let bytes: Option<Vec<u8>> = self.query("GET", self.key(&format!("record:{id}"))).await?;
        Ok(bytes.and_then(|bytes| self.decode(&id.to_string(), Some(bytes))))
    }

    async fn changes_since(&self, position: &Position) -> Result<Option<Update>, StoreError> {
        type Page = (String, u64, u64, Vec<(String, Option<Vec<u8>>)>);
        let page: Option<Page> = self.run(&scripts::CHANGES, (&position.epoch, position.sequence)).await?;
        Ok(page.map(|(term, sequence, newest, records)| Update {
            is_last: sequence >= newest || records.is_empty(),
            changes: records.into_iter().filter_map(|(id, bytes)| self.decode(&id, bytes)).collect(),
            reached: Position { epoch: position.epoch.clone(), term, sequence },
        }))
    }

    async fn commit(&self, changes: &[Change], seen: &Position, now: Moment) -> Result<(), StoreError> {
        let encode = |change: &Change| {
            let id = change.id.to_string();
            let Some(record) = &change.record else { return Ok((id, Vec::new(), String::new())) };
            let millis = time_to_keep(record, now).map(|time| time.as_millis().to_string());
            let bytes = self.codec.encode(&id, record.clone())?;
            Ok((id, bytes, millis.unwrap_or_default()))
        };
        let records = changes.iter().map(encode).collect::<Result<Vec<_>, StoreError>>()?;
        let landed: bool = self.run(&scripts::COMMIT, (&seen.epoch, seen.sequence, records)).await?;
        landed.then_some(()).ok_or(StoreError::Conflict)
    }

    async fn claim(&self, lease: &Lease) -> Result<Claim, StoreError> {
        Ok(match self.hold(lease, "take").await? {
            0 => Claim::Held,
            left => Claim::Taken(Duration::from_millis(left)),
        })
    }

    async fn extend(&self, lease: &Lease) -> Result<(), StoreError> {
        self.hold(lease, "extend").await.map(drop)
    }

    async fn release(&self, lease: &Lease) -> Result<(), StoreError> {
        self.run(&scripts::RELEASE, (&lease.name, &lease.holder)).await
    }

    async fn beat(&self) -> Result<(), StoreError> {
        self.query("SET", (self.key(&format!("alive:{}", self.daemon_id)), 1, "EX", SILENCE.as_secs())).await
    }

    async fn may_be_alive(&self, daemon_id: &str) -> Result<bool, StoreError> {
        let name = self.key(&format!("alive:{daemon_id}"));
        let beats: bool = self.query("EXISTS", &name).await?;
        let (_, connections): (String, u32) = self.query("PUBSUB", ("NUMSUB", &name)).await?;
        Ok(beats || connections > 0 || self.link.up_for() < SILENCE)
    }
}

#[async_trait]
impl SharedPace for Redis {
    async fn reserve(&self, host: &str, interval: Duration, burst: u32) -> Option<Duration> {
        let micros = self.run(&scripts::PACE, (host, interval.as_micros() as u64, burst)).await;
        micros.ok().map(Duration::from_micros)
    }
}
