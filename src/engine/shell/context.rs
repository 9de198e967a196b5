//! What the engine's tasks share.

use std::sync::Arc;

use parking_lot::Mutex;
use rand::rngs::SmallRng;

use super::driver::Driver;
use super::fetch::PausedWalks;
use super::link::Link;
use super::machine::OutputMachine;
use super::tasks::Tasks;
use crate::common::budget::Budget;
use crate::config::Outlines;
use crate::engine::error::EngineError;
use crate::engine::key::entry_name;
use crate::engine::timetable::{Answer, Demand};
use crate::query::JqWorkers;
use crate::upstream::Upstream;

pub struct Context {
    pub driver: Arc<Driver>,
    /// `None` for a lone daemon.
    pub link: Option<Arc<Link>>,
    pub daemon_id: Arc<str>,
    pub tasks: Tasks,
    pub budget: Budget,
    pub upstream: Upstream,
    pub jq: JqWorkers,
    pub outlines: Outlines,
    pub paused_walks: PausedWalks,
    pub machine: Arc<dyn OutputMachine>,
    pub random: Mutex<SmallRng>,
}

impl Context {
    /// Whether reading `key` needs a key, also if it is a member that has yet to be made.
    pub fn is_secret(&self, key: &str) -> bool {
        self.driver.memory.get(entry_name(key)).is_some_and(|cell| cell.is_secret())
    }

    pub async fn want(&self, key: &str, demand: Demand) -> Answer {
        let answer = self.tasks.stopping.run_until_cancelled(self.driver.want(key, demand)).await.flatten();
        answer.unwrap_or_else(|| Answer { result: Err(EngineError::stopping()), steps: Vec::new() })
    }
}
