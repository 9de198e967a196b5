//! One worker process, as the daemon sees it.

use std::io;
use std::os::unix::process::ExitStatusExt;
use std::path::PathBuf;
use std::process::Stdio;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use rustix::process::Signal;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader, BufWriter};
use tokio::process::{Child, ChildStdin, ChildStdout, Command};
use tokio::time::{Instant, sleep};

use super::{JobHead, JqError, JqJob, OUTPUT, worker};

/// How often a job's processor time is looked at, at most.
const CHECK_INTERVAL: Duration = Duration::from_millis(100);
/// A job is stopped after this many times its limit by the clock, however little processor time it got.
const MAX_SLOWDOWN: u32 = 16;
/// Linux reports processor time in these ticks, whatever the kernel's own tick is.
const TICK: Duration = Duration::from_millis(10);

pub struct Worker {
    /// Killed when it is dropped.
    child: Child,
    input: BufWriter<ChildStdin>,
    output: BufReader<ChildStdout>,
}

/// The program's one output as JSON text, or what it did instead.
pub type Answer = Result<Bytes, JqError>;

/// Why a worker gave no answer. It cannot be used again.
pub enum Lost {
    TimedOut,
    OutputTooLarge,
    /// The program overflowed its stack, or ran out of memory.
    Crashed,
    /// Something other than the program ended the process, with this signal.
    Killed(i32),
}

impl Worker {
    pub fn start() -> io::Result<Self> {
        let mut command = Command::new(worker_program()?);
        // With no environment, jq's `env` has nothing to show. In its own process group, it does not get Ctrl-C.
        command.arg(worker::ARGUMENT).env_clear().process_group(0).kill_on_drop(true);
        // mimalloc would map 1 GiB ahead of need, which counts against the worker's limit.
        command.env("MIMALLOC_ARENA_RESERVE", "32MiB");
        if let Some(zone) = std::env::var_os("TZ") {
            command.env("TZ", zone);
        }
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn()?;
        let (input, output) = child.stdin.take().zip(child.stdout.take()).ok_or(io::ErrorKind::BrokenPipe)?;
        Ok(Self { child, input: BufWriter::new(input), output: BufReader::new(output) })
    }

    pub fn is_alive(&mut self) -> bool {
        matches!(self.child.try_wait(), Ok(None))
    }

    /// The resident memory that it does not share with the daemon. `None` where there is no `/proc`.
    pub fn private_bytes(&self) -> Option<u64> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.child.id()?)).ok()?;
        let kibibytes = status.split_once("RssAnon:")?.1.split_whitespace().next()?;
        Some(kibibytes.parse::<u64>().ok()? * 1024)
    }

    pub async fn run(&mut self, job: &JqJob<'_>) -> Result<Answer, Lost> {
        let pid = self.child.id();
        tokio::select! {
            biased;
            answer = self.answer(job) => answer,
            () = until_time_is_used(job.time_limit, || processor_time(pid?)) => Err(Lost::TimedOut),
        }
    }

    async fn answer(&mut self, job: &JqJob<'_>) -> Result<Answer, Lost> {
        let line = Bytes::from(self.exchange(job).await.unwrap_or_default());
        match &line[..] {
            [OUTPUT, .., b'\n'] => Ok(Ok(line.slice(1..line.len() - 1))),
            [_, message @ .., b'\n'] => Ok(Err(String::from_utf8_lossy(message).into_owned().into())),
            _ if line.len() as u64 >= job.size_limit.saturating_add(2) => Err(Lost::OutputTooLarge),
            _ => Err(self.cause_of_exit().await),
        }
    }

    async fn exchange(&mut self, job: &JqJob<'_>) -> io::Result<Vec<u8>> {
        let head = serde_json::to_vec(&JobHead { program: job.program.0.clone() })?;
        let mut lines = vec![&head[..]];
        lines.extend(job.variables.0.iter().map(|json| &json[..]));
        lines.push(job.input);
        for line in lines {
            self.input.write_all(line).await?;
            self.input.write_u8(b'\n').await?;
        }
        self.input.flush().await?;
        let mut answer = Vec::new();
        (&mut self.output).take(job.size_limit.saturating_add(2)).read_until(b'\n', &mut answer).await?;
        Ok(answer)
    }

    async fn cause_of_exit(&mut self) -> Lost {
        let own_faults = [Signal::ABORT, Signal::SEGV, Signal::BUS].map(Signal::as_raw);
        let signal = self.child.wait().await.ok().and_then(|status| status.signal());
        signal.filter(|signal| !own_faults.contains(signal)).map_or(Lost::Crashed, Lost::Killed)
    }
}

/// Returns once a job has used `limit` of processor time, so that its wait for a core does not count against it.
/// Where `processor_time` cannot tell, the time by the clock counts.
async fn until_time_is_used(limit: Duration, processor_time: impl Fn() -> Option<Duration>) {
    let began = Instant::now();
    // Most jobs end within the first interval, which is counted in full so that they need no reading.
    let mut used = CHECK_INTERVAL.min(limit);
    sleep(used).await;
    let mut before = processor_time();
    while used < limit && began.elapsed() < limit.saturating_mul(MAX_SLOWDOWN) {
        let wait = (limit - used).max(CHECK_INTERVAL);
        sleep(wait).await;
        let now = processor_time();
        used += now.zip(before).map_or(wait, |(now, before)| now.saturating_sub(before));
        before = now;
    }
}

fn processor_time(pid: u32) -> Option<Duration> {
    let stat = std::fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    // `utime` and `stime` are the 12th and 13th fields after the program's name, which may hold spaces.
    let mut ticks =
        stat.rsplit_once(')')?.1.split_whitespace().skip(11).map(|field| field.parse::<u32>().ok());
    Some(TICK * ticks.next()??.saturating_add(ticks.next()??))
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

#[cfg(test)]
mod tests {
    use super::*;

    /// After how many seconds a job with a limit of 2 s is stopped, if it gets `share` of a core.
    async fn seconds_until_stopped(share: Option<f64>) -> f64 {
        let began = Instant::now();
        until_time_is_used(Duration::from_secs(2), || Some(began.elapsed().mul_f64(share?))).await;
        began.elapsed().as_secs_f64()
    }

    #[tokio::test(start_paused = true)]
    async fn waiting_for_a_core_does_not_count_but_a_stalled_job_ends_too() {
        for (share, expected) in
            [(Some(1.0), 2.0..2.2), (Some(0.25), 7.6..8.0), (Some(0.0), 32.0..34.0), (None, 2.0..2.2)]
        {
            let seconds = seconds_until_stopped(share).await;
            assert!(expected.contains(&seconds), "{share:?}: {seconds}");
        }
    }
}
