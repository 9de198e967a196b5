//! What outputs do to the machine. The simulation has its own.

use std::path::PathBuf;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;

use crate::common::failure::Failure;
use crate::common::files;
use crate::common::offload::blocking;
use crate::config::{Argv, Machine};
use crate::process::run_command;

#[async_trait]
pub trait OutputMachine: Send + Sync {
    async fn write_file(&self, path: PathBuf, contents: Bytes, is_secret: bool) -> Result<(), String>;

    async fn run(&self, command: Command<'_>) -> Result<(), Failure>;
}

pub struct Command<'a> {
    pub machine: &'a Machine,
    pub argv: &'a Argv,
    pub input: Bytes,
    pub timeout: Duration,
    pub is_secret: bool,
}

pub struct LocalMachine;

#[async_trait]
impl OutputMachine for LocalMachine {
    async fn write_file(&self, path: PathBuf, contents: Bytes, is_secret: bool) -> Result<(), String> {
        let mode = if is_secret { files::PRIVATE } else { files::PUBLIC };
        blocking(move || {
            let has_folder = path.parent().map_or(Ok(()), std::fs::create_dir_all);
            let written = has_folder.and_then(|()| files::replace(&path, &contents, mode));
            written.map_err(|error| format!("cannot write {}: {error}", path.display()))
        })
        .await
    }

    async fn run(
        &self,
        Command { machine, argv, input, timeout, is_secret }: Command<'_>,
    ) -> Result<(), Failure> {
        let ran = run_command(machine, argv, input, timeout, None).await;
        ran.map(drop).map_err(|error| error.failure("its command", is_secret))
    }
}
