//! `for_each` when freshd itself cannot go on: it is stopped, or it has run out of open files.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use serde_json::{Value, json};

use crate::polling::site::{Canned, project};
use crate::support::{Upstream, until};

#[tokio::test]
async fn a_stop_keeps_the_finished_items_of_a_first_refresh_and_of_a_later_one() {
    let is_stalling = Arc::new(AtomicBool::new(true));
    let stalls = is_stalling.clone();
    let upstream = Upstream::start(move |request| {
        let item: usize = request.path()[1..].parse().unwrap();
        let stalls = item >= 250 && stalls.load(SeqCst);
        async move {
            if stalls {
                std::future::pending::<()>().await;
            }
            Canned::json(item)
        }
    })
    .await;
    let config = "[api.each]\nurl = 'UPSTREAM/{{ item }}'\nfor_each = '{{ range(300) }}'\n\
                  every = '1h'\ntimeout = '5m'\nmin_gap = 0";
    let mut daemon = project(&upstream, config).start().await;
    for round in [1, 2] {
        let refresh = (round == 2)
            .then(|| tokio::spawn(daemon.admin(reqwest::Method::POST, "/v1/refresh/each").send()));
        until("250 items are done", async || daemon.status("each").await["items"]["done"] == 250).await;
        let stopped = daemon.stop().await;
        if let Some(refresh) = refresh {
            refresh.abort();
        }
        is_stalling.store(false, SeqCst);
        let asked_for_last = upstream.requests_to("/299").len();
        daemon = stopped.start().await;
        until("the refresh has ended", async || {
            upstream.requests_to("/299").len() > asked_for_last
                && daemon.status("each").await["refreshing"] == false
        })
        .await;
        assert_eq!(daemon.value("each").await, (0..300).collect::<Value>());
        assert_eq!(daemon.status("each").await["failures"], json!(0));
        for item in 0..250 {
            assert_eq!(upstream.requests_to(&format!("/{item}")).len(), round, "item {item}");
        }
        is_stalling.store(true, SeqCst);
    }
    assert!(!daemon.log().contains("refresh failed"));
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn running_out_of_files_fails_the_refresh_and_never_an_item() {
    use std::sync::OnceLock;

    use rustix::process::{Pid, Resource, Rlimit, getrlimit, prlimit};

    use crate::polling::site::{assert_mentions, polling};

    fn limit_files(daemon: Pid, limit: Option<u64>) {
        prlimit(Some(daemon), Resource::Nofile, Rlimit { current: limit, ..getrlimit(Resource::Nofile) })
            .unwrap();
    }

    // With each of these, item `b` needs a file after the reply to `a` has taken the last one away.
    let needs = [
        ("skip", "close", ""),
        ("keep", "close", ""),
        ("skip", "keep-alive", "command = ['cat']"),
        ("skip", "keep-alive", "jq = '.'"),
        ("skip", "keep-alive", "headers.x-note = \"{{ file('note') }}\""),
    ];
    for (on_failure, connection, keys) in needs {
        let pid = Arc::new(OnceLock::new());
        let known_pid = pid.clone();
        let upstream = Upstream::answering(move |request| {
            if request.number == 1 {
                limit_files(*known_pid.get().unwrap(), Some(3));
            }
            Canned::json(json!(request.path())).header("connection", connection)
        })
        .await;
        let config = format!(
            "host.'127.0.0.1'.concurrency = 1\n[api.each]\nurl = 'UPSTREAM/{{{{ item }}}}'\nmode = 'on_read'\n\
             for_each = {{ items = ['a', 'b'], on_failure = '{on_failure}' }}\nmin_gap = 0\n{keys}"
        );
        let daemon = polling(&upstream, &config).await;
        std::fs::write(daemon.project.path("note"), "text").unwrap();
        let pid = *pid.get_or_init(|| Pid::from_raw(daemon.pid().cast_signed()).unwrap());

        let refused = daemon.refresh("each").await;
        limit_files(pid, getrlimit(Resource::Nofile).current);
        assert_mentions(&refused.text(), &["of 2 items are still to be fetched", "Too many open files"]);
        assert_eq!(daemon.status("each").await["fetched_at"], Value::Null, "{keys}");
        daemon.refresh("each").await.expect(200);
        assert_eq!(daemon.value("each").await, json!(["/a", "/b"]));
    }
}
