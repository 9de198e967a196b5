//! Replies that set the pace, through the real binary. The simulation's scenes have the exact times.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use chrono::{TimeDelta, Utc};
use serde_json::json;

use crate::polling::site::{Canned, Site, assert_mentions, polling, project, seconds_between};
use crate::support::{Project, Upstream, until};

#[tokio::test]
async fn try_shows_what_next_refresh_gave_and_it_makes_nothing_secret() {
    let site =
        Site::with([("/", Canned::json(r#"{"state":"running"}"#).header("x-poll-interval", 600))]).await;
    let config = r#"
        [api.events]
        url = "UPSTREAM"
        jitter = 0
        next_refresh = '$cookies.interval // $headers["x-poll-interval"]'
    "#;
    let project = project(&site.upstream, config);
    assert_mentions(&project.run(&["try", "events"]).await.stderr, &["next_refresh  in 10m"]);

    let daemon = project.start().await;
    daemon.get("/v1/values/events").await.expect(200);
    let status = daemon.restart().await.status("events").await;
    assert_eq!(seconds_between(&status["fetched_at"], &status["next_refresh_at"]).round(), 600.0);
    assert_eq!((&status["secret"], &status["expires_at"]), (&json!(false), &json!(null)));
}

#[tokio::test]
async fn a_report_is_waited_for_by_the_daemon_and_by_try() {
    let is_done = Arc::new(AtomicBool::new(false));
    let finishes = is_done.clone();
    let upstream = Upstream::answering(move |request| match request.path() {
        "/jobs" => Canned::json(r#"{"id":7}"#),
        _ if finishes.load(Relaxed) && request.number % 4 == 0 => {
            Canned::json(r#"{"state":"done","total":3}"#)
        }
        _ => Canned::json(r#"{"state":"running"}"#),
    });
    let upstream = upstream.await;
    let config = r#"
        [api.job]
        url = "UPSTREAM/jobs"
        json = { kind = "sales" }

        [api.finished]
        url = "UPSTREAM/jobs/{{ api.job.id }}"
        repeat = { until = '.state == "done"', every = "50ms" }
        accept_if = ".total"
        jq = ".total"
    "#;
    let daemon = polling(&upstream, config).await;
    upstream.count_reaches(4).await;
    let status = daemon.status("finished").await;
    assert!(status["waiting_since"].is_string() && status["failures"] == 0, "{status}");
    assert_mentions(&daemon.project.run(&["status"]).await.success(), &["finished: waiting: `repeat.until`"]);

    is_done.store(true, Relaxed);
    daemon.value_becomes("finished", &json!(3)).await;
    assert!(!daemon.log().contains("failed"), "{}", daemon.log());
    let tried = daemon.stop().await.run(&["try", "finished"]).await;
    assert_mentions(&tried.stderr, &["`until` holds"]);
    assert_eq!(tried.success(), "3\n");
}

#[tokio::test]
async fn an_inactive_entry_is_ready_and_is_fetched_only_by_a_refresh() {
    let upstream = Upstream::counting().await;
    let [start, end] = [2, 3].map(|hours| (Utc::now() + TimeDelta::hours(hours)).format("%H:%M"));
    let config =
        format!("defaults = {{ active = '{start}-{end}', timezone = 'UTC' }}\napi.a.url = 'UPSTREAM'");
    let daemon = polling(&upstream, &config).await;
    let refusal = daemon.read("a").await.expect(503);
    assert!(refusal.header("retry-after").unwrap().parse::<u32>().unwrap() > 3600);
    assert_mentions(
        &daemon.project.run(&["status"]).await.success(),
        &["resumes at", &format!("T{start}:00")],
    );
    assert_eq!(upstream.count(), 0);

    daemon.project.run(&["refresh", "a"]).await.success();
    assert_eq!(daemon.value("a").await, json!({ "n": 1 }));
}

fn with_quota(left: usize) -> Canned {
    let reply = Canned::json(1).header("x-ratelimit-limit", 100).header("x-ratelimit-reset", 3600);
    reply.header("x-ratelimit-remaining", left)
}

#[tokio::test]
async fn a_spent_quota_has_one_line_in_the_log_and_shows_in_the_metrics() {
    let upstream = Upstream::answering(|request| with_quota(3_usize.saturating_sub(request.number))).await;
    let config = "defaults.every = '50ms'\napi.a.url = 'UPSTREAM/a'\napi.b.url = 'UPSTREAM/b'";
    let daemon = polling(&upstream, config).await;
    until("it is paused", async || daemon.status("a").await["paused_until"].is_string()).await;
    assert_eq!(daemon.log().matches("`pace = true`").count(), 1, "{}", daemon.log());
    let host = upstream.url.trim_start_matches("http://");
    assert_mentions(
        &daemon.get("/metrics").await.text(),
        &[
            &format!("freshd_quota_remaining{{host=\"{host}\",quota=\"x-ratelimit-remaining\"}} 0"),
            "freshd_quota_reset_timestamp_seconds{",
            "freshd_entry_paused{entry=\"a\"} 1",
        ],
    );
}

#[tokio::test]
async fn the_status_shows_what_is_left_and_the_present_gap() {
    let upstream = Upstream::answering(|request| with_quota(48 - request.number)).await;
    let config = "host.'127.0.0.1'.pace = { reserve = '10%' }\napi.a = { url = 'UPSTREAM', every = '50ms' }";
    let daemon = polling(&upstream, config).await;
    until("it is slowed", async || daemon.status("a").await["pace"]["remaining"] == 46).await;
    let daemon = daemon.restart().await;
    let pace = daemon.status("a").await["pace"].take();
    assert_eq!((pace["gap_seconds"].as_f64().unwrap().round(), &pace["limit"]), (100.0, &json!(100)));
    assert_mentions(&daemon.project.run(&["status"]).await.success(), &["paced to a gap of 1m", "46 of 100"]);
    assert_eq!(upstream.count(), 2);
}

#[tokio::test]
async fn a_manual_list_gets_its_new_items_at_the_next_refresh() {
    let site =
        Site::with([("/list", "[1]"), ("/1", "1"), ("/2", "2")].map(|(path, it)| (path, Canned::json(it))))
            .await;
    let config = "defaults.min_gap = 0
        api.list.url = 'UPSTREAM/list'
        api.manual = { for_each = '{{ api.list }}', url = 'UPSTREAM/{{ item }}', mode = 'manual' }
        api.polled = { for_each = '{{ api.list }}', url = 'UPSTREAM/{{ item }}' }";
    let daemon = polling(&site.upstream, config).await;
    site.set("/list", Canned::json("[1,2]"));
    daemon.refresh("list").await.expect(200);
    daemon.value_becomes("polled", &json!([1, 2])).await;
    let status = daemon.status("manual").await;
    assert_eq!((daemon.value("manual").await, &status["next_refresh_at"]), (json!([1]), &json!(null)));
    daemon.refresh("manual").await.expect(200);
    assert_eq!(daemon.value("manual").await, json!([1, 2]));
}

#[tokio::test]
async fn check_names_each_mistake_and_its_remedy() {
    for (settings, words) in [
        ("active = '6-22'", ["\"6\" is not a time of day", "06:00-22:00"]),
        ("active = []", ["lists no hours", "MON-FRI"]),
        ("adaptive = true", ["does nothing without `every`", "add `every`"]),
        ("next_refresh = '.a +'", ["wrong `next_refresh`", "[api.a]"]),
        ("repeat = '.done'", ["expected a table", "repeat = {"]),
        ("repeat = { every = '1s' }", ["`until` is missing", "add until ="]),
        ("repeat = { until = '.', timeot = 5 }", ["unknown key", "did you mean `timeout`?"]),
        ("repeat.until = '.'\noauth2.client_id = 'c'", ["cannot have `repeat`", "remove"]),
        ("[api.b]\nvalue = 1\nnext_refresh = '5'", ["needs a request", "remove `next_refresh`"]),
        ("pace = true", ["unknown key `pace`", "[host."]),
        ("[host.a]\npace = '10%'", ["expected true or a table", "reserve ="]),
        ("[host.a]\npace.reserve = '100%'", ["under 100%", "\"10%\""]),
        ("[defaults]\nnext_refresh = '5'", ["unknown key", "[api.NAME]"]),
    ] {
        let output =
            Project::new(&format!("[api.a]\nurl = 'http://localhost/'\n{settings}")).run(&["check"]).await;
        assert_ne!(output.code, Some(0), "{settings}");
        assert_mentions(&output.stderr, &words);
    }
}
