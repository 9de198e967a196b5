//! Entries with `value`.

use http::Method;
use serde_json::json;

use super::{TOKEN, with_short_tokens};
use crate::polling::site::{Canned, Site, polling};
use crate::support::{Upstream, eventually, until};

#[tokio::test]
async fn a_value_is_typed_processed_written_and_follows_its_inputs() {
    let upstream = Upstream::counting().await;
    let config = r#"
        [api.a]
        url = "UPSTREAM"
        min_gap = 0
        [api.b]
        value = { whole = "{{ api.a }}", text = "n={{ api.a.n }}", fixed = [1, true] }
        [api.c]
        value = "{{ api.b }}"
        jsonpath = "$.whole"
        jq = ".n * 10"
        write_to = "c.txt"
    "#;
    let daemon = polling(&upstream, config).await;
    assert_eq!(daemon.value("b").await, json!({ "whole": { "n": 1 }, "text": "n=1", "fixed": [1, true] }));
    daemon.refresh("a").await.expect(200);
    daemon.value_becomes("c", &json!(20)).await;
    let file = daemon.project.path("c.txt");
    until("the file follows", async || std::fs::read_to_string(&file).is_ok_and(|text| text == "20")).await;

    let daemon = daemon.restart().await;
    assert_eq!(daemon.value("c").await, json!(20));
    assert_eq!(daemon.read("c?max_age=0").await.expect(200).json(), json!(30));
}

#[tokio::test]
async fn it_expires_with_its_first_input_and_is_stale_when_one_is() {
    let site = Site::with(["/short", "/long", "/endless"].map(|path| (path, Canned::json("1")))).await;
    let config = "
        defaults = { min_gap = 0, mode = 'manual' }
        [api]
        short = { url = 'UPSTREAM/short', ttl = '1h' }
        long = { url = 'UPSTREAM/long', ttl = '2h' }
        endless = { url = 'UPSTREAM/endless' }
        all = { value = ['{{ api.long }}', '{{ api.short }}', '{{ api.endless }}'] }
        above = { value = '{{ api.all }}' }
    ";
    let daemon = polling(&site.upstream, config).await;
    for _ in 0..2 {
        assert_eq!(daemon.status("above").await["expires_at"], daemon.status("short").await["expires_at"]);
        daemon.refresh("short").await.expect(200);
    }
    for (reply, state) in [(Canned::empty(404), "stale"), (Canned::json("1"), "fresh")] {
        site.set("/endless", reply);
        daemon.refresh("endless").await;
        assert_eq!(daemon.status("above").await["state"], state);
    }
    site.set("/short", Canned::empty(404));
    daemon.call(Method::DELETE, "/v1/values/short").await;
    assert_ne!(daemon.read("above").await.status, 200);
}

#[tokio::test]
async fn it_never_mixes_old_and_new_values_of_an_input() {
    let upstream = Upstream::answering(|request| match request.query().get("of") {
        Some(number) => Canned::json(number),
        None => Canned::json(request.number),
    })
    .await;
    let config = "
        defaults.min_gap = 0
        [api]
        a = { url = 'UPSTREAM' }
        slow = { value = '{{ api.a }}', jq = '.' }
        slower = { url = 'UPSTREAM?of={{ api.slow }}' }
        all = { value = ['{{ api.a }}', '{{ api.slow }}', '{{ api.slower }}'], jq = '$previous + [unique | length]' }
    ";
    let daemon = polling(&upstream, config).await;
    for changes in 1..=5 {
        daemon.refresh("a").await.expect(200);
        let history = eventually("it has followed", async || {
            daemon.value("all").await.as_array().filter(|history| history.len() > changes).cloned()
        });
        assert_eq!(history.await, vec![json!(1); changes + 1]);
    }
}

#[tokio::test]
async fn a_computed_credential_is_secret_and_is_renewed_through_its_token() {
    let upstream = with_short_tokens(1, |request| Canned::json(json!(request.header("authorization")))).await;
    let entries = "
        [api.header]
        value = 'Bearer {{ api.token }}'
        [api.copy]
        value = '{{ api.header }}'
        [api.length]
        value = '{{ api.token | length }}'
        secret = false
        [api.user]
        url = 'UPSTREAM'
        headers.Authorization = '{{ api.header }}'
        min_gap = 0
    ";
    let daemon = polling(&upstream, &format!("{TOKEN}{entries}")).await;
    assert_eq!(daemon.get("/v1/values/copy").await.status, 401);
    assert_eq!(daemon.get("/v1/values/length").await.expect(200).json(), json!(7));
    daemon.refresh("user").await.expect(200);
    assert_eq!(daemon.value("user").await, json!("Bearer token-2"));
    daemon.value_becomes("copy", &json!("Bearer token-2")).await;
}

#[tokio::test]
async fn reading_it_counts_as_reading_its_inputs() {
    let upstream = Upstream::counting().await;
    let config =
        "[api]\nlazy = { url = 'UPSTREAM', mode = 'on_read', every = '200ms' }\nn.value = '{{ api.lazy.n }}'";
    let daemon = polling(&upstream, config).await;
    until("reads refresh the input", async || daemon.value("n").await.as_u64() >= Some(3)).await;
}
