//! What the engine relies on, checked against a real Redis and against the simulation's model of it.

use std::path::PathBuf;
use std::process::Stdio;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use tokio::process::{Child, Command};
use tokio::time::{sleep, timeout};

use super::model::{self, Passage};
use super::{Claim, Fleet, Lease, Position};
use crate::common::content::Content;
use crate::config::RedisSettings;
use crate::policy::{Life, Moment};
use crate::store::{Change, Codec, Record, RecordId, Redis, SavedValue, StoreError};

const LEASE: Duration = Duration::from_secs(2);
const TIMEOUT: Duration = Duration::from_secs(60);
const NOW: Moment = Moment::from_micros(1_800_000_000_000_000);

trait Server {
    fn client(&self, daemon_id: &str) -> Arc<dyn Fleet>;
    async fn save(&mut self);
    /// Comes back with what was last saved, which is nothing at first.
    async fn crash(&mut self);
}

#[derive(Default)]
struct Modelled {
    server: Arc<model::Server>,
    saved: model::Data,
}

impl Server for Modelled {
    fn client(&self, daemon_id: &str) -> Arc<dyn Fleet> {
        let quick = Some(Duration::from_millis(1));
        Arc::new(self.server.client(daemon_id, LEASE, move || Passage { there: quick, back: quick }))
    }

    async fn save(&mut self) {
        self.saved = self.server.backup();
    }

    async fn crash(&mut self) {
        self.server.stop();
        self.server.start(self.saved.clone());
    }
}

/// `FRESHD_REDIS_DIR` names a folder with another `redis-server` and `redis-cli` than those on the `PATH`.
fn program(name: &str) -> PathBuf {
    PathBuf::from(std::env::var_os("FRESHD_REDIS_DIR").unwrap_or_default()).join(name)
}

struct Real {
    folder: tempfile::TempDir,
    process: Option<Child>,
}

impl Real {
    async fn start() -> Self {
        let mut real = Self { folder: tempfile::tempdir().unwrap(), process: None };
        real.crash().await;
        real
    }

    fn socket(&self) -> PathBuf {
        self.folder.path().join("redis.sock")
    }

    async fn cli(&self, command: &str) -> String {
        let output =
            Command::new(program("redis-cli")).arg("-s").arg(self.socket()).arg(command).output().await;
        String::from_utf8_lossy(&output.unwrap().stdout).trim().into()
    }
}

impl Server for Real {
    fn client(&self, daemon_id: &str) -> Arc<dyn Fleet> {
        let url = format!("redis+unix://{}", self.socket().display()).into();
        let codec = Codec::new(Some(&"the-key-of-the-contract".to_owned().into())).unwrap();
        let settings = RedisSettings { url, prefix: "freshd".into(), lease: LEASE };
        Arc::new(Redis::new(settings, codec, daemon_id.into()).unwrap())
    }

    async fn save(&mut self) {
        assert_eq!(self.cli("save").await, "OK");
    }

    async fn crash(&mut self) {
        if let Some(mut process) = self.process.take() {
            process.kill().await.unwrap();
        }
        let mut command = Command::new(program("redis-server"));
        command.args(["--port", "0", "--save", "", "--unixsocket"]).arg(self.socket());
        command.current_dir(&self.folder).stdout(Stdio::null()).kill_on_drop(true);
        self.process = Some(command.spawn().expect("redis-server is missing"));
        until(async || self.cli("ping").await == "PONG").await;
    }
}

async fn until(holds: impl AsyncFn() -> bool) {
    let waiting = async {
        while !holds().await {
            sleep(Duration::from_millis(20)).await;
        }
    };
    timeout(TIMEOUT, waiting).await.unwrap();
}

fn id(key: &str) -> RecordId {
    RecordId::Plain(key.into())
}

fn put_for(key: &str, text: &str, lifetime: Option<Duration>) -> Change {
    let value = SavedValue::new(Content::text(text.into()), Life::new(NOW, lifetime), NOW);
    Change::put(id(key), Record::Plain(value))
}

fn put(key: &str, text: &str) -> Change {
    put_for(key, text, None)
}

/// `KEY=TEXT` for a value, and `KEY=` for a deletion.
fn spelt(changes: impl IntoIterator<Item = Change>) -> Vec<String> {
    let spell = |Change { id, mut record }| {
        let body = record.as_mut().and_then(Record::value_mut).map(|value| value.content.body.clone());
        format!("{id}={}", String::from_utf8_lossy(&body.unwrap_or_default())).replace("value:", "")
    };
    changes.into_iter().map(spell).collect()
}

async fn joined(server: &impl Server, daemon_id: &str) -> (Arc<dyn Fleet>, Position) {
    let client = server.client(daemon_id);
    let position = client.join(None).await.unwrap().position;
    (client, position)
}

async fn snapshot(client: &dyn Fleet) -> Vec<Vec<Change>> {
    let mut pages = Vec::new();
    client.snapshot(&mut |page| pages.push(page)).await.unwrap();
    pages
}

async fn follow(client: &dyn Fleet, position: &mut Position) -> Vec<String> {
    let mut changes = Vec::new();
    loop {
        let update = client.changes_since(position).await.unwrap().unwrap();
        changes.extend(update.changes);
        *position = update.reached;
        if update.is_last {
            return spelt(changes);
        }
    }
}

async fn write(client: &dyn Fleet, position: &mut Position, changes: &[Change]) {
    client.commit(changes, position, NOW).await.unwrap();
    follow(client, position).await;
}

async fn the_log_has_each_record_once_as_it_is_now(server: impl Server) {
    let ((writer, mut at), (reader, mut behind)) = (joined(&server, "a").await, joined(&server, "b").await);
    write(&*writer, &mut at, &[put("x", "1"), put("y", "1"), put("z", "1")]).await;
    write(&*writer, &mut at, &[put("x", "2"), Change::delete(id("y"))]).await;
    assert_eq!(follow(&*reader, &mut behind).await, ["z=1", "x=2", "y="]);
    assert!(follow(&*reader, &mut behind).await.is_empty());
    assert_eq!(spelt(reader.read(&id("x")).await.unwrap()), ["x=2"]);
    assert!(reader.read(&id("y")).await.unwrap().is_none());
    let mut all = spelt(snapshot(&*reader).await.concat());
    all.sort();
    assert_eq!(all, ["x=2", "z=1"]);
}

async fn a_long_log_comes_in_pages(server: impl Server) {
    let (client, mut at) = joined(&server, "a").await;
    let changes: Vec<_> = (0..1100).map(|number| put(&number.to_string(), "1")).collect();
    client.commit(&changes, &at, NOW).await.unwrap();
    assert!(!client.changes_since(&at).await.unwrap().unwrap().is_last);
    assert_eq!(follow(&*client, &mut at).await, spelt(changes));
}

async fn large_records_come_a_few_to_a_page(server: impl Server) {
    let (client, at) = joined(&server, "a").await;
    let changes: Vec<_> = (0..12).map(|number| put(&number.to_string(), &"x".repeat(300_000))).collect();
    client.commit(&changes, &at, NOW).await.unwrap();
    assert!(client.changes_since(&at).await.unwrap().unwrap().changes.len() <= 5);
    let pages = snapshot(&*client).await;
    assert!(pages.iter().all(|page| page.len() <= 5));
    let [mut read, mut written] = [pages.concat(), changes].map(spelt);
    read.sort();
    written.sort();
    assert!(read == written);
}

async fn a_commit_lands_whole_unless_one_of_its_records_has_changed(server: impl Server) {
    let ((first, mut at), (second, mut behind)) = (joined(&server, "a").await, joined(&server, "b").await);
    write(&*first, &mut at, &[Change::delete(id("x"))]).await;
    let late = second.commit(&[put("y", "late"), put("x", "late")], &behind, NOW).await;
    assert!(matches!(late, Err(StoreError::Conflict)));
    second.commit(&[put("z", "1")], &behind, NOW).await.unwrap();
    assert_eq!(follow(&*second, &mut behind).await, ["x=", "z=1"]);
    second.commit(&[put("x", "1")], &behind, NOW).await.unwrap();
}

async fn a_record_goes_when_it_is_of_no_more_use(server: impl Server) {
    let (client, mut at) = joined(&server, "a").await;
    let brief = put_for("brief", "1", Some(Duration::from_millis(50)));
    client.commit(&[brief, put("lasting", "1")], &at, NOW).await.unwrap();
    until(async || client.read(&id("brief")).await.unwrap().is_none()).await;
    assert_eq!(follow(&*client, &mut at).await, ["brief=", "lasting=1"]);
}

async fn a_commit_is_announced_and_a_crash_ends_the_connection(mut server: impl Server) {
    let ((writer, at), listener) = (joined(&server, "a").await, server.client("b"));
    let mut notifications = listener.join(None).await.unwrap().notifications;
    writer.commit(&[put("x", "1")], &at, NOW).await.unwrap();
    assert_eq!(timeout(TIMEOUT, notifications.next()).await, Ok(Some(())));
    server.crash().await;
    assert_eq!(timeout(TIMEOUT, notifications.next()).await, Ok(None));
    for _ in 0..2 {
        assert!(matches!(writer.heartbeat().await, Err(StoreError::Away(_))));
    }
    writer.join(None).await.unwrap();
    writer.heartbeat().await.unwrap();
}

async fn an_epoch_outlasts_a_restart_and_not_a_loss(mut server: impl Server) {
    let (client, mut at) = joined(&server, "a").await;
    write(&*client, &mut at, &[put("x", "1")]).await;
    server.crash().await;
    let mut refilled = client.join(Some(&at)).await.unwrap().position;
    assert_ne!(refilled.epoch, at.epoch);
    assert!(client.changes_since(&at).await.unwrap().is_none());
    assert!(matches!(client.commit(&[put("x", "2")], &at, NOW).await, Err(StoreError::Conflict)));

    write(&*client, &mut refilled, &[put("x", "1")]).await;
    joined(&server, "b").await;
    server.save().await;
    server.crash().await;
    assert_eq!(client.join(Some(&refilled)).await.unwrap().position.epoch, refilled.epoch);
}

async fn an_older_store_is_found_out_even_after_others_have_written_to_it(mut server: impl Server) {
    let (ahead, mut at) = joined(&server, "a").await;
    server.save().await;
    write(&*ahead, &mut at, &[put("lost", "1")]).await;
    server.crash().await;
    let (unaware, mut other) = joined(&server, "b").await;
    write(&*unaware, &mut other, &[put("x", "1"), put("y", "1")]).await;
    assert_eq!(other.epoch, at.epoch);
    assert_ne!(ahead.join(Some(&at)).await.unwrap().position.epoch, at.epoch);
    assert!(unaware.changes_since(&other).await.unwrap().is_none());
    assert_eq!(snapshot(&*ahead).await.concat().len(), 2);
}

async fn a_lease_has_one_holder_until_it_is_released_or_runs_out(server: impl Server) {
    let (client, _) = joined(&server, "a").await;
    let [first, second] = ["first", "second"].map(|holder| Lease { name: "e".into(), holder: holder.into() });
    client.extend(&second).await.unwrap();
    assert_eq!(client.claim(&first).await.unwrap(), Claim::Acquired);
    assert_eq!(client.claim(&first).await.unwrap(), Claim::Acquired);
    client.release(&second).await.unwrap();
    assert!(matches!(client.claim(&second).await.unwrap(), Claim::HeldByOther(left) if left <= LEASE));
    client.release(&first).await.unwrap();
    assert_eq!(client.claim(&second).await.unwrap(), Claim::Acquired);
    until(async || client.claim(&first).await.unwrap() == Claim::Acquired).await;
}

async fn a_daemon_that_has_just_joined_declares_no_other_dead(server: impl Server) {
    assert!(joined(&server, "a").await.0.may_be_alive("never-seen").await.unwrap());
}

macro_rules! for_both {
    ($($rule:ident),* $(,)?) => {
        mod modelled {$(
            #[tokio::test(start_paused = true)]
            async fn $rule() {
                super::$rule(super::Modelled::default()).await;
            }
        )*}

        mod real {$(
            #[tokio::test]
            #[ignore = "needs redis-server"]
            async fn $rule() {
                super::$rule(super::Real::start().await).await;
            }
        )*}
    };
}

for_both!(
    the_log_has_each_record_once_as_it_is_now,
    a_long_log_comes_in_pages,
    large_records_come_a_few_to_a_page,
    a_commit_lands_whole_unless_one_of_its_records_has_changed,
    a_record_goes_when_it_is_of_no_more_use,
    a_commit_is_announced_and_a_crash_ends_the_connection,
    an_epoch_outlasts_a_restart_and_not_a_loss,
    an_older_store_is_found_out_even_after_others_have_written_to_it,
    a_lease_has_one_holder_until_it_is_released_or_runs_out,
    a_daemon_that_has_just_joined_declares_no_other_dead,
);
