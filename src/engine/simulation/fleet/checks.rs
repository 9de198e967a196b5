//! What must hold at all times, and what must hold once faults have stopped.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use serde_json::Value;
use tokio::time::sleep;

use super::clients::wait_for_changes;
use super::daemon::Daemon;
use super::run::{ENTRIES, MEMBERS, PLAIN_KEYS, Run};
use super::world::made_at;
use crate::engine::{Engine, EntryState, Wants};

const SECOND: Duration = Duration::from_secs(1);
/// The manual's figure for daemons that can all reach Redis again.
const AGREEMENT: Duration = Duration::from_secs(10);
/// Longer than a lease, and than any backoff here.
const RECOVERY: Duration = Duration::from_secs(45);
const WATCHED: Duration = Duration::from_secs(50);
/// Between the furthest two clocks.
const SKEW: Duration = Duration::from_secs(2);

pub type Verdict = Result<(), String>;

pub fn require(holds: bool, otherwise: impl FnOnce() -> String) -> Verdict {
    if holds { Ok(()) } else { Err(otherwise()) }
}

pub fn engine(daemon: &Daemon) -> Arc<Engine> {
    daemon.running.clone().unwrap().engine
}

pub fn held(daemon: &Daemon, key: &str) -> Option<Value> {
    let served = daemon.running.as_ref()?.engine.glance(key).filter(|served| !served.value.is_initial)?;
    served.value.content().tree().ok()
}

/// Daemons share the value of `key` if this is the same for them.
fn variant(daemon: &Daemon, key: &str) -> String {
    match key {
        "source" | "derived" | "report" | "stock" | "summary" => daemon.edition.number.to_string(),
        "account" | "orders" => daemon.edition.client.into(),
        _ => String::new(),
    }
}

impl Run {
    /// No daemon serves what another file or another account has fetched.
    pub fn check_what_is_served(&self) {
        for daemon in &self.daemons {
            for key in ["source", "report", "orders", "summary"] {
                let value = held(daemon, key).filter(|value| value["for"] != variant(daemon, key));
                self.world
                    .require(value.is_none(), || format!("{} serves {value:?} for `{key}`", daemon.name));
            }
            let partial = held(daemon, "stock").filter(|stock| stock.as_array().unwrap().len() != 2);
            self.world
                .require(partial.is_none(), || format!("{} serves {partial:?} for `stock`", daemon.name));
        }
        self.world.assert_no_offence();
    }

    /// Healthy daemons that start together poll from the first moment.
    pub async fn check_start(&self) {
        sleep(SECOND * 15).await;
        self.insist(self.has_no_stall(Duration::ZERO));
    }

    pub async fn check_calm(&self) {
        sleep(AGREEMENT).await;
        self.soon(|| self.agrees()).await;
        self.insist(self.has_the_last_writes());

        sleep(RECOVERY - AGREEMENT).await;
        self.insist(
            self.daemons
                .iter()
                .try_for_each(|it| require(engine(it).is_ready(), || format!("{} is not ready", it.name))),
        );
        self.soon(|| self.has_recovered()).await;
        self.soon(|| self.has_outputs_caught_up()).await;
        self.check_removed_values().await;

        engine(&self.daemons[0]).refresh("limited", true).await.unwrap();
        let since = self.world.now();
        wait_for_changes(&engine(&self.daemons[1]), "lazier", WATCHED).await;
        self.insist(self.keeps_schedule(since).and(self.has_no_stall(since)));
        self.soon(|| self.agrees()).await;
        self.check_new_member().await;
    }

    pub fn insist(&self, verdict: Verdict) {
        self.world.require(verdict.is_ok(), || verdict.unwrap_err());
        self.world.assert_no_offence();
    }

    /// A fetch may be on its way to the others at any one moment.
    pub async fn soon(&self, check: impl Fn() -> Verdict) {
        for _ in 0..20 {
            if check().is_err() {
                sleep(SECOND / 10).await;
            }
        }
        self.insist(check());
    }

    /// A daemon need not hold an entry's value that nobody has asked it for, but what it holds is what all do.
    fn agrees(&self) -> Verdict {
        for (ours, theirs) in
            [(0, 1), (1, 2), (2, 0)].map(|(ours, theirs)| (&self.daemons[ours], &self.daemons[theirs]))
        {
            let differs = |key: &str| {
                format!(
                    "`{key}` is {:?} on {}, and {:?} on {}",
                    held(ours, key),
                    ours.name,
                    held(theirs, key),
                    theirs.name
                )
            };
            for key in ENTRIES.into_iter().chain(MEMBERS).chain(["extra", "extra_user"]) {
                let both = held(ours, key)
                    .zip(held(theirs, key))
                    .filter(|_| variant(ours, key) == variant(theirs, key));
                require(both.is_none_or(|(ours, theirs)| ours == theirs), || differs(key))?;
            }
            for key in PLAIN_KEYS {
                require(held(ours, key) == held(theirs, key), || differs(key))?;
            }
            for key in ["extra", "extra_user"] {
                require(engine(ours).status(key).is_ok() == engine(theirs).status(key).is_ok(), || {
                    differs(key)
                })?;
            }
        }
        Ok(())
    }

    /// No write that was acknowledged is lost, and nothing that was replaced or removed is back.
    fn has_the_last_writes(&self) -> Verdict {
        let history = self.history.lock();
        for key in PLAIN_KEYS {
            let (text, possible) = (
                held(&self.daemons[0], key).map(|value| value.as_str().unwrap().to_owned()),
                history.may_be_last(key),
            );
            let is_possible = match &text {
                Some(text) => {
                    possible.iter().any(|write| write.text.as_ref() == Some(text)) && !history.was_taken(text)
                }
                None => {
                    history.last_acknowledged(key).is_none()
                        || possible.iter().any(|write| write.text.is_none() || write.expires)
                }
            };
            // An eviction leaves no tombstone, so what it replaced can be back after Redis has lost data.
            let is_excused = self.is_cramped() && possible.iter().any(|write| write.expires);
            require(is_possible || is_excused, || format!("`{key}` is {text:?} after {possible:?}"))?;
        }
        Ok(())
    }

    async fn check_removed_values(&self) {
        for daemon in &self.daemons {
            for key in ["report", "orders", "derived", "lazy"] {
                let value =
                    engine(daemon).read(key, Wants::default()).await.unwrap().value.content().tree().unwrap();
                let removed_at = self.history.lock().last_acknowledged(key);
                let is_later = made_at(&value).map(|made| made + SKEW) >= removed_at;
                self.insist(require(is_later, || {
                    format!("{} has `{key}` = {value}, invalidated at {removed_at:?}", daemon.name)
                }));
            }
        }
    }

    fn has_recovered(&self) -> Verdict {
        for daemon in &self.daemons {
            let is_well = |key: &str| {
                engine(daemon).status(key).is_ok_and(|it| it.state == EntryState::Fresh && it.failures == 0)
            };
            let unwell =
                |key: &str| format!("{} has not recovered: {:?}", daemon.name, engine(daemon).status(key));
            for key in ["tick", "source", "derived", "minutely", "account", "orders", "stock", "summary"] {
                require(is_well(key), || unwell(key))?;
            }
            require(is_well("east") != is_well("west"), || unwell("east") + &unwell("west"))?;
            let (source, derived) = (held(daemon, "source").unwrap(), held(daemon, "derived").unwrap());
            require(
                derived["for"].as_str().and_then(|made| made.parse().ok()) == source["made"].as_u64(),
                || format!("{} has {derived} from {source}", daemon.name),
            )?;
            let (stock, summary) = (held(daemon, "stock").unwrap(), held(daemon, "summary").unwrap());
            let has_followed =
                stock[1]["for"] == derived["for"] && summary["source"] == source && summary["stock"] == stock;
            require(has_followed, || format!("{} has {summary} from {source} and {stock}", daemon.name))?;
        }
        Ok(())
    }

    pub fn has_outputs_caught_up(&self) -> Verdict {
        for (daemon, value) in
            self.daemons.iter().filter_map(|daemon| Some((daemon, held(daemon, "report")?)))
        {
            let machine = daemon.machine.0.lock();
            let (file, applied) = (machine.file.as_ref(), machine.applied.get("report"));
            let has_caught_up =
                file.is_some_and(|file| *file == value.to_string()) && applied == Some(&value);
            require(has_caught_up, || {
                format!("{} has {value}, the file {file:?} and the hook {applied:?}", daemon.name)
            })?;
        }
        Ok(())
    }

    /// The fleet fetches what one daemon would, once for each variant of an entry.
    fn keeps_schedule(&self, since: Duration) -> Verdict {
        // The host, the key, and the fewest and most fetches that the schedule allows while `lazier` is watched.
        let schedule = [
            ("tick", "tick", 11, 14),
            ("source", "source", 1, 3),
            ("derived", "derived", 1, 4),
            ("stock", "stock", 1, 4),
            ("stock/first", "stock", 0, 0),
            ("minutely", "minutely", 0, 1),
            ("limited", "limited", 1, 4),
            ("lazier", "lazier", 7, 13),
            ("lazy/", "lazy", 4, 13),
            ("account", "account", 0, 2),
            ("orders", "orders", 0, 0),
            ("report", "report", 0, 0),
            ("issuer", "east", 1, 3),
        ];
        for (place, key, fewest, most) in schedule {
            let variants =
                self.daemons.iter().map(|daemon| variant(daemon, key)).collect::<HashSet<_>>().len();
            let mut requests = self.world.requests_since(since, place);
            if key == "derived" {
                // A fetch of it repeats its request, so only the one that passes `repeat.until` is counted.
                requests.retain(|at| at.as_millis() / 500 % 4 > 0);
            }
            let is_kept = (fewest * variants..=most * variants).contains(&requests.len());
            require(is_kept, || format!("`{key}`, in {variants} variants, was fetched at {requests:?}"))?;
        }
        Ok(())
    }

    fn has_no_stall(&self, since: Duration) -> Verdict {
        let times = [vec![since], self.world.requests_since(since, "tick"), vec![self.world.now()]].concat();
        let has_stall = times.windows(2).any(|pair| pair[1] - pair[0] > SECOND * 5 + SKEW);
        require(!has_stall, || format!("`tick` has stalled: {times:?}"))?;
        let is_owned = |(name, holder): &(String, String)| {
            let daemon = self.daemons.iter().find(|daemon| holder.starts_with(daemon.name)).unwrap();
            engine(daemon).status(name.rsplit(':').next().unwrap()).is_ok_and(|status| status.refreshing)
        };
        let left_behind: Vec<_> = self.redis.leases().into_iter().filter(|lease| !is_owned(lease)).collect();
        // One may be on its way to being released.
        require(left_behind.len() <= 1, || format!("leases have outlived their flights: {left_behind:?}"))
    }

    async fn check_new_member(&self) {
        let (daemon, key) = (&self.daemons[2], format!("city/{}", self.world.now().as_secs()));
        engine(daemon).read(&key, Wants::default()).await.unwrap();
        self.soon(|| {
            require(held(daemon, &key).is_some(), || format!("the first read of `{key}` fetched nothing"))
        })
        .await;
    }
}
