//! Runs a user's program, within a time and a size.

use std::io;
use std::process::{ExitStatus, Stdio};
use std::time::Duration;

use bytes::Bytes;
use rustix::process::{Pid, Signal, kill_process_group};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};

use crate::common::failure::{Failure, FailureKind};
use crate::common::open_files::is_shortage_at_spawn;
use crate::common::text;
use crate::config::{Argv, Machine};

const MAX_STDERR: u64 = 4096;

#[derive(Debug, thiserror::Error)]
pub enum CommandError {
    #[error("could not run `{0}`: {1}; check the program's path")]
    Unstarted(String, io::Error),
    #[error("was stopped at the `timeout` of {}", text::duration(*.0))]
    Late(Duration),
    #[error("wrote more than the `max_body` of {}", text::size(*.0))]
    TooMuch(u64),
    #[error("ended with {status}")]
    Failed { status: ExitStatus, stderr: String },
}

impl CommandError {
    /// With `secret`, what the program printed is left out: it was given the secret.
    pub fn failure(&self, name: &str, secret: bool) -> Failure {
        if let Self::Unstarted(program, error) = self
            && is_shortage_at_spawn(error)
        {
            let message = format!("{name} could not run `{program}`: {error}; raise freshd's limits");
            return FailureKind::Processor.because(message).own_shortage();
        }
        FailureKind::Processor.because(match self {
            Self::Failed { stderr, .. } if !secret && !stderr.is_empty() => {
                format!("{name} {self}: {stderr}")
            }
            _ => format!("{name} {self}"),
        })
    }
}

/// Ends a program's whole process group, unless the program has ended by itself.
struct Group(Option<Pid>);

impl Drop for Group {
    fn drop(&mut self) {
        if let Some(leader) = self.0 {
            kill_process_group(leader, Signal::KILL).ok();
        }
    }
}

/// Gives what the program wrote to stdout; with no `most_output`, that is thrown away.
pub async fn run(
    machine: &Machine,
    argv: &Argv,
    input: Bytes,
    limit: Duration,
    most_output: Option<u64>,
) -> Result<Bytes, CommandError> {
    let unstarted = |error| CommandError::Unstarted(argv.program.clone(), error);
    let mut command = machine.command(&argv.program, &argv.arguments);
    let stdout = most_output.map_or_else(Stdio::null, |_| Stdio::piped());
    let mut child = command
        .stdin(Stdio::piped())
        .stdout(stdout)
        .stderr(Stdio::piped())
        .process_group(0)
        .spawn()
        .map_err(unstarted)?;
    let mut group = Group(child.id().and_then(|id| Pid::from_raw(id.try_into().ok()?)));
    let (stdin, stdout, stderr) = (child.stdin.take(), child.stdout.take(), child.stderr.take());

    let feed = async {
        // A program need not read its input.
        if let Some(mut stdin) = stdin {
            stdin.write_all(&[&input[..], b"\n"].concat()).await.ok();
        }
        Ok(())
    };
    let output = async {
        let most = most_output.unwrap_or(0);
        let output = read(stdout, most.saturating_add(1)).await.0;
        if output.len() as u64 > most { Err(CommandError::TooMuch(most)) } else { Ok(output) }
    };
    let complaints = async {
        let (first, rest) = read(stderr, MAX_STDERR).await;
        if let Some(mut rest) = rest {
            tokio::io::copy(&mut rest, &mut tokio::io::sink()).await.ok();
        }
        Ok(first)
    };
    let ended = async { child.wait().await.map_err(unstarted) };
    let finished =
        tokio::time::timeout(limit, async { tokio::try_join!(feed, output, complaints, ended) }).await;
    let ((), output, complaints, status) = finished.map_err(|_| CommandError::Late(limit))??;
    group.0 = None;
    if !status.success() {
        return Err(CommandError::Failed {
            status,
            stderr: String::from_utf8_lossy(&complaints).trim().into(),
        });
    }
    Ok(output.into())
}

async fn read<Pipe: AsyncRead + Unpin>(mut pipe: Option<Pipe>, most: u64) -> (Vec<u8>, Option<Pipe>) {
    let mut bytes = Vec::new();
    if let Some(pipe) = &mut pipe {
        pipe.take(most).read_to_end(&mut bytes).await.ok();
    }
    (bytes, pipe)
}
