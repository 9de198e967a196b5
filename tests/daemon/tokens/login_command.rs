//! A running `freshd login`, as the person at the terminal sees it.

use std::process::Stdio;

use tokio::io::{AsyncBufReadExt, AsyncReadExt, BufReader};
use tokio::process::{Child, ChildStderr};
use tokio::time::timeout;
use url::Url;

use crate::support::{Output, PATIENCE, Project};

pub struct Login {
    /// The first address that it asks the user to visit.
    pub url: Url,
    pub child: Child,
    stderr: BufReader<ChildStderr>,
    said: String,
}

impl Login {
    pub async fn start(project: &Project, name: &str) -> Self {
        Self::start_with(project, &["login", name, "--no-browser"]).await
    }

    pub async fn start_with(project: &Project, arguments: &[&str]) -> Self {
        let mut command = project.command(arguments);
        let mut child =
            command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let mut stderr = BufReader::new(child.stderr.take().unwrap());
        let mut said = String::new();
        loop {
            let read = timeout(PATIENCE, stderr.read_line(&mut said)).await;
            assert!(matches!(read, Ok(Ok(1..))), "login showed no address:\n{said}");
            let line = said.lines().last().unwrap().trim();
            if line.starts_with("http") {
                return Self { url: line.parse().unwrap(), child, stderr, said };
            }
        }
    }

    pub async fn end(mut self) -> Output {
        self.child.stdin = None;
        let read = timeout(PATIENCE, self.stderr.read_to_string(&mut self.said)).await;
        assert!(read.is_ok(), "login never ended:\n{}", self.said);
        let output = self.child.wait_with_output().await.unwrap();
        Output {
            code: output.status.code(),
            stdout: String::from_utf8(output.stdout).unwrap(),
            stderr: self.said,
        }
    }
}
