//! `next_refresh`.

use serde_json::json as object;

use super::{EPOCH, HOUR, Request, Response, Scene, json};
use crate::config::Config;
use crate::policy::Moment;

const WASHER: &str = r#"
    [api.washer]
    url = "http://home/"
    every = "10m"
    jitter = 0
    next_refresh = 'if .state == "running" then "5s" else null end'
"#;

/// It runs for the first 12 seconds, and answers 304 while nothing changes.
fn washer(request: &Request) -> Response {
    let state = if request.at < 12.0 { "running" } else { "idle" };
    let is_known = request.headers.get("if-none-match").is_some_and(|known| known == state);
    let reply = if is_known { json("").status(304) } else { json(object!({ "state": state, "load": 3 })) };
    reply.header("etag", state)
}

#[tokio::test(start_paused = true)]
async fn a_device_is_polled_quickly_only_while_it_runs_also_through_304s() {
    for processor in ["", "jq = '.load'"] {
        let scene = Scene::lone(&[WASHER, processor].concat(), washer).await;
        scene.until(1300).await;
        assert_eq!(scene.times("/"), [0, 5, 10, 15, 615, 1215]);
        assert!(scene.requests("/")[1..].iter().all(|it| it.headers.contains_key("if-none-match")));
    }
}

#[tokio::test(start_paused = true)]
async fn the_headers_of_a_304_count_even_where_the_body_is_too_large_to_keep() {
    let config = "[api.events]\nurl = 'http://code/'\njitter = 0\njq = 'length'\n\
        next_refresh = '$headers[\"x-poll-interval\"]'";
    let scene = Scene::lone(config, |request| match request.headers.contains_key("if-none-match") {
        true => json("").status(304).header("x-poll-interval", 90),
        false => json(object!(vec![0; 20_000])).header("etag", "a").header("x-poll-interval", 60),
    });
    let scene = scene.await;
    scene.until(250).await;
    assert_eq!(scene.times("/"), [0, 60, 150, 240]);
}

#[tokio::test(start_paused = true)]
async fn a_large_body_that_the_program_needs_is_fetched_whole() {
    let config = "[api.a]\nurl = 'http://a/'\njitter = 0\njq = 'length'\nnext_refresh = '.[0]'";
    let scene = Scene::lone(config, |_| json(object!(vec![7; 20_000])).header("etag", "a")).await;
    scene.until(15).await;
    assert_eq!(scene.times("/"), [0, 7, 14]);
    assert!(scene.requests("/").iter().all(|it| !it.headers.contains_key("if-none-match")));
}

#[tokio::test(start_paused = true)]
async fn a_time_counts_by_the_upstreams_clock_across_restarts_and_a_fleet() {
    for daemons in [1, 3] {
        let config = "[api.meter]\nurl = 'http://solar/'\nevery = '1m'\njitter = 0\n\
            next_refresh = '.measured_at + 320'";
        let mut scene = Scene::start(daemons, 0, config, |request| {
            let their_now = EPOCH - 5 * HOUR + request.at as u64;
            let date =
                httpdate::fmt_http_date(std::time::UNIX_EPOCH + std::time::Duration::from_secs(their_now));
            json(object!({ "measured_at": their_now / 300 * 300 })).header("date", date)
        })
        .await;
        scene.until(100).await;
        scene.restart().await;
        scene.until(1000).await;
        assert_eq!(scene.times("/"), [0, 320, 620, 920]);
        assert_eq!(scene.status("meter").expires_at, None);
    }
}

#[tokio::test(start_paused = true)]
async fn a_past_time_keeps_the_value_and_doubles_the_gap_up_to_the_ordinary_one() {
    let config = "[api.a]\nurl = 'http://a/'\nevery = '20s'\njitter = 0\nnext_refresh = '.'";
    let scene = Scene::lone(config, |_| json(EPOCH - 60)).await;
    scene.until(75).await;
    assert_eq!(scene.times("/"), [0, 1, 3, 7, 15, 31, 51, 71]);
    assert_eq!((scene.read("a").await.unwrap(), scene.status("a").failures), ((EPOCH - 60).into(), 0));
}

#[tokio::test(start_paused = true)]
async fn a_failing_program_keeps_the_value_and_the_status_says_why() {
    for (program, words) in
        [(".a.b", "`next_refresh` failed"), (".a", "gave \"soon\", which is not a length")]
    {
        let config =
            format!("[api.a]\nurl = 'http://a/'\nevery = '20s'\njitter = 0\nnext_refresh = '{program}'");
        let scene = Scene::lone(&config, |_| json(r#"{"a":"soon"}"#)).await;
        scene.until(30).await;
        let status = scene.status("a");
        assert_eq!((scene.times("/"), status.failures), (vec![0, 20], 0));
        assert!(status.notes.concat().contains(words), "{:?}", status.notes);
    }
}

#[tokio::test(start_paused = true)]
async fn min_gap_and_an_earlier_window_win_and_an_edit_applies_at_once() {
    let config = "[api]
        quick = { url = 'http://a/quick', next_refresh = '2', min_gap = '30s', jitter = 0 }
        slow = { url = 'http://a/slow', next_refresh = '900', ttl = 80, refresh_window = ['50%', '50%'] }
        edited = { url = 'http://a/edited', next_refresh = '\"1d\"', every = 50, jitter = 0 }";
    let mut scene = Scene::lone(config, |_| json(1)).await;
    scene.until(70).await;
    scene.reload(&config.replace("\"1d\"", "5")).await;
    scene.until(81).await;
    assert_eq!(["/quick", "/slow"].map(|path| scene.times(path)), [[0, 30, 60], [0, 40, 80]]);
    assert_eq!(scene.times("/edited"), [0, 70, 75, 80]);
}

#[tokio::test(start_paused = true)]
async fn the_earliest_item_sets_the_time_for_its_list() {
    let config = "[api.a]\nfor_each = [40, 25]\nurl = 'http://a/{{ item }}'\nnext_refresh = '.'\njitter = 0";
    let scene = Scene::lone(config, |request| json(&request.path[1..])).await;
    scene.until(60).await;
    assert_eq!(scene.times("/40"), [0, 25, 50]);
}

#[tokio::test(start_paused = true)]
async fn an_item_that_gives_no_time_keeps_its_list_on_the_schedule() {
    let config = "[api.a]\nfor_each = [900, 0]\nurl = 'http://a/{{ item }}'\nevery = 25\njitter = 0\n\
        next_refresh = 'if . > 0 then . else null end'";
    let scene = Scene::lone(config, |request| json(&request.path[1..])).await;
    scene.until(60).await;
    assert_eq!(scene.times("/0"), [0, 25, 50]);
}

#[tokio::test(start_paused = true)]
async fn an_edited_program_gets_a_reply_at_once() {
    for (before, items) in [("\"1h\"", ""), ("null", ""), ("\"1h\"", "for_each = [1]")] {
        for by_reload in [true, false] {
            let config = |program| {
                format!("[api.a]\nurl = 'http://a/'\njitter = 0\nnext_refresh = '{program}'\n{items}")
            };
            let mut scene = Scene::lone(&config(before), |_| json(1)).await;
            scene.until(5).await;
            scene.restart().await;
            scene.until(10).await;
            if by_reload {
                scene.reload(&config("20")).await
            } else {
                scene.restart_with(&config("20")).await
            }
            scene.until(55).await;
            assert_eq!(scene.times("/"), [0, 10, 30, 50], "{before} {items} {by_reload}");
            scene.engine().stop().await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn no_output_means_null_and_several_are_a_mistake() {
    let config = "defaults = { every = 20, jitter = 0 }
        [api]
        none = { url = 'http://a/none', next_refresh = 'def busy: . > 1; select(busy) | 5 # a comment' }
        several = { url = 'http://a/several', next_refresh = '1, 2' }";
    let scene = Scene::lone(config, |_| json(1)).await;
    scene.until(30).await;
    assert_eq!([scene.times("/none"), scene.times("/several")], [[0, 20], [0, 20]]);
    assert_eq!(scene.status("none").notes.concat(), "");
    assert!(scene.status("several").notes.concat().contains("choose one"));
}

#[test]
fn a_bare_length_and_a_manual_entry_are_pointed_out() {
    let entry = "[api.a]\nurl = 'http://a/'\nnext_refresh = ";
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, format!("{entry}'5s'")).unwrap();
    let error = Config::load(&file).err().unwrap().to_string();
    assert!(error.contains(r#"write '"5s"'"#), "{error}");
    for (mode, is_warned) in [("manual", true), ("on_read", false)] {
        let warnings = super::config(&format!("{entry}'5'\nmode = '{mode}'")).warnings(Moment::default());
        assert_eq!(warnings.concat().contains("`next_refresh` has no effect"), is_warned);
    }
}
