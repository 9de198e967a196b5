//! `repeat`, a 202, and replies whose value has already ended.

use serde_json::json as object;

use super::{EPOCH, HOUR, Request, Response, Scene, json};
use crate::common::failure::FailureKind;
use crate::engine::EntryState;

const REPORTS: &str = r#"
    host.reports.concurrency = 1
    defaults.jitter = 0

    [api.job]
    url = "http://reports/jobs"
    json = { kind = "sales" }
    every = "1h"

    [api.finished]
    url = "http://reports/job/{{ api.job.id }}"
    repeat = { until = '.state == "done"', every = "5s", timeout = "20m" }
    accept_if = '.total'
    every = "1d"

    [api.user]
    url = "http://reports/use/{{ api.finished.total }}"
    every = "1d"
"#;

/// Each hour's job takes 98 seconds.
fn reports(request: &Request) -> Response {
    let (id, age) = (request.at as u64 / HOUR, request.at as u64 % HOUR);
    match &*request.path {
        "/jobs" => json(object!({ "id": id })),
        _ if age < 98 => json(object!({ "state": "running" })),
        _ => json(object!({ "state": "done", "total": 10 + id })),
    }
}

#[tokio::test(start_paused = true)]
async fn a_report_is_waited_for_and_its_users_are_not_disturbed() {
    for daemons in [1, 3] {
        let mut scene = Scene::start(daemons, 0, REPORTS, reports).await;
        scene.until(2).await;
        assert!(scene.daemons.iter().all(|(engine, _)| engine.is_ready()));
        scene.until(50).await;
        assert_eq!(["finished", "user"].map(|key| scene.status(key).failures), [0, 0]);
        scene.until(HOUR + 52).await;
        scene.restart().await;
        let status = scene.status("finished");
        assert_eq!((status.state, status.failures), (EntryState::Fresh, 0));
        assert!(status.waiting_since.is_some() && status.notes.concat().contains("waiting"), "{status:?}");
        assert_eq!(scene.read("finished").await.unwrap()["total"], 10);

        scene.until(HOUR + 200).await;
        assert_eq!(scene.read("finished").await.unwrap()["total"], 11);
        assert_eq!(scene.status("finished").waiting_since, None);
        assert_eq!([scene.times("/job/0").len(), scene.times("/job/1").len()], [21, 21]);
        let uses: Vec<_> =
            scene.requests("/use").into_iter().map(|it| (it.path, it.at as u64 % HOUR / 10)).collect();
        assert_eq!(uses, [("/use/10".into(), 10), ("/use/11".into(), 10)]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_repeat_obeys_retry_after_and_fails_at_its_timeout() {
    let config = "[api.a]\nurl = 'http://a/'\nrepeat = { until = '.', timeout = 42 }";
    let scene = Scene::lone(config, |request| match request.at as u64 {
        0 => json(false).header("retry-after", 30),
        _ => json(false),
    });
    let scene = scene.await;
    scene.until(10).await;
    scene.engine().refresh("a", false).await.unwrap_err();
    scene.until(50).await;
    assert_eq!(scene.times("/"), [0, 30, 35, 40, 42]);
    let error = scene.status("a").last_error.unwrap();
    assert!(error.kind == FailureKind::Timeout && error.message.unwrap().contains("`repeat.timeout`"));
}

#[tokio::test(start_paused = true)]
async fn readers_of_an_on_read_entry_share_one_repeat_that_goes_on_without_them() {
    let config = "[api.a]\nurl = 'http://a/'\nmode = 'on_read'\nrepeat = { until = '$status == 200' }";
    let scene =
        Scene::lone(config, |request| json(1).status(if request.at < 58.0 { 404 } else { 200 })).await;
    let (first, second) = tokio::join!(scene.read("a"), scene.read("a"));
    assert!(first.unwrap_err().to_string().contains("waiting") && second.is_err());
    scene.until(52).await;
    assert_eq!((scene.read("a").await.unwrap(), scene.now()), (1.into(), 60));
    scene.until(2 * HOUR).await;
    assert_eq!(scene.times("/"), (0..=60).step_by(5).collect::<Vec<_>>());
}

#[tokio::test(start_paused = true)]
async fn a_refresh_of_a_manual_entry_is_seen_through_and_a_trial_waits_for_it() {
    let config = "[api.a]\nurl = 'http://a/'\nmode = 'manual'\nrepeat = { until = '. % 100 == 0' }";
    let scene = Scene::lone(config, |request| json(request.at as u64)).await;
    scene.until(10).await;
    scene.engine().refresh("a", false).await.unwrap_err();
    scene.until(110).await;
    assert_eq!(scene.read("a").await.unwrap(), 100);
    let (steps, result) = scene.engine().trial("a").await;
    assert!(result.is_ok() && steps.iter().any(|step| step.name == "repeat"));
    assert_eq!((scene.read("a").await.unwrap(), scene.times("/").len()), (200.into(), 39));
}

#[tokio::test(start_paused = true)]
async fn a_failure_in_between_is_counted_once_and_the_wait_goes_on() {
    let config = "[api.a]\nurl = 'http://a/'\nrepeat = { until = '.' }";
    let scene =
        Scene::lone(config, |it| json(it.at > 30.0).status(if it.at as u64 == 5 { 500 } else { 200 })).await;
    scene.until(25).await;
    let status = scene.status("a");
    assert_eq!((status.failures, status.waiting_since.unwrap().0.seconds() as u64), (1, EPOCH));
    scene.until(40).await;
    assert_eq!((scene.status("a").failures, scene.times("/").len()), (0, 8));
}

#[tokio::test(start_paused = true)]
async fn only_the_unfinished_items_of_a_list_are_asked_for_again() {
    let config =
        "[api.a]\nfor_each = [0, 12]\nurl = 'http://a/{{ item }}'\nrepeat = { until = '. >= $item' }";
    let scene = Scene::lone(config, |request| json(request.at as u64)).await;
    assert_eq!(scene.read("a").await.unwrap(), object!([0, 15]));
    assert_eq!((scene.times("/0"), scene.times("/12")), (vec![0], vec![0, 5, 10, 15]));
    assert_eq!(scene.status("a").failures, 0);
}

#[tokio::test(start_paused = true)]
async fn a_202_keeps_the_value_and_is_asked_again_soon() {
    for body in ["{}", r#"{"message":"computing"}"#] {
        let config = "[api.stats]\nurl = 'http://code/'\njq = '.total'\nevery = '1h'\njitter = 0";
        let mut scene = Scene::lone(config, move |request| match request.at as u64 {
            HOUR..3605 => json(body).status(202),
            second => json(object!({ "total": second })),
        })
        .await;
        scene.until(10).await;
        scene.restart().await;
        scene.until(HOUR + 4).await;
        assert_eq!((scene.read("stats").await.unwrap(), scene.status("stats").failures), (0.into(), 0));
        scene.until(HOUR + 60).await;
        assert_eq!(scene.times("/"), [0, HOUR, HOUR + 1, HOUR + 3, HOUR + 7]);
        assert_eq!(scene.read("stats").await.unwrap(), HOUR + 7);
    }
}

#[tokio::test(start_paused = true)]
async fn a_202_is_a_value_where_it_is_expected_and_a_failure_if_it_never_ends() {
    let config = "defaults.every = 10
        [api]
        listed = { url = 'http://a/turns', accept_status = [200, 202] }
        read = { url = 'http://a/turns', jq = 'if $status > 0 then . else null end' }
        posted = { url = 'http://a/turns', method = 'POST' }
        always = { url = 'http://a/always' }
        empty = { url = 'http://a/empty' }";
    let scene = Scene::lone(config, |request| match &*request.path {
        "/turns" if request.at < 1.0 => json(0),
        "/empty" => json("{}").status(202),
        _ => json(request.at as u64).status(202),
    });
    let scene = scene.await;
    scene.until(901).await;
    for key in ["listed", "read", "posted", "always"] {
        assert!(scene.read(key).await.unwrap().as_u64() > Some(880), "{key}");
    }
    let status = scene.status("empty");
    assert_eq!(status.state, EntryState::Pending);
    assert!(status.last_error.unwrap().message.unwrap().contains("list 202 in `accept_status`"));
}

#[tokio::test(start_paused = true)]
async fn an_expiry_that_stays_past_is_backed_off_from() {
    for status in [200, 500] {
        let config = "[api.a]\nurl = 'http://a/'\nexpires = { at = '$' }";
        let scene =
            Scene::lone(config, move |it| json(EPOCH + 60).status(if it.at < 60.0 { 200 } else { status }));
        let scene = scene.await;
        scene.until(HOUR).await;
        let gaps: Vec<_> = scene.gaps("/").into_iter().rev().take(10).collect();
        assert!(
            scene.times("/").len() < 30 && gaps.iter().all(|gap| (240.0..=300.0).contains(gap)),
            "{gaps:?}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn readers_wait_for_the_successor_of_a_token_that_is_handed_out_to_its_end() {
    let config = "[api.token]\nurl = 'http://issuer/'\noauth2 = { client_id = 'c', client_secret = 's' }";
    let scene = Scene::lone(config, |request| {
        let (number, age) = ((request.at / 20.7) as u64, request.at % 20.7);
        json(object!({ "access_token": format!("t{number}"), "expires_in": (20.7 - age) as u64 }))
    });
    let scene = scene.await;
    while scene.now() < 300 {
        scene.read("token").await.unwrap();
        assert_eq!(scene.status("token").failures, 0);
        scene.until(0).await;
    }
    let dead_replies = scene.requests("/").iter().filter(|request| request.at % 20.7 > 19.7).count();
    assert!(dead_replies >= 5, "{dead_replies}");
}

/// It has its data for the first 5 seconds, and is then busy for ever.
fn computing(request: &Request) -> Response {
    if request.at < 5.0 { json(r#"{"v":1}"#) } else { json(r#"{"message":"computing"}"#).status(202) }
}

#[tokio::test(start_paused = true)]
async fn a_200_is_remembered_through_edits_that_keep_the_url() {
    let config = "[api]
        plain = { url = 'http://a/plain', jq = '.v' }
        lazy = { url = 'http://a/lazy', jq = '.v', mode = 'on_read' }
        family = { url = 'http://a/{{ args.x }}', args = ['x'], jq = '.v' }
        moved = { url = 'http://a/.v' }";
    for by_reload in [false, true] {
        let mut scene = Scene::lone(config, computing).await;
        for key in ["plain", "lazy", "family/a", "moved"] {
            scene.read(key).await.unwrap();
        }
        scene.until(10).await;
        let edited = config.replace(".v", ".w");
        if by_reload {
            scene.reload(&edited).await
        } else {
            scene.restart_with(&edited).await
        }
        assert!(scene.read("family/a").await.unwrap_err().to_string().contains("202"));
        scene.restart().await;
        for key in ["plain", "lazy"] {
            assert!(scene.read(key).await.unwrap_err().to_string().contains("202"), "{key}");
        }
        assert_eq!(scene.read("moved").await.unwrap()["message"], "computing");
        scene.engine().stop().await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_new_member_knows_of_its_siblings_200() {
    let config = "[api.family]\nurl = 'http://a/{{ args.x }}'\nargs = ['x']\njq = '.v'";
    let mut scene = Scene::lone(config, computing).await;
    assert_eq!(scene.read("family/a").await.unwrap(), 1);
    scene.until(10).await;
    assert!(scene.read("family/b").await.unwrap_err().to_string().contains("202"));
    scene.restart().await;
    assert!(scene.read("family/c").await.unwrap_err().to_string().contains("202"));
}

#[tokio::test(start_paused = true)]
async fn a_longer_name_is_not_the_status_variable() {
    let config = "[api.a]\nurl = 'http://a/'\nevery = 10\njq = '.v as $statuses | $statuses'";
    let scene = Scene::lone(config, computing).await;
    scene.until(20).await;
    assert!(scene.status("a").waiting_since.is_some());
    assert_eq!(scene.read("a").await.unwrap(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_repeat_is_never_conditional() {
    let config = "[api.a]\nurl = 'http://a/'\nevery = 10\njitter = 0\nrepeat = { until = '.at > 0' }";
    let scene = Scene::lone(config, |_| json(r#"{"at":1}"#).header("etag", "a")).await;
    scene.until(25).await;
    assert_eq!(scene.times("/"), [0, 10, 20]);
    assert!(scene.requests("/").iter().all(|it| !it.headers.contains_key("if-none-match")));
}

#[tokio::test(start_paused = true)]
async fn a_retry_after_beyond_the_timeout_is_obeyed_and_does_not_put_off_the_failure() {
    for items in ["", "for_each = [1]"] {
        let config = format!(
            "[api.a]\nurl = 'http://a/'\nevery = '1d'\nrepeat = {{ until = '.', timeout = 3 }}\n{items}"
        );
        let mut scene = Scene::lone(&config, |it| json(it.at > 1.0).header("retry-after", HOUR)).await;
        let (_, result) = scene.engine().trial("a").await;
        assert!(result.is_err() && scene.now() == 3, "{}", scene.now());
        assert!(scene.status("a").last_error.unwrap().message.unwrap().contains("`repeat.timeout`"));
        scene.restart().await;
        scene.until(HOUR + 5).await;
        assert_eq!((scene.times("/"), scene.status("a").failures), (vec![0, HOUR], 0));
        scene.engine().stop().await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_202_that_passes_the_test_is_named_as_the_cause() {
    let config =
        "[api.a]\nurl = 'http://a/'\nevery = 10\njitter = 0\nrepeat = { until = 'true', timeout = 12 }";
    let scene = Scene::lone(config, computing).await;
    scene.until(23).await;
    assert!(scene.status("a").last_error.unwrap().message.unwrap().contains("list 202 in `accept_status`"));
}

#[tokio::test(start_paused = true)]
async fn the_timeout_starts_again_when_the_hours_reopen() {
    let config = "[api.a]\nurl = 'http://a/'\nactive = ['08:00-08:01', '09:00-09:01', '09:01-10:00']
        timezone = 'UTC'\nrepeat = { until = '.', timeout = 100 }";
    let scene = Scene::lone(config, |_| json(false)).await;
    scene.until(HOUR + 99).await;
    assert_eq!(scene.status("a").failures, 0);
    scene.until(HOUR + 101).await;
    assert_eq!(scene.status("a").failures, 1);
}
