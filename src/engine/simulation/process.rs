//! A daemon's process: its tasks, which can be paused or killed at any `await`, and its machine.

use std::collections::BTreeMap;
use std::future::poll_fn;
use std::path::PathBuf;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Poll, Waker};
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use parking_lot::Mutex;
use rand::SeedableRng;
use rand::rngs::SmallRng;
use rand::seq::SliceRandom;
use serde_json::Value;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::disk::ModelDisk;
use crate::common::clock::Clock;
use crate::common::failure::Failure;
use crate::config::Config;
use crate::engine::shell::{Command, Engine, OutputMachine, Parts};
use crate::store::Fleet;
use crate::upstream::Transport;

#[derive(Default)]
pub struct Process {
    killed: CancellationToken,
    /// While it is paused, the tasks that would have run.
    held: Mutex<Option<Vec<Waker>>>,
}

/// Files and hooks. It outlives a daemon.
#[derive(Default)]
pub struct ModelMachine(pub Mutex<MachineState>);

#[derive(Default)]
pub struct MachineState {
    pub refuses_writes: bool,
    pub file: Option<Bytes>,
    /// The last value that `on_change` has finished with, for each key.
    pub applied: BTreeMap<String, Value>,
}

/// What a daemon is started with.
pub struct Boot<'a> {
    pub name: &'a str,
    pub clock: Clock,
    pub transport: Arc<dyn Transport>,
    pub machine: Arc<ModelMachine>,
    pub disk: Arc<ModelDisk>,
    pub fleet: Option<Arc<dyn Fleet>>,
    pub config: &'a Config,
}

impl Process {
    pub fn spawn(self: &Arc<Self>, task: impl Future<Output = ()> + Send + 'static) {
        let (process, killed) = (self.clone(), self.killed.clone());
        let pausable = async move {
            let mut task = pin!(task);
            let poll = poll_fn(|context| {
                if let Some(held) = process.held.lock().as_mut() {
                    held.push(context.waker().clone());
                    return Poll::Pending;
                }
                task.as_mut().poll(context)
            });
            poll.await;
        };
        tokio::spawn(async move {
            tokio::select! {
                biased;
                () = killed.cancelled() => {}
                () = pausable => {}
            }
        });
    }

    pub fn pause(&self) {
        self.held.lock().get_or_insert_default();
    }

    pub fn resume(&self) {
        self.held.lock().take().into_iter().flatten().for_each(Waker::wake);
    }

    pub fn is_paused(&self) -> bool {
        self.held.lock().is_some()
    }

    pub fn kill(&self) {
        self.killed.cancel();
    }

    /// An engine that has restored the disk's records, in some order, and has yet to be opened.
    pub fn engine(self: &Arc<Self>, boot: Boot<'_>, random: &mut SmallRng) -> Arc<Engine> {
        let (process, mut records) = (self.clone(), boot.disk.records());
        let parts = Parts {
            clock: boot.clock,
            random: SmallRng::from_rng(random),
            spawner: Box::new(move |task| process.spawn(task)),
            transport: boot.transport,
            machine: boot.machine,
            storage: boot.disk,
            fleet: boot.fleet,
            daemon_id: boot.name.into(),
        };
        let engine = Engine::new(parts, boot.config);
        records.shuffle(random);
        records.chunks(3).for_each(|some| engine.restore(some.to_vec()));
        engine
    }
}

#[async_trait]
impl OutputMachine for ModelMachine {
    async fn write_file(&self, _: PathBuf, contents: Bytes, _: bool) -> Result<(), String> {
        sleep(Duration::from_millis(20)).await;
        let mut state = self.0.lock();
        if state.refuses_writes {
            return Err("the folder is read-only".into());
        }
        state.file = Some(contents);
        Ok(())
    }

    async fn run(&self, command: Command<'_>) -> Result<(), Failure> {
        sleep(Duration::from_millis(400)).await;
        let event: Value = serde_json::from_slice(&command.input).unwrap();
        if event["event"] == "changed" {
            self.0.lock().applied.insert(event["key"].as_str().unwrap().into(), event["value"].clone());
        }
        Ok(())
    }
}
