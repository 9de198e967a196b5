//! A `redis-server` of the test's own.

use std::path::PathBuf;
use std::process::Stdio;

use rustix::process::{Pid, Signal, kill_process};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::process::Child;

use crate::support::{Output, Project, free_port, repository, until};

pub struct Redis {
    pub port: u16,
    /// The folder that has `redis-server` and `redis-cli`. If it is empty, they are looked for on the `PATH`.
    programs: PathBuf,
    folder: Project,
    settings: String,
    server: Option<Child>,
}

fn programs_under_test() -> PathBuf {
    std::env::var_os("FRESHD_REDIS_DIR").unwrap_or_default().into()
}

impl Redis {
    pub async fn new() -> Self {
        Self::with(Project::empty(), "").await
    }

    /// `settings` are further lines of `redis.conf`, and may name files in `folder`.
    pub async fn with(folder: Project, settings: &str) -> Self {
        Self::from_programs(programs_under_test(), folder, settings).await
    }

    /// The current release of Redis, whichever server the other tests use.
    pub async fn current() -> Self {
        Self::from_programs(repository("target/peers/redis/bin"), Project::empty(), "").await
    }

    async fn from_programs(programs: PathBuf, folder: Project, settings: &str) -> Self {
        let mut redis = Self { port: free_port(), programs, folder, settings: settings.into(), server: None };
        redis.start().await;
        redis
    }

    pub async fn sentinel(settings: &str) -> Self {
        let (folder, port) = (Project::empty(), free_port());
        folder.write("redis.conf", format!("bind 127.0.0.1\nport {port}\n{settings}\n"));
        let mut sentinel =
            Self { port, programs: programs_under_test(), folder, settings: String::new(), server: None };
        sentinel.launch(&["redis.conf", "--sentinel"]).await;
        sentinel
    }

    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    pub async fn start(&mut self) {
        let data = self.folder.path("data");
        std::fs::create_dir_all(&data).unwrap();
        let persistence = "appendonly yes\nappendfsync always\nrdbcompression no";
        let place = format!("bind 127.0.0.1\nport {}\ndir {}", self.port, data.display());
        self.folder.write("redis.conf", format!("{place}\n{persistence}\n{}\n", self.settings));
        self.launch(&["redis.conf"]).await;
    }

    async fn launch(&mut self, arguments: &[&str]) {
        let mut command = self.folder.program(self.programs.join("redis-server"));
        let server = command.args(arguments).stdout(Stdio::null()).spawn().expect("redis-server is missing");
        let server = self.server.insert(server);
        until("Redis answers", async || {
            assert!(server.try_wait().unwrap().is_none(), "redis-server ended");
            // It listens before it has made its files.
            let Ok(mut stream) = TcpStream::connect(("127.0.0.1", self.port)).await else { return false };
            stream.write_all(b"PING\r\n").await.is_ok() && stream.read_u8().await.is_ok()
        })
        .await;
    }

    pub async fn kill(&mut self) {
        self.server.take().unwrap().kill().await.unwrap();
    }

    pub fn lose_data(&self) {
        std::fs::remove_dir_all(self.folder.path("data")).unwrap();
    }

    pub fn signal(&self, signal: Signal) {
        let pid = self.server.as_ref().unwrap().id().unwrap();
        kill_process(Pid::from_raw(pid.cast_signed()).unwrap(), signal).unwrap();
    }

    pub async fn cli(&self, arguments: &[&str]) -> String {
        self.try_cli(arguments).await.success()
    }

    pub async fn try_cli(&self, arguments: &[&str]) -> Output {
        let mut command = self.folder.program(self.programs.join("redis-cli"));
        command.args(["-e", "-p", &self.port.to_string()]).args(arguments);
        Output::of(command).await
    }

    /// The append-only log, which holds all that was ever written and not only what is there now.
    pub fn history(&self) -> String {
        let files = std::fs::read_dir(self.folder.path("data/appendonlydir")).unwrap();
        let bytes: Vec<u8> = files.flat_map(|file| std::fs::read(file.unwrap().path()).unwrap()).collect();
        String::from_utf8_lossy(&bytes).into()
    }

    /// Fails if `secret` was ever stored: as it is, in hexadecimal or in Base64.
    #[track_caller]
    pub fn never_saw(&self, secret: &str) {
        use base64::prelude::{BASE64_STANDARD, Engine};
        let hex = secret.bytes().map(|byte| format!("{byte:02x}")).collect();
        let aligned = |skip: usize| BASE64_STANDARD.encode(&secret[skip..][..(secret.len() - skip) / 3 * 3]);
        let history = self.history();
        for form in [secret.into(), hex, aligned(0), aligned(1), aligned(2)] {
            assert!(!history.contains::<&String>(&form), "Redis was sent {secret} as {form}");
        }
    }
}
