use std::fs;

use bytes::Bytes;
use reqwest::header::HeaderMap;
use reqwest::{Client, Method, RequestBuilder};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tokio::process::{Child, Command};

use super::{PATIENCE, Project, eventually, until};

/// A running daemon, killed when dropped.
pub struct Daemon {
    pub project: Project,
    pub url: String,
    pub admin_key: String,
    child: Child,
    client: Client,
}

/// A whole HTTP response.
#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Bytes,
}

/// A client for loopback: no proxy, no redirects, and no time spent on the system's roots.
pub fn http_client() -> Client {
    let builder = Client::builder().no_proxy().tls_certs_only([]).timeout(PATIENCE);
    builder.redirect(reqwest::redirect::Policy::none()).build().unwrap()
}

impl Daemon {
    /// Starts `command`, whose state folder is the project's `.freshd`, and waits until it listens.
    pub async fn spawn(project: Project, mut command: Command) -> Self {
        let (address, log) = (project.path(".freshd/address"), project.path("daemon.log"));
        fs::remove_file(&address).ok();
        let output = fs::File::options().create(true).append(true).open(&log).unwrap();
        command.stdout(output.try_clone().unwrap()).stderr(output);
        let mut child = command.spawn().unwrap();
        let url = eventually("the daemon listens", async || {
            if let Some(exit) = child.try_wait().unwrap() {
                panic!("the daemon ended with {exit}:\n{}", fs::read_to_string(&log).unwrap());
            }
            fs::read_to_string(&address).ok()
        })
        .await;
        let admin_key = fs::read_to_string(project.path(".freshd/admin.key")).unwrap();
        let (url, admin_key) = (url.trim().into(), admin_key.trim().into());
        Self { project, url, admin_key, child, client: http_client() }
    }

    /// A request with no key.
    pub fn anonymous(&self, method: Method, path: &str) -> RequestBuilder {
        self.client.request(method, format!("{}{path}", self.url))
    }

    /// A request with the admin's key.
    pub fn admin(&self, method: Method, path: &str) -> RequestBuilder {
        self.anonymous(method, path).bearer_auth(&self.admin_key)
    }

    /// `GET` with no key.
    pub async fn get(&self, path: &str) -> Reply {
        Reply::to(self.anonymous(Method::GET, path)).await
    }

    /// Any call as the admin, with no body.
    pub async fn call(&self, method: Method, path: &str) -> Reply {
        Reply::to(self.admin(method, path)).await
    }

    /// Any call as the admin, with a JSON body.
    pub async fn send(&self, method: Method, path: &str, body: &Value) -> Reply {
        Reply::to(self.admin(method, path).json(body)).await
    }

    /// Reads a key, with any query, as the admin.
    pub async fn read(&self, key: &str) -> Reply {
        self.call(Method::GET, &format!("/v1/values/{key}")).await
    }

    /// The JSON value of a key that must have one.
    pub async fn value(&self, key: &str) -> Value {
        self.read(key).await.expect(200).json()
    }

    pub async fn status(&self, key: &str) -> Value {
        self.call(Method::GET, &format!("/v1/entries/{key}")).await.expect(200).json()
    }

    pub async fn refresh(&self, key: &str) -> Reply {
        self.call(Method::POST, &format!("/v1/refresh/{key}")).await
    }

    pub async fn ready(&self) {
        until("the daemon is ready", async || self.get("/readyz").await.status == 200).await;
    }

    pub async fn value_becomes(&self, key: &str, expected: &Value) {
        until(&format!("`{key}` is {expected}"), async || {
            let reply = self.read(key).await;
            reply.status == 200 && reply.json() == *expected
        })
        .await;
    }

    /// Waits until a refresh of `key` has failed, and gives its `last_error`.
    pub async fn failure(&self, key: &str) -> Value {
        eventually(&format!("`{key}` fails"), async || {
            let status = self.status(key).await;
            (status["failures"] != 0).then(|| status["last_error"].clone())
        })
        .await
    }

    /// All that the project's daemons have printed.
    pub fn log(&self) -> String {
        fs::read_to_string(self.project.path("daemon.log")).unwrap()
    }

    pub fn pid(&self) -> u32 {
        self.child.id().unwrap()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_raw(self.pid().cast_signed()).unwrap(), signal).unwrap();
    }

    /// SIGTERM, which must end in exit 0.
    pub async fn stop(self) -> Project {
        self.signal(Signal::TERM);
        self.ends_well().await
    }

    pub async fn ends_well(mut self) -> Project {
        let exit = tokio::time::timeout(PATIENCE, self.child.wait()).await.unwrap().unwrap();
        assert!(exit.success(), "the daemon ended with {exit}:\n{}", self.log());
        self.project.clone()
    }

    /// `kill -9`.
    pub async fn kill(mut self) -> Project {
        self.child.kill().await.unwrap();
        self.project.clone()
    }

    pub async fn restart(self) -> Self {
        self.stop().await.start().await
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let log = fs::read_to_string(self.project.path("daemon.log")).unwrap_or_default();
            let lines: Vec<_> = log.lines().collect();
            eprintln!("the daemon's log ends:\n{}", lines[lines.len().saturating_sub(30)..].join("\n"));
        }
    }
}

impl Reply {
    pub async fn to(request: RequestBuilder) -> Self {
        let response = request.send().await.unwrap();
        let (status, headers) = (response.status().as_u16(), response.headers().clone());
        Self { status, headers, body: response.bytes().await.unwrap() }
    }

    #[track_caller]
    pub fn expect(self, status: u16) -> Self {
        assert_eq!(self.status, status, "{}", self.text());
        self
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into()
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap_or_else(|_| panic!("not JSON: {}", self.text()))
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(|value| value.to_str().unwrap())
    }
}
