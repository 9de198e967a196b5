//! What goes wrong.

use std::time::Duration;

use rand::RngExt;
use rand::seq::IndexedRandom;
use tokio::time::sleep;

use super::daemon::{LEASE, Network};
use super::run::{COMPUTED, ENTRIES, Run};
use super::world::Weather;
use crate::engine::{Engine, EntryState, Time};
use crate::store::model::Data;

impl Run {
    pub async fn cause_fault(&mut self) {
        let (index, draw) = (self.random.random_range(0..3), self.random.random_range(0..100));
        let daemon = &mut self.daemons[index];
        let note = |what: &str| self.world.note(format!("{}: {what}", ["first", "second", "third"][index]));
        match draw {
            0..30 => {
                note("is healed");
                self.heal(index);
            }
            30..42 => {
                let network = *[Network::Lossy, Network::Cut].choose(&mut self.random).unwrap();
                note(&format!("its network is {network:?}"));
                *daemon.network.lock() = network;
            }
            42..48 => {
                note("is killed");
                daemon.kill(&self.redis);
            }
            48..52 => {
                note("stops");
                daemon.stop(&self.redis).await;
            }
            52..58 => {
                note("is paused");
                daemon.running.iter().for_each(|running| running.process.pause());
            }
            58..68 => self.edit_file(index).await,
            68..71 => daemon.machine.0.lock().refuses_writes = true,
            71..83 => self.change_weather(),
            83..87 => self.stop_redis(),
            87..92 => self.start_redis(),
            92..94 => self.fail_over(index).await,
            94..97 => self.backup = self.redis.backup(),
            _ => self.lose_data(index).await,
        }
    }

    pub fn end_faults(&mut self) {
        self.world.note("faults stop".into());
        self.world.clear_weather();
        self.start_redis();
        (0..3).for_each(|index| self.heal(index));
    }

    fn heal(&mut self, index: usize) {
        let daemon = &self.daemons[index];
        *daemon.network.lock() = Network::Fine;
        daemon.machine.0.lock().refuses_writes = false;
        daemon.running.iter().for_each(|running| running.process.resume());
        self.start_daemon(index);
    }

    fn change_weather(&mut self) {
        let host = *["source", "derived", "limited", "account", "issuer", "city", "lazy"]
            .choose(&mut self.random)
            .unwrap();
        let weather = match self.random.random_range(0..3) {
            0 => Weather::Fine,
            1 if host == "limited" => Weather::Busy,
            1 if ["source", "issuer", "city", "lazy"].contains(&host) => Weather::Failing,
            _ => Weather::Slow(Duration::from_millis(self.random.random_range(100..4000))),
        };
        self.world.note(format!("{host} is {weather:?}"));
        self.world.set_weather(host, weather);
    }

    pub fn stop_redis(&mut self) {
        self.world.note("Redis stops".into());
        self.redis_on_disk.get_or_insert_with(|| self.redis.backup());
        self.redis.stop();
    }

    pub fn start_redis(&mut self) {
        if let Some(data) = self.redis_on_disk.take() {
            self.world.note("Redis starts".into());
            self.redis.start(data);
        }
    }

    /// Redis comes back empty or older. The fleet can repair that only if a daemon that knows is running, so all
    /// but one are healthy. The other is away, and may be back just as Redis is.
    async fn lose_data(&mut self, absent: usize) {
        self.start_redis();
        (0..3).filter(|index| *index != absent).for_each(|index| self.heal(index));
        *self.daemons[absent].network.lock() = Network::Cut;
        sleep(LEASE + Duration::from_secs(5)).await;
        self.stop_redis();
        let is_empty = self.random.random();
        self.world.note(format!("Redis loses data, all of it: {is_empty}; daemon {absent} is away"));
        self.redis_on_disk = Some(if is_empty { Data::default() } else { self.backup.clone() });
        sleep(Duration::from_millis(self.random.random_range(0..5000))).await;
        self.start_redis();
        if self.random.random() {
            self.world.note(format!("daemon {absent} is healed"));
            self.heal(absent);
        }
        sleep(Duration::from_secs(2)).await;
    }

    /// The worst failover: one daemon rotates a refresh token unseen, and is cut off as the primary dies with the
    /// last writes. The others then want a token from a replica that lacks its successor.
    async fn fail_over(&mut self, rotating: usize) {
        self.start_redis();
        (0..3).for_each(|index| self.heal(index));
        sleep(LEASE + Duration::from_secs(5)).await;
        self.world.note(format!("the replica lags, and only daemon {rotating} reaches the primary"));
        self.redis.delay_replication();
        self.rotate_tokens_on(|index| index == rotating);
        sleep(Duration::from_millis(self.random.random_range(0..1000))).await;

        self.world.note("the primary dies, and the replica takes its place".into());
        self.redis.start(self.redis.lose_primary());
        self.rotate_tokens_on(|index| index != rotating);
        sleep(LEASE + Duration::from_secs(5)).await;
    }

    /// The other daemons are cut off.
    fn rotate_tokens_on(&self, is_chosen: impl Fn(usize) -> bool) {
        for (index, daemon) in self.daemons.iter().enumerate() {
            *daemon.network.lock() = if is_chosen(index) { Network::Fine } else { Network::Cut };
            let Some(running) = daemon.answering().filter(|_| is_chosen(index)) else { continue };
            for key in ["east", "west"] {
                let engine = running.engine.clone();
                running.process.spawn(async move { drop(engine.refresh(key, false).await) });
            }
        }
    }

    /// A rollout or a rollback: another request, or another account.
    async fn edit_file(&mut self, index: usize) {
        let daemon = &mut self.daemons[index];
        let running = daemon.answering();
        if daemon.running.is_some() && running.is_none() {
            return;
        }
        if self.random.random() {
            daemon.edition.number ^= 1;
        } else {
            daemon.edition.client = if daemon.edition.client == "ours" { "theirs" } else { "ours" };
        }
        self.world.note(format!("{} has {:?}", daemon.name, daemon.edition));
        let Some(running) = running else { return };
        running.engine.reload(daemon.edition.config()).await;
        let restarted = daemon.as_if_restarted(&self.world, &mut self.random).await;
        for key in ENTRIES {
            let [reloaded, restarted] =
                [&running.engine, &restarted].map(|engine| lasting_state(engine, key));
            self.world.require(reloaded == restarted, || {
                format!("after a reload `{key}` is {reloaded:?}, and after a restart {restarted:?}")
            });
        }
    }
}

fn lasting_state(engine: &Engine, key: &str) -> (EntryState, Option<Time>, Option<Time>, bool, u32) {
    let status = engine.status(key).unwrap();
    // A computed value ends when its input is found to be gone, which a restart finds anew.
    let has_ended_with_input = status.state == EntryState::Expired && key == COMPUTED;
    (
        status.state,
        status.fetched_at,
        status.expires_at.filter(|_| !has_ended_with_input),
        status.secret,
        status.failures,
    )
}
