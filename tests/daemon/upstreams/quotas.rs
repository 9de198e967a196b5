//! A pause covers the entries that share a quota, as far as replies show it.

use reqwest::Method;

use crate::polling::site::{Canned, Site, polling};
use crate::support::Daemon;

const CONFIG: &str = "
    defaults = { min_gap = 0 }
    [api]
    asker = { url = 'UPSTREAM/2/users/1' }
    same = { url = 'UPSTREAM/2/users/2' }
    other = { url = 'UPSTREAM/2/search' }
    member = { url = 'UPSTREAM/2/users/{{ args.name }}', args = ['name'] }
    unfetched = { url = 'UPSTREAM/2/news', mode = 'on_read' }
";
const PATHS: [(&str, &str); 4] = [
    ("same", "/2/users/2"),
    ("other", "/2/search"),
    ("member/ann", "/2/users/ann"),
    ("unfetched", "/2/news"),
];

/// A reply with the headers in `head`, in which `LEFT` stands for the requests that are left.
fn reply(head: &'static str, left: u32) -> Canned {
    let headers = head.lines().filter_map(|line| line.split_once(": "));
    headers.fold(Canned::json(1), |reply, (name, value)| {
        reply.header(name, value.replace("LEFT", &left.to_string()))
    })
}

/// A daemon whose `asker` has just been answered with `last`.
async fn after(last: Canned, users: &'static str, search: &'static str) -> (Site, Daemon) {
    let site = Site::with(PATHS.map(|(_, path)| (path, reply(users, 5)))).await;
    site.set("/2/users/1", reply(users, 5));
    site.set("/2/search", reply(search, 5));
    let daemon = polling(&site.upstream, CONFIG).await;
    site.set("/2/users/1", last);
    daemon.refresh("asker").await;
    assert!(daemon.status("asker").await["paused_until"].is_string());
    (site, daemon)
}

/// The entries for which a read and a refresh send nothing.
async fn held(site: &Site, daemon: &Daemon) -> Vec<&'static str> {
    let mut held = Vec::new();
    for (key, path) in PATHS {
        let before = site.upstream.requests_to(path).len();
        daemon.read(key).await;
        daemon.refresh(key).await;
        if site.upstream.requests_to(path).len() == before {
            assert!(daemon.status(key).await["paused_until"].is_string(), "{key}");
            held.push(key);
        }
    }
    held
}

const CORE: &str = "x-ratelimit-resource: core\nx-ratelimit-remaining: LEFT\nx-ratelimit-reset: 900";
const SEARCH: &str = "x-ratelimit-resource: search\nx-ratelimit-remaining: LEFT\nx-ratelimit-reset: 900";

#[tokio::test]
async fn a_spent_quota_holds_only_those_that_count_against_it() {
    let per_endpoint = "x-rate-limit-limit: 15\nx-rate-limit-remaining: LEFT\nx-rate-limit-reset: 900";
    let daily = "x-rate-limit-remaining: 9\nx-rate-limit-reset: 9\n\
        x-user-limit-24hour-remaining: LEFT\nx-user-limit-24hour-reset: 80000";
    let of_60 = "x-ratelimit-limit: 60\nx-ratelimit-remaining: LEFT\nx-ratelimit-reset: 900";
    let of_10 = "x-ratelimit-limit: 10\nx-ratelimit-remaining: LEFT\nx-ratelimit-reset: 900";
    let unsized_ = "x-ratelimit-remaining-requests: LEFT\nx-ratelimit-reset-requests: 6m0s";
    let own_policy = "ratelimit: \"all\";r=9;t=9\nratelimit: \"users\";r=LEFT;t=900";
    let shared_policy = "ratelimit: \"users\";r=9;t=9\nratelimit: \"all\";r=LEFT;t=900";
    let search_policies = "ratelimit: \"search\";r=9;t=9, \"all\";r=9;t=9";
    let rows: [(_, _, &[_]); _] = [
        (CORE, SEARCH, &["same", "member/ann"]),
        (CORE, CORE, &["same", "other", "member/ann"]),
        (per_endpoint, per_endpoint, &["same", "member/ann"]),
        (daily, daily, &["same", "member/ann"]),
        (of_60, of_10, &["same", "member/ann", "unfetched"]),
        (of_60, "", &["same", "other", "member/ann", "unfetched"]),
        (unsized_, unsized_, &["same", "other", "member/ann", "unfetched"]),
        (own_policy, search_policies, &["same", "member/ann"]),
        (shared_policy, search_policies, &["same", "other", "member/ann"]),
    ];
    for (users, search, expected) in rows {
        let (site, daemon) = after(reply(users, 0), users, search).await;
        assert_eq!(held(&site, &daemon).await, expected, "{users}");
    }
}

#[tokio::test]
async fn a_refusal_is_about_the_quota_that_it_shows_spent_or_else_about_all() {
    let refusal = |left| reply(CORE, left).status(403).header("retry-after", 900);
    for (last, count) in
        [(refusal(0), 2), (refusal(5), 4), (refusal(0).header("x-ratelimit-global", true), 4)]
    {
        let (site, daemon) = after(last, CORE, SEARCH).await;
        assert_eq!(held(&site, &daemon).await.len(), count);
    }
}

#[tokio::test]
async fn a_quotas_pause_survives_a_restart_until_it_is_forced() {
    let (site, daemon) = after(reply(CORE, 0), CORE, SEARCH).await;
    let daemon = daemon.restart().await;
    daemon.refresh("same").await.expect(503);
    daemon.refresh("other").await.expect(200);
    site.set("/2/users/1", reply(CORE, 5));
    daemon.call(Method::POST, "/v1/refresh/asker?force").await.expect(200);
    daemon.refresh("same").await.expect(200);
}

#[tokio::test]
async fn the_last_request_of_a_quota_may_redirect_to_another_host() {
    let files = Site::with([("/", Canned::json(7))]).await;
    let moved = reply(CORE, 0).status(302).header("location", &files.upstream.url);
    let site = Site::with([("/", moved)]).await;
    let daemon = polling(&site.upstream, "[api.a]\nurl = 'UPSTREAM'\nmin_gap = 0").await;
    assert_eq!(daemon.value("a").await, 7);
    daemon.refresh("a").await.expect(503);
}
