//! Starts, reuses and stops jq workers.

use std::io;
use std::path::PathBuf;
use std::process::Stdio;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader, BufWriter};
use tokio::process::{Child, ChildStdin, ChildStdout, Command};
use tokio::sync::Semaphore;
use tokio::time::{Instant, timeout};

use super::{JobHead, Jq, OUTPUT, VARIABLES, worker};
use crate::common::text;

const MAX_WORKERS: usize = 32;
/// Jobs take turns at this many places, so that a burst of quick ones does not start a worker each.
const USUAL_WORKERS: usize = 2;
/// A job that takes longer gives up its place, so that it delays no other entry.
const QUICK: Duration = Duration::from_millis(100);
const IDLE_LIFE: Duration = Duration::from_secs(10);

/// Compact JSON for `$status`, `$headers`, `$cookies`, `$args`, `$previous` and `$item`.
pub struct JqVariables(pub [Bytes; VARIABLES.len()]);

pub struct JqWorkers {
    idle: Arc<Mutex<Vec<(Worker, Instant)>>>,
    workers: Semaphore,
    places: Semaphore,
}

struct Worker {
    _killed_on_drop: Child,
    input: BufWriter<ChildStdin>,
    output: BufReader<ChildStdout>,
}

impl Default for JqWorkers {
    fn default() -> Self {
        Self {
            idle: Arc::default(),
            workers: Semaphore::new(MAX_WORKERS),
            places: Semaphore::new(USUAL_WORKERS),
        }
    }
}

impl JqWorkers {
    /// The program's one output as JSON text, or what it did instead.
    pub async fn run(
        &self,
        program: &Jq,
        input: &[u8],
        variables: &JqVariables,
        time_limit: Duration,
        size_limit: u64,
    ) -> Result<Bytes, String> {
        let place = self.places.acquire().await;
        let _worker = self.workers.acquire().await;
        let reused = self.idle.lock().pop();
        let mut worker = match reused {
            Some((worker, _)) => worker,
            None => {
                Worker::start().map_err(|error| format!("could not start its worker process: {error}"))?
            }
        };
        let answer = {
            let mut job =
                std::pin::pin!(timeout(time_limit, worker.run(program, input, variables, size_limit)));
            match timeout(QUICK, &mut job).await {
                Ok(answer) => answer,
                Err(_) => {
                    drop(place);
                    job.await
                }
            }
        };
        let answer = answer
            .map_err(|_| format!("was stopped at the `timeout` of {}", text::duration(time_limit)))?
            .unwrap_or_default();
        match answer.as_slice() {
            [kind, rest @ .., b'\n'] => {
                self.keep(worker);
                let rest = Bytes::copy_from_slice(rest);
                if *kind == OUTPUT { Ok(rest) } else { Err(String::from_utf8_lossy(&rest).into()) }
            }
            _ if answer.len() as u64 > size_limit => {
                Err(format!("gave more than the `max_body` of {}", text::size(size_limit)))
            }
            _ => Err("was stopped: it recursed too deeply or passed the memory limit of 1 GiB".into()),
        }
    }

    fn keep(&self, worker: Worker) {
        let mut idle = self.idle.lock();
        idle.push((worker, Instant::now()));
    }

    /// Ends the workers that have had nothing to do for a while.
    pub fn trim(&self) {
        self.idle.lock().retain(|(_, since)| since.elapsed() < IDLE_LIFE);
    }
}

impl Worker {
    fn start() -> io::Result<Self> {
        let mut command = Command::new(worker_program()?);
        // With no environment, jq's `env` has nothing to show. In its own group, Ctrl-C passes it by.
        command.arg(worker::ARGUMENT).env_clear().process_group(0).kill_on_drop(true);
        // mimalloc would map 1 GiB ahead of need, which counts against the worker's limit.
        command.env("MIMALLOC_ARENA_RESERVE", "32MiB");
        if let Some(zone) = std::env::var_os("TZ") {
            command.env("TZ", zone);
        }
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn()?;
        let (input, output) = child.stdin.take().zip(child.stdout.take()).ok_or(io::ErrorKind::BrokenPipe)?;
        Ok(Self { _killed_on_drop: child, input: BufWriter::new(input), output: BufReader::new(output) })
    }

    async fn run(
        &mut self,
        program: &Jq,
        input: &[u8],
        variables: &JqVariables,
        limit: u64,
    ) -> io::Result<Vec<u8>> {
        let head = serde_json::to_vec(&JobHead { program: program.0.clone() })?;
        let lines: Vec<&[u8]> =
            [&head[..]].into_iter().chain(variables.0.iter().map(|json| &json[..])).chain([input]).collect();
        for line in lines {
            self.input.write_all(line).await?;
            self.input.write_u8(b'\n').await?;
        }
        self.input.flush().await?;
        let mut answer = Vec::new();
        (&mut self.output).take(limit.saturating_add(2)).read_until(b'\n', &mut answer).await?;
        Ok(answer)
    }
}

fn worker_program() -> io::Result<PathBuf> {
    if !worker::CAN_SERVE.load(Relaxed) {
        let folders = std::env::var_os("PATH").unwrap_or_default();
        let found =
            std::env::split_paths(&folders).map(|folder| folder.join("freshd")).find(|path| path.is_file());
        let remedy = "call `freshd::serve_jq_if_asked()` first in `main`, or put `freshd` on the PATH";
        return found.ok_or_else(|| io::Error::other(remedy));
    }
    // This link outlives an upgrade that replaces the file.
    let running = PathBuf::from("/proc/self/exe");
    if running.exists() { Ok(running) } else { std::env::current_exe() }
}
