//! When the next refresh is: `every`, `jitter`, the window, `cron` and `min_gap`.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use chrono::Utc;

use super::site::{Canned, assert_mentions, gated, polling, project, seconds_between, settled, time};
use super::table::poll;
use crate::support::{Upstream, until};

#[tokio::test]
async fn the_next_refresh_is_the_earliest_rule() {
    let rows = [
        ("", 3240.0..=3960.0),
        ("every = '10m'\njitter = 0", 600.0..=600.0),
        ("every = '10m'", 540.0..=660.0),
        ("every = '10m'\njitter = '5s'", 595.0..=605.0),
        ("every = '1d'\njitter = 0", 86_400.0..=86_400.0),
        ("ttl = '1000s'", 500.0..=900.0),
        ("ttl = '1000s'\nrefresh_window = ['20%', '25%']", 200.0..=250.0),
        ("ttl = '1000s'\nevery = '100s'\njitter = 0", 100.0..=100.0),
        ("ttl = '1000s'\nevery = '1d'", 500.0..=900.0),
    ];
    let started = Utc::now();
    let (_site, daemon) = poll(rows.iter().map(|(settings, _)| (*settings, Canned::json(1)))).await;
    let ended = Utc::now();
    for (row, (settings, gap)) in rows.into_iter().enumerate() {
        let next = time(&daemon.status(&format!("row{row}")).await["next_refresh_at"]);
        let (most, least) = ((next - started).as_seconds_f64(), (next - ended).as_seconds_f64());
        assert!(most >= *gap.start() && least <= *gap.end(), "{settings}: in {least} to {most} s");
    }
}

#[tokio::test]
async fn each_entry_draws_its_own_point_in_the_window() {
    let (_site, daemon) = poll((0..20).map(|_| ("ttl = '100h'", Canned::json(1)))).await;
    let mut hours = HashSet::new();
    for row in 0..20 {
        let status = daemon.status(&format!("row{row}")).await;
        hours.insert(seconds_between(&status["fetched_at"], &status["next_refresh_at"]) as u32 / 3600);
    }
    assert!(hours.len() >= 5, "{hours:?}");
}

#[tokio::test]
async fn every_keeps_polling_and_never_early() {
    let upstream = Upstream::counting().await;
    let started = Instant::now();
    let daemon = polling(&upstream, "[api.a]\nurl = 'UPSTREAM'\nevery = '200ms'\njitter = 0").await;
    until("the fifth value is served", async || daemon.value("a").await["n"].as_u64() >= Some(5)).await;
    assert!(upstream.requests()[4].at - started >= Duration::from_millis(800));
}

#[tokio::test]
async fn cron_is_read_in_its_zone() {
    let rows = [
        ("cron = '30 4 * * *'\ntimezone = 'Asia/Tokyo'", "%T", "19:30:00"),
        ("cron = '15 30 4 * * *'\ntimezone = 'UTC'", "%T", "04:30:15"),
        ("cron = '30 4 * * *'", "%T", "23:00:00"),
        ("cron = '0 9 * * 1'\ntimezone = 'UTC'", "%a %T", "Mon 09:00:00"),
        ("cron = '0 9 * * 0'\ntimezone = 'UTC'", "%a %T", "Sun 09:00:00"),
        ("cron = '0 9 * * FRI'\ntimezone = 'UTC'", "%a %T", "Fri 09:00:00"),
        // Without `every`, the window of a `ttl` does not come first.
        ("cron = '0 0 29 2 *'\ntimezone = 'UTC'\nttl = '10m'", "%m-%d %T", "02-29 00:00:00"),
    ];
    let upstream = Upstream::counting().await;
    let entry = |(row, (settings, _, _))| format!("[api.row{row}]\nurl = 'UPSTREAM'\n{settings}\n");
    let config: String = rows.into_iter().enumerate().map(entry).collect();
    let daemon = settled(&project(&upstream, &config).env("TZ", "Asia/Kolkata")).await;
    for (row, (settings, format, expected)) in rows.into_iter().enumerate() {
        let next = time(&daemon.status(&format!("row{row}")).await["next_refresh_at"]);
        assert_eq!(next.format(format).to_string(), expected, "{settings}");
    }
}

#[tokio::test]
async fn a_misplaced_name_in_a_default_cron_fails_check_and_the_entries_that_inherit_it() {
    let upstream = Upstream::counting().await;
    let config = "
        [defaults]
        cron = '0 0 * * jan'
        [api.bad]
        url = 'UPSTREAM/bad'
        [api.good]
        url = 'UPSTREAM/good'
        cron = '/1 * * * * *'
        min_gap = 0
    ";
    let project = project(&upstream, config);
    let checked = project.run(&["check"]).await;
    assert_eq!(checked.code, Some(2));
    assert_mentions(&checked.stderr, &["[api.bad]", "[defaults]", "out of place"]);
    let daemon = project.start().await;
    assert_mentions(&daemon.failure("bad").await["message"].to_string(), &["out of place"]);
    upstream.count_reaches(3).await;
    assert!(upstream.requests().iter().all(|request| request.uri.path() == "/good"));
}

#[tokio::test]
async fn a_cron_firing_counts_once_and_is_never_early() {
    let upstream = Upstream::counting().await;
    let config = "[api.a]\nurl = 'UPSTREAM?at={{ now | unix }}'\ncron = '* * * * * *'\nmin_gap = 0";
    let _daemon = polling(&upstream, config).await;
    upstream.count_reaches(4).await;
    let seconds: Vec<_> =
        upstream.requests()[1..].iter().map(|request| request.query()["at"].clone()).collect();
    assert!(seconds.is_sorted_by(|earlier, later| earlier < later), "{seconds:?}");
}

#[tokio::test]
async fn a_caller_waits_out_min_gap_or_is_told_to_come_back() {
    let upstream = Upstream::counting().await;
    let config = "
        [api.short]
        url = 'UPSTREAM/short'
        min_gap = '700ms'
        [api.long]
        url = 'UPSTREAM/long'
        min_gap = '10m'
    ";
    let started = Instant::now();
    let daemon = polling(&upstream, config).await;
    daemon.refresh("short").await.expect(200);
    assert!(upstream.requests_to("/short")[1].at - started >= Duration::from_millis(700));

    let refused = daemon.refresh("long").await.expect(503);
    assert!((500..=600).contains(&refused.header("retry-after").unwrap().parse::<u32>().unwrap()));
    assert_eq!(upstream.requests_to("/long").len(), 1);
}

#[tokio::test]
async fn a_hung_entry_has_one_fetch_in_flight_and_holds_up_no_other() {
    let (upstream, _gate) = gated().await;
    let config = "
        [defaults]
        every = '50ms'
        timeout = '5m'
        [api.hung]
        url = 'UPSTREAM/held'
        [api.lively]
        url = 'UPSTREAM/lively'
    ";
    let daemon = project(&upstream, config).start().await;
    upstream.count_reaches(12).await;
    assert_eq!(upstream.requests_to("/held").len(), 1);
    let status = daemon.status("hung").await;
    assert!(status["state"] == "pending" && status["refreshing"] == true, "{status}");
}

#[tokio::test]
async fn defaults_apply_where_an_entry_is_silent_but_not_to_one_with_expires() {
    let upstream = Upstream::answering(|_| Canned::json(100_000)).await;
    let config = "
        [defaults]
        every = '1000s'
        [api.silent]
        url = 'UPSTREAM'
        [api.own]
        url = 'UPSTREAM'
        every = '5000s'
        [api.expiring]
        url = 'UPSTREAM'
        expires = { in = '$' }
    ";
    let daemon = polling(&upstream, config).await;
    for (key, range) in [("silent", 800.0..1200.0), ("own", 4400.0..5600.0), ("expiring", 49e3..91e3)] {
        let status = daemon.status(key).await;
        assert!(
            range.contains(&seconds_between(&status["fetched_at"], &status["next_refresh_at"])),
            "{status}"
        );
    }
}
