//! What callers do, whatever state the fleet is in.

use std::sync::Arc;
use std::time::Duration;

use rand::RngExt;
use rand::seq::IndexedRandom;
use serde_json::{Map, json};
use tokio::time::timeout;

use super::daemon::Running;
use super::history::Pending;
use super::run::{ENTRIES, MEMBERS, PLAIN_KEYS, Run};
use crate::common::content::Content;
use crate::engine::{Condition, Engine, EngineError, PlainValue, Selector, Wants};

pub async fn put(engine: &Engine, key: &str, text: String, ttl: Option<Duration>, sliding: bool) -> bool {
    let value = PlainValue { key: key.into(), content: Content::text(text), ttl, sliding };
    engine.put(vec![value], Condition::default()).await.is_ok()
}

/// As `?wait=` does: reads, and reads again at each change.
pub async fn wait_for_changes(engine: &Engine, key: &str, time: Duration) {
    let mut watch = engine.watch_key(key);
    let waiting = async {
        while engine.read(key, Wants::default()).await.is_ok() {
            watch.changed().await;
        }
    };
    timeout(time, waiting).await.ok();
}

impl Run {
    pub fn act_as_client(&mut self) {
        let daemon = self.daemons.choose(&mut self.random).unwrap();
        let (Some(running), name) = (daemon.answering(), daemon.name) else { return };
        let key = *[&ENTRIES[..], &MEMBERS, &MEMBERS].concat().choose(&mut self.random).unwrap();
        let plain_key = *PLAIN_KEYS.choose(&mut self.random).unwrap();
        let (engine, time) =
            (running.engine.clone(), Duration::from_millis(self.random.random_range(1..20_000)));
        let what = match self.random.random_range(0..100) {
            0..25 => self.read(&running, key),
            // This caller hangs up in the middle of the fetch.
            25..30 => {
                let wants = Wants { max_age: Some(Duration::ZERO), min_ttl: None };
                running
                    .process
                    .spawn(async move { drop(timeout(time / 500, engine.read(key, wants)).await) });
                format!("hangs up on {key}")
            }
            30..36 => {
                running.process.spawn(async move { wait_for_changes(&engine, key, time).await });
                format!("waits on {key}")
            }
            36..48 => {
                running.process.spawn(async move { drop(engine.refresh(key, false).await) });
                format!("refreshes {key}")
            }
            48..70 => self.store(&running, plain_key),
            70..84 => self.take(&running, plain_key),
            84..92 => self.invalidate(&running, key),
            _ => self.change_run_time_entries(&running),
        };
        self.world.note(format!("{name}: a client {what}"));
    }

    fn read(&self, Running { process, engine, .. }: &Running, key: &'static str) -> String {
        let (engine, world) = (engine.clone(), self.world.clone());
        process.spawn(async move {
            let refusal = engine.read(key, Wants::default()).await.err();
            world.require(!matches!(refusal, Some(EngineError::Store(_) | EngineError::NotFound(_))), || {
                format!("a read of `{key}` got {refusal:?}")
            });
        });
        format!("reads {key}")
    }

    fn store(&mut self, Running { process, engine, .. }: &Running, key: &'static str) -> String {
        let (engine, text) = (engine.clone(), format!("{:x}", self.random.random::<u64>()));
        let ttl = self.random.random_bool(0.4).then(|| Duration::from_secs(self.random.random_range(1..120)));
        let (sliding, what) = (self.random.random(), format!("puts {key} = {text} for {ttl:?}"));
        let pending = Pending::begin(&self.world, &self.history, key, Some(text.clone()), ttl.is_some());
        process.spawn(async move {
            if put(&engine, key, text, ttl, sliding).await {
                pending.acknowledge();
            }
        });
        what
    }

    fn take(&self, Running { process, engine, .. }: &Running, key: &'static str) -> String {
        let (engine, world, history) = (engine.clone(), self.world.clone(), self.history.clone());
        let pending = Pending::begin(&world, &history, key, None, false);
        process.spawn(async move {
            let Ok(value) = engine.take(key, Condition::default()).await else { return };
            pending.acknowledge();
            let text = String::from_utf8_lossy(&value.content().body).into_owned();
            let is_first = history.lock().note_taken(text.clone());
            world.require(is_first, || format!("`{key}` = {text} was taken twice"));
        });
        format!("takes {key}")
    }

    fn invalidate(&mut self, Running { process, engine, .. }: &Running, key: &'static str) -> String {
        let mut selector = Selector {
            keys: Vec::new(),
            prefix: None,
            tags: Default::default(),
            may_write: Box::new(|_| true),
        };
        let covered = match self.random.random_range(0..3) {
            0 => {
                selector.prefix = Some(String::new());
                [&ENTRIES[..], &MEMBERS, &PLAIN_KEYS].concat()
            }
            1 => {
                selector.tags.insert("reports".into());
                vec!["report"]
            }
            _ => {
                selector.keys.push(key.into());
                vec![key]
            }
        };
        let pending: Vec<_> =
            covered.iter().map(|key| Pending::begin(&self.world, &self.history, key, None, false)).collect();
        let engine = engine.clone();
        process.spawn(async move {
            if engine.invalidate(selector).await.is_ok() {
                pending.into_iter().for_each(Pending::acknowledge);
            }
        });
        format!("invalidates {}", if covered.len() > 1 { "all" } else { covered[0] })
    }

    fn change_run_time_entries(&mut self, Running { process, engine, .. }: &Running) -> String {
        let (name, definition) = match self.random.random_range(0..5) {
            0 => {
                ("extra", Some(json!({ "url": format!("http://extra/{}", self.random.random_range(0..2)) })))
            }
            1 => ("extra", Some(json!({ "url": "http://extra/0", "remove_after": "20s" }))),
            2 => ("extra_user", Some(json!({ "url": "http://extra-user/{{ api.extra.made }}" }))),
            3 => ("extra", None),
            _ => ("extra_user", None),
        };
        let (engine, what): (Arc<Engine>, _) =
            (engine.clone(), format!("makes {name} {}", json!(definition)));
        process.spawn(async move {
            match definition {
                Some(json) => drop(
                    engine.declare(Map::from_iter([(name.into(), json)]), false, Condition::default()).await,
                ),
                None => drop(engine.undeclare(name, Condition::default()).await),
            }
        });
        what
    }
}
