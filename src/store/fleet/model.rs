//! Redis as the engine sees it, in memory and on tokio's clock. `contract` holds it to the real one.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Weak};
use std::time::Duration;

use async_trait::async_trait;
use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use tokio::sync::{oneshot, watch};
use tokio::time::{Instant, sleep, timeout};

use super::{Claim, DEAD_AFTER, Fleet, Joined, Lease, Position, Update, marks_token_as_sent, time_to_live};
use crate::policy::Moment;
use crate::store::{Change, Codec, RecordId, StoreError};
use crate::upstream::SharedPace;

const TIMEOUT: Duration = Duration::from_secs(3);
/// Small, so that commits are split across pages.
const PAGE: usize = 5;

/// All that survives a restart of the server.
#[derive(Clone, Default)]
pub struct Data {
    meta: Option<Meta>,
    /// With the end of each one's life.
    records: BTreeMap<String, (Vec<u8>, Option<Instant>)>,
    log: HashMap<String, u64>,
    leases: HashMap<String, (String, Instant)>,
    beats: HashMap<String, Instant>,
}

#[derive(Clone)]
struct Meta {
    position: Position,
    began: Instant,
    term_ends: HashMap<String, u64>,
}

#[derive(Default)]
pub struct Server {
    data: Mutex<Data>,
    /// What the replica has, while it lags.
    replica: Mutex<Option<Data>>,
    connections: Mutex<Connections>,
    names: Mutex<u64>,
}

#[derive(Default)]
struct Connections {
    is_down: bool,
    /// Dropping a sender closes that connection.
    open: HashMap<String, Arc<watch::Sender<()>>>,
}

/// What the network does to one call.
#[derive(Clone, Copy, Default)]
pub struct Passage {
    /// `None` if the request is lost.
    pub there: Option<Duration>,
    /// `None` if the reply is lost.
    pub back: Option<Duration>,
}

pub struct Client {
    server: Arc<Server>,
    daemon_id: String,
    lease_time: Duration,
    network: Box<dyn Fn() -> Passage + Send + Sync>,
    connection: Mutex<Option<Connection>>,
}

#[derive(Clone)]
struct Connection {
    socket: Weak<watch::Sender<()>>,
    since: Instant,
    /// Requests on one connection arrive in order, so none arrives before this.
    last_arrival: Instant,
}

fn away(why: &str) -> StoreError {
    StoreError::Away(format!("Redis {why}"))
}

impl Data {
    fn record(&self, id: &str) -> Option<Change> {
        let (bytes, _) =
            self.records.get(id).filter(|(_, end)| end.is_none_or(|end| Instant::now() < end))?;
        Codec::default().decode(id, bytes.clone())
    }

    fn holder(&self, name: &str) -> Option<&(String, Instant)> {
        self.leases.get(name).filter(|(_, end)| Instant::now() < *end)
    }

    /// The meta, if `position` can be a point of its epoch.
    fn meta_at(&self, position: &Position) -> Option<&Meta> {
        self.meta.as_ref().filter(|meta| {
            meta.position.epoch == position.epoch && position.sequence <= meta.position.sequence
        })
    }

    fn join(&mut self, known: Option<&Position>, term: String) -> &Meta {
        let has_lost = |meta: &Meta| {
            known.is_some_and(|known| {
                let is_current = known.term == meta.position.term;
                let end =
                    if is_current { Some(&meta.position.sequence) } else { meta.term_ends.get(&known.term) };
                known.epoch == meta.position.epoch && end < Some(&known.sequence)
            })
        };
        let meta = match self.meta.take() {
            Some(mut meta) if !has_lost(&meta) => {
                let ended = std::mem::replace(&mut meta.position.term, term);
                meta.term_ends.insert(ended, meta.position.sequence);
                meta
            }
            old => {
                self.log.clear();
                let sequence = old.map_or(0, |meta| meta.position.sequence);
                let position = Position { epoch: term.clone(), term, sequence };
                Meta { position, began: Instant::now(), term_ends: HashMap::new() }
            }
        };
        self.meta.insert(meta)
    }

    fn changes_since(&self, position: &Position) -> Option<Update> {
        let newest = &self.meta_at(position)?.position;
        let mut later: Vec<_> =
            self.log.iter().filter(|(_, sequence)| **sequence > position.sequence).collect();
        later.sort_by_key(|(_, sequence)| **sequence);
        let is_last = later.len() <= PAGE;
        later.truncate(PAGE);
        let sequence = later.last().map_or(position.sequence, |(_, sequence)| **sequence);
        let change = |id: &str| self.record(id).or_else(|| RecordId::parse(id).map(Change::delete));
        let changes = later.iter().filter_map(|(id, _)| change(id)).collect();
        Some(Update { changes, reached: Position { sequence, ..newest.clone() }, is_last })
    }

    fn commit(&mut self, changes: Vec<Change>, seen: &Position, now: Moment) -> Result<(), StoreError> {
        let is_unchanged = |change: &Change| self.log.get(&change.id.to_string()) <= Some(&seen.sequence);
        if self.meta_at(seen).is_none() || !changes.iter().all(is_unchanged) {
            return Err(StoreError::Conflict);
        }
        let sequence = &mut self.meta.as_mut().unwrap().position.sequence;
        for Change { id, record } in changes {
            let id = id.to_string();
            match record {
                Some(record) => {
                    let end = time_to_live(&record, now).map(|time| Instant::now() + time);
                    self.records.insert(id.clone(), (Codec::default().encode(&id, record)?, end));
                }
                None => {
                    self.records.remove(&id);
                }
            }
            *sequence += 1;
            self.log.insert(id, *sequence);
        }
        Ok(())
    }
}

impl Server {
    pub fn backup(&self) -> Data {
        self.data.lock().clone()
    }

    pub fn stop(&self) {
        *self.connections.lock() = Connections { is_down: true, open: HashMap::new() };
    }

    pub fn start(&self, data: Data) {
        *self.data.lock() = data;
        *self.connections.lock() = Connections::default();
    }

    /// From now on, the replica catches up only when a commit waits for it.
    pub fn delay_replication(&self) {
        *self.replica.lock() = Some(self.backup());
    }

    /// Stops the primary, and gives what the replica that is to take its place has.
    pub fn lose_primary(&self) -> Data {
        self.stop();
        self.replica.lock().take().unwrap_or_else(|| self.backup())
    }

    /// Closes a daemon's connection, as the end of its process does.
    pub fn disconnect(&self, daemon_id: &str) {
        self.connections.lock().open.remove(daemon_id);
    }

    /// The leases that are held, each with its holder.
    pub fn leases(&self) -> Vec<(String, String)> {
        let data = self.data.lock();
        let held = data.leases.keys().filter_map(|name| Some((name.clone(), data.holder(name)?.0.clone())));
        held.collect()
    }

    pub fn client(
        self: &Arc<Self>,
        daemon_id: &str,
        lease_time: Duration,
        network: impl Fn() -> Passage + Send + Sync + 'static,
    ) -> Client {
        let (server, network) = (self.clone(), Box::new(network));
        Client { server, daemon_id: daemon_id.into(), lease_time, network, connection: Mutex::default() }
    }
}

impl Client {
    /// The request travels by itself, so it takes effect even if the caller has given up by then.
    async fn send<T: Send + 'static>(
        &self,
        not_before: Instant,
        request: impl FnOnce(&Server) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, StoreError> {
        let (Passage { there, back }, server) = ((self.network)(), self.server.clone());
        let arrival = there.map(|there| not_before.max(Instant::now() + there));
        if let Some((connection, arrival)) = self.connection.lock().as_mut().zip(arrival) {
            // A millisecond apart, since timers that end together wake in no fixed order.
            connection.last_arrival = arrival + Duration::from_millis(1);
        }
        let (reply, replied) = oneshot::channel();
        tokio::spawn(async move {
            let Some(arrival) = arrival else { return sleep(2 * TIMEOUT).await };
            tokio::time::sleep_until(arrival).await;
            let result = request(&server);
            sleep(back.unwrap_or(2 * TIMEOUT)).await;
            reply.send(result).ok();
        });
        match timeout(TIMEOUT, replied).await {
            Ok(Ok(result)) => result,
            _ => Err(away("does not answer")),
        }
    }

    async fn call<T: Send + 'static>(
        &self,
        request: impl FnOnce(&Server, &mut Data) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, StoreError> {
        let connection = self.connection.lock().clone().ok_or_else(|| away("is not connected"))?;
        let on_connection = move |server: &Server| {
            connection.socket.upgrade().ok_or_else(|| away("closed the connection"))?;
            request(server, &mut server.data.lock())
        };
        let result = self.send(connection.last_arrival, on_connection).await;
        if matches!(result, Err(StoreError::Away(_))) {
            self.connection.lock().take();
        }
        result
    }

    async fn hold(&self, lease: &Lease, may_take: bool) -> Result<Claim, StoreError> {
        let (Lease { name, holder }, time) = (lease.clone(), self.lease_time);
        self.call(move |_, data| match data.holder(&name) {
            Some((other, end)) if *other != holder => Ok(Claim::HeldByOther(*end - Instant::now())),
            None if !may_take => Ok(Claim::HeldByOther(Duration::ZERO)),
            _ => {
                data.leases.insert(name, (holder, Instant::now() + time));
                Ok(Claim::Acquired)
            }
        })
        .await
    }
}

#[async_trait]
impl Fleet for Client {
    fn lease_time(&self) -> Duration {
        self.lease_time
    }

    async fn join(&self, known: Option<&Position>) -> Result<Joined, StoreError> {
        self.connection.lock().take();
        let (known, daemon_id) = (known.cloned(), self.daemon_id.clone());
        let joining = move |server: &Server| {
            let (mut connections, mut names) = (server.connections.lock(), server.names.lock());
            if connections.is_down {
                return Err(away("refuses connections"));
            }
            let socket = Arc::new(watch::Sender::new(()));
            connections.open.insert(daemon_id, socket.clone());
            *names += 1;
            let meta = server.data.lock().join(known.as_ref(), format!("term-{names}")).clone();
            Ok((meta, Arc::downgrade(&socket), socket.subscribe()))
        };
        let (meta, socket, changes) = self.send(Instant::now(), joining).await?;
        *self.connection.lock() =
            Some(Connection { socket, since: Instant::now(), last_arrival: Instant::now() });
        let notifications =
            stream::unfold(changes, async |mut changes| Some((changes.changed().await.ok()?, changes)));
        Ok(Joined {
            position: meta.position,
            epoch_age: meta.began.elapsed(),
            notifications: notifications.boxed(),
        })
    }

    async fn snapshot(&self, take_page: &mut (dyn FnMut(Vec<Change>) + Send)) -> Result<(), StoreError> {
        let records: Vec<_> = self
            .call(|_, data| Ok(data.records.keys().rev().filter_map(|id| data.record(id)).collect()))
            .await?;
        for page in records.chunks(PAGE) {
            take_page(page.to_vec());
        }
        Ok(())
    }

    async fn read(&self, id: &RecordId) -> Result<Option<Change>, StoreError> {
        let id = id.to_string();
        self.call(move |_, data| Ok(data.record(&id))).await
    }

    async fn changes_since(&self, position: &Position) -> Result<Option<Update>, StoreError> {
        let position = position.clone();
        self.call(move |_, data| Ok(data.changes_since(&position))).await
    }

    async fn commit(&self, changes: &[Change], seen: &Position, now: Moment) -> Result<(), StoreError> {
        let (changes, seen) = (changes.to_vec(), seen.clone());
        let waits_for_replica = changes.iter().any(|change| marks_token_as_sent(&self.daemon_id, change));
        self.call(move |server, data| {
            data.commit(changes, &seen, now)?;
            if let Some(replica) = server.replica.lock().as_mut().filter(|_| waits_for_replica) {
                replica.clone_from(data);
            }
            server.connections.lock().open.values().for_each(|socket| socket.send_replace(()));
            Ok(())
        })
        .await
    }

    async fn claim(&self, lease: &Lease) -> Result<Claim, StoreError> {
        self.hold(lease, true).await
    }

    async fn extend(&self, lease: &Lease) -> Result<(), StoreError> {
        self.hold(lease, false).await.map(drop)
    }

    async fn release(&self, lease: &Lease) -> Result<(), StoreError> {
        let Lease { name, holder } = lease.clone();
        self.call(move |_, data| {
            data.leases.retain(|held, (by, _)| (held, &*by) != (&name, &holder));
            Ok(())
        })
        .await
    }

    async fn heartbeat(&self) -> Result<(), StoreError> {
        let daemon_id = self.daemon_id.clone();
        self.call(move |_, data| {
            data.beats.insert(daemon_id, Instant::now());
            Ok(())
        })
        .await
    }

    async fn may_be_alive(&self, daemon_id: &str) -> Result<bool, StoreError> {
        let up_for = self.connection.lock().as_ref().map(|connection| connection.since.elapsed());
        let daemon_id = daemon_id.to_owned();
        self.call(move |server, data| {
            let beats = data.beats.get(&daemon_id).is_some_and(|last| last.elapsed() < DEAD_AFTER);
            Ok(beats || server.connections.lock().open.contains_key(&daemon_id) || up_for < Some(DEAD_AFTER))
        })
        .await
    }
}

/// The model paces no host.
#[async_trait]
impl SharedPace for Client {
    async fn reserve(&self, _: &str, _: Duration, _: u32) -> Option<Duration> {
        None
    }
}
