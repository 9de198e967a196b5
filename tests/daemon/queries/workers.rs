//! jq's worker processes: jobs queue for them, tokens keep some, and they are replaced.

use rustix::process::{Pid, Signal, kill_process};
use serde_json::json;

use crate::polling::site::{Canned, Site, project};
use crate::polling::table::poll;
use crate::support::{Daemon, eventually, until};

const LOOP: &str = "last(repeat(1))";

/// The daemon's children that are still running.
fn workers(daemon: &Daemon) -> Vec<Pid> {
    let parent = daemon.pid().to_string();
    let as_worker = |folder: std::fs::DirEntry| {
        let pid = Pid::from_raw(folder.file_name().to_str()?.parse().ok()?)?;
        let stat = std::fs::read_to_string(folder.path().join("stat")).ok()?;
        let mut fields = stat.rsplit_once(')')?.1.split_whitespace();
        (fields.next()? != "Z" && fields.next()? == parent).then_some(pid)
    };
    std::fs::read_dir("/proc").unwrap().flatten().filter_map(as_worker).collect()
}

async fn only_worker(daemon: &Daemon) -> Pid {
    eventually("there is one worker", async || Some(workers(daemon)).filter(|all| all.len() == 1)?.pop())
        .await
}

fn large_reply() -> Canned {
    Canned::json(json!({ "n": 7, "padding": "x".repeat(1 << 20) }))
}

#[tokio::test]
async fn large_jobs_queue_and_their_wait_does_not_count_against_the_timeout() {
    let site = Site::with([("/large", large_reply())]).await;
    let config = format!(
        "[api.a]\nurl = 'UPSTREAM/large'\njq = '{LOOP}'\ntimeout = '1h'\n\
         [api.b]\nurl = 'UPSTREAM/large'\njq = '{LOOP}'\ntimeout = '1h'\n\
         [api.queued]\nurl = 'UPSTREAM/large'\njq = '.n'\ntimeout = '3s'\nmode = 'on_read'"
    );
    let daemon = project(&site.upstream, &config).start().await;
    until("two large jobs run", async || workers(&daemon).len() == 2).await;
    // The caller gives up once `timeout` has passed, but the refresh goes on waiting.
    daemon.refresh("queued").await.expect(503);
    assert_eq!(workers(&daemon).len(), 2);

    // A worker that aborts is taken to have crashed on its program, so its job ends.
    kill_process(workers(&daemon)[0], Signal::ABORT).unwrap();
    daemon.value_becomes("queued", &json!(7)).await;
    assert_eq!(daemon.status("queued").await["last_error"], json!(null));
}

#[tokio::test]
async fn a_token_is_renewed_while_looping_programs_hold_every_other_worker() {
    let site = Site::with([("/", Canned::json(json!({ "token": "t", "ids": Vec::from_iter(0..40) })))]).await;
    let mut config = format!(
        "[api.token]\nurl = 'UPSTREAM/'\nsecret = true\njq = '.token'\nmin_gap = 0\n\
         [api.ids]\nurl = 'UPSTREAM/'\njsonpath = '$.ids'\n\
         [api.list]\nfor_each = '{{{{ api.ids }}}}'\nurl = 'UPSTREAM/?id={{{{ item }}}}'\njq = '{LOOP}'\ntimeout = '1h'\n"
    );
    for number in 0..32 {
        config += &format!("[api.loop{number}]\nurl = 'UPSTREAM/'\njq = '{LOOP}'\ntimeout = '1h'\n");
    }
    let daemon = project(&site.upstream, &config).start().await;
    daemon.value_becomes("token", &json!("t")).await;
    until("every worker is taken", async || workers(&daemon).len() >= 32).await;
    site.set("/", Canned::json(json!({ "token": "renewed" })));
    daemon.refresh("token").await.expect(200);
    assert_eq!(daemon.value("token").await, "renewed");
}

#[tokio::test]
async fn an_idle_worker_that_was_killed_is_replaced() {
    let (_site, daemon) = poll([("jq = '.n'", Canned::json(r#"{"n":1}"#))]).await;
    for signal in [Signal::KILL, Signal::TERM] {
        kill_process(only_worker(&daemon).await, signal).unwrap();
        daemon.refresh("row0").await.expect(200);
    }
    assert_eq!(daemon.status("row0").await["last_error"], json!(null));
}

#[tokio::test]
async fn a_job_whose_worker_is_killed_twice_says_so() {
    let site = Site::with([("/", Canned::json("1"))]).await;
    let config = format!("[api.a]\nurl = 'UPSTREAM/'\njq = '{LOOP}'\ntimeout = '1h'");
    let daemon = project(&site.upstream, &config).start().await;
    let first = only_worker(&daemon).await;
    kill_process(first, Signal::KILL).unwrap();
    let other = async || workers(&daemon).into_iter().find(|&pid| pid != first);
    kill_process(eventually("the job runs again", other).await, Signal::KILL).unwrap();
    assert!(daemon.failure("a").await["message"].to_string().contains("twice, to signal 9"));
}

#[tokio::test]
async fn workers_are_reused_but_give_back_the_memory_of_a_large_job() {
    let program = "jq = '.n as $n | [range(.megabytes // 0) | \"x\" * 1000000] | $n'";
    let small = || Canned::json(r#"{"n":1}"#);
    let (site, daemon) = poll([(program, small())]).await;
    let after = async |reply| {
        site.set("/0", reply);
        daemon.refresh("row0").await.expect(200);
        site.set("/0", small());
        daemon.refresh("row0").await.expect(200);
        only_worker(&daemon).await
    };
    let first = only_worker(&daemon).await;
    assert_eq!(after(small()).await, first);
    assert_ne!(after(large_reply()).await, first);

    let worker = after(Canned::json(r#"{"megabytes":100}"#)).await;
    let status = std::fs::read_to_string(format!("/proc/{}/status", worker.as_raw_nonzero())).unwrap();
    let kibibytes = status.split_once("RssAnon:").unwrap().1.split_whitespace().next().unwrap();
    assert!(kibibytes.parse::<u32>().unwrap() < 40 << 10, "the idle worker holds {kibibytes} KiB");
}
