use std::fmt::Write;

use axum::Json;
use http::Method;
use serde_json::json;

use super::DEMO;
use super::browser::{Browser, DOWN, ENTER, ESCAPE};
use crate::support::{Project, Upstream, fixture, until};

const MARKUP: &str = "<img src=x class=injected><b class=injected>bold</b>";

async fn polls_go_by(browser: &Browser, more: usize) {
    let polls = async || browser.requests().await.iter().filter(|url| url.ends_with("/v1/stats")).count();
    let target = polls().await + more;
    until("the page has polled again", async || polls().await >= target).await;
}

#[tokio::test]
#[ignore = "needs chromium and chromedriver"]
async fn the_demo_is_live_and_works_by_keyboard_and_on_a_phone() {
    let daemon = Project::empty().start_with(DEMO).await;
    let browser = Browser::at(&daemon.url).await;
    browser.shows("#rows", "orders").await;
    browser.press(&format!("{DOWN}{ENTER}")).await;
    browser.shows("#detail-key", "clock").await;
    until("the value shows", async || !browser.text("#value pre").await.is_empty()).await;
    let first = browser.text("#value pre").await;
    until("the value changes", async || browser.text("#value pre").await != first).await;
    browser.shows("#change-section", "$").await;

    browser.press(&format!("{ESCAPE}/orde")).await;
    until("one row is left", async || browser.count(".row").await == 1).await;
    browser.press(&format!("{DOWN}{ENTER}")).await;
    browser.shows("#uses", "token").await;

    let forwarded = daemon.anonymous(Method::GET, "/v1/forward/shop/orders").header("x-api-key", "demo-key");
    assert_eq!(forwarded.send().await.unwrap().status(), 200);
    browser.shows("#forwards tbody td", "1").await;

    let phone = json!({ "width": 360, "height": 740, "deviceScaleFactor": 1, "mobile": true });
    browser.devtools("Emulation.setDeviceMetricsOverride", phone).await;
    browser.click("#detail-close").await;
    assert_eq!(browser.evaluate("document.documentElement.scrollWidth").await, 360);
    let ink = "getComputedStyle(document.body).color";
    let before = browser.evaluate(ink).await;
    browser.click("#theme").await;
    assert_ne!(browser.evaluate(ink).await, before);

    assert_eq!(browser.complaints().await, [] as [serde_json::Value; 0]);
    assert!(browser.requests().await.iter().all(|url| url.starts_with(&daemon.url)));
    daemon.stop().await;
    browser.shows("#banner", "does not answer").await;
}

#[tokio::test]
#[ignore = "needs chromium and chromedriver"]
async fn upstream_text_stays_text_and_a_failure_shows_its_cause() {
    let reply = format!(r#"{{"id": 12345678901234567890, "{MARKUP}": "{MARKUP}", "text": "{MARKUP}"}}"#);
    let upstream = Upstream::answering(move |_| reply.clone()).await;
    let url = &upstream.url;
    let config = format!("[api.page]\nurl = '{url}'\n[api.broken]\nurl = '{url}'\njq = 'error(.text)'");
    let daemon = Project::new(&config).start().await;
    daemon
        .send(Method::PUT, "/v1/values/%3Cb%20class=injected%3E%23%25", &json!("odd key"))
        .await
        .expect(201);

    let browser = Browser::at(&format!("{}/#page", daemon.url)).await;
    browser.shows("#value", &format!(r#""{MARKUP}": "{MARKUP}""#)).await;
    browser.shows("#value", "12345678901234567890").await;
    browser.shows("#headline", "1 entry is failing").await;
    browser.shows("[data-key=broken] .cause", MARKUP).await;
    browser.click("[data-key=broken] a").await;
    browser.shows("#detail-problems", MARKUP).await;
    browser.click("[data-key*=injected] a").await;
    browser.shows("#value", "odd key").await;
    assert_eq!(browser.count(".injected").await, 0);

    browser.click("#filters [value=failing]").await;
    until("only the failing entry is left", async || browser.count(".row").await == 1).await;
    browser.shows("#rows", "broken").await;
}

#[tokio::test]
#[ignore = "needs chromium and chromedriver"]
async fn looking_costs_one_read_and_acting_needs_a_key() {
    let upstream = Upstream::counting().await;
    let url = &upstream.url;
    let config = format!("[api.a]\nurl = '{url}'\nmin_gap = 0\n[api.lazy]\nurl = '{url}'\nmode = 'on_read'");
    let daemon = Project::new(&config).start().await;
    let browser = Browser::at(&format!("{}/#lazy", daemon.url)).await;
    browser.shows("#value", "no value").await;
    browser.click("[data-key=a] a").await;
    browser.shows("#value", r#""n": 1"#).await;
    polls_go_by(&browser, 2).await;
    assert_eq!(upstream.count(), 1);
    let reads = browser.requests().await.into_iter().filter(|url| url.contains("/v1/values"));
    assert_eq!(reads.count(), 1);

    browser.click("#detail-refresh").await;
    browser.shows("#key-dialog", "needs a key").await;
    browser.press(&format!("{}{ENTER}", daemon.admin_key)).await;
    browser.shows("#value", r#""n": 2"#).await;
    assert_eq!(browser.text("#changes").await.split_whitespace().collect::<Vec<_>>(), ["$.n", "1", "2"]);
}

#[tokio::test]
#[ignore = "needs chromium and chromedriver"]
async fn a_locked_daemon_asks_for_a_key_and_still_shows_no_secret() {
    let upstream = Upstream::answering(|_| Json("hunter2")).await;
    let config =
        format!("[server]\nrequire_key = true\n[api.token]\nurl = '{}'\nsecret = true", upstream.url);
    let daemon = Project::new(&config).start().await;
    daemon.ready().await;
    let browser = Browser::at(&format!("{}/#token", daemon.url)).await;
    browser.shows("#key-dialog", "without a key").await;
    browser.press(&format!("wrong{ENTER}")).await;
    browser.shows("#key-dialog", "did not accept").await;
    browser.press(&format!("{}{ENTER}", daemon.admin_key)).await;
    browser.shows("#value", "secret").await;
    polls_go_by(&browser, 2).await;

    assert!(!browser.requests().await.iter().any(|url| url.contains("/v1/values")));
    let kept = browser.evaluate("document.documentElement.outerHTML + JSON.stringify(localStorage)").await;
    assert!(!kept.to_string().contains("hunter2") && !kept.to_string().contains(&daemon.admin_key));
    browser.visit(&daemon.url).await;
    browser.shows("#rows", "token").await;
    browser.click("#key").await;
    browser.shows("#key-dialog", "without a key").await;
    assert_eq!(browser.count(".row").await, 0);
}

#[tokio::test]
#[ignore = "needs chromium and chromedriver"]
async fn a_hundred_thousand_entries_stay_paged() {
    let upstream = Upstream::counting().await;
    let mut config = String::from("[defaults]\nmode = 'on_read'\n");
    for number in 0..100_000 {
        writeln!(config, "[api.e{number:05}]\nurl = '{}'", upstream.url).unwrap();
    }
    let daemon = Project::new(&config).start().await;
    let browser = Browser::at(&daemon.url).await;
    browser.shows("#filters", "100,000").await;
    assert_eq!(browser.count(".row").await, 50);
    browser.click("#next").await;
    browser.shows(".row", "e00050").await;
    assert_eq!(browser.count(".row").await, 50);
    browser.click("#previous").await;
    browser.shows(".row", "e00000").await;
    browser.press("/99999").await;
    browser.shows(".row", "e99999").await;

    let largest = "Math.max(...performance.getEntriesByType('resource').map(entry => entry.decodedBodySize))";
    assert!(browser.evaluate(largest).await.as_u64().unwrap() < 100_000);
    assert_eq!(upstream.count(), 0);
}

#[tokio::test]
#[ignore = "needs chromium and chromedriver"]
async fn the_details_draw_what_adaptive_has_learnt() {
    let (config, _proxy) = fixture::config(3, "pacing.toml", "").await;
    let project = Project::new(&config);
    project.write(".freshd/state.db", fixture::read(3, "pacing.db"));
    let daemon = project.start().await;
    let browser = Browser::at(&format!("{}/#learnt", daemon.url)).await;
    browser.shows("#busiest", "most at").await;
    assert_eq!([browser.count("#hours i").await, browser.count("#hours .busy").await], [48, 3]);
    assert_eq!(browser.complaints().await, [] as [serde_json::Value; 0]);
}
