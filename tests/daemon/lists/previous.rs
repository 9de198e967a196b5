//! `previous`: a request that depends on the entry's last value.

use http::Method;
use serde_json::json;

use super::{asked, complaint};
use crate::polling::site::{Canned, assert_mentions, polling};
use crate::support::Upstream;

#[tokio::test]
async fn previous_is_none_at_first_and_survives_a_restart() {
    let upstream = Upstream::counting().await;
    let config = r#"
        [api.a]
        url = "UPSTREAM"
        query = { since = "{{ previous.n if previous else 0 }}", also = "{{ previous.n | default('none') }}" }
        min_gap = 0
    "#;
    let daemon = polling(&upstream, config).await;
    daemon.refresh("a").await.expect(200);
    let daemon = daemon.restart().await;
    daemon.refresh("a").await.expect(200);
    daemon.call(Method::DELETE, "/v1/values/a").await;
    daemon.value_becomes("a", &json!({ "n": 4 })).await;
    assert_eq!(
        asked(&upstream),
        ["/?since=0&also=none", "/?since=1&also=1", "/?since=2&also=2", "/?since=0&also=none"]
    );
}

#[tokio::test]
async fn previous_cannot_lead_to_another_origin() {
    let other = Upstream::counting().await;
    let link = other.url.clone();
    let upstream = Upstream::answering(move |_| Canned::json(json!({ "link": link }))).await;
    let config =
        "[api.a]\nurl = \"{{ previous.link if previous else 'UPSTREAM' }}\"\nbearer = 'key'\nmin_gap = 0";
    let daemon = polling(&upstream, config).await;
    daemon.refresh("a").await;
    assert_mentions(&complaint(&daemon, "a").await, &["another origin"]);
    assert_eq!(other.count(), 0);
}
