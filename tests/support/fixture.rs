//! What released versions stored. Each format's folder in `tests/fixtures/` holds the same records.

use axum::Json;
use serde_json::json;

use super::{Daemon, Upstream, repository};

pub const KEY: &str = "encryption_key = 'the-key-of-the-fixtures'";

pub const FORMATS: [u32; 3] = [1, 2, 3];

pub fn read(format: u32, name: &str) -> Vec<u8> {
    std::fs::read(repository(&format!("tests/fixtures/format-{format}")).join(name)).unwrap()
}

/// A fixture's config with `store` as its `[store]`, and the proxy that gets its requests.
pub async fn config(format: u32, name: &str, store: &str) -> (String, Upstream) {
    let proxy = Upstream::answering(|_| Json(json!({ "access_token": "new-access-token" }))).await;
    let config = String::from_utf8(read(format, name)).unwrap().replace("PROXY", &proxy.url);
    (format!("{config}\n[store]\n{store}"), proxy)
}

/// For `users.toml`.
pub async fn assert_users_whole(daemon: &Daemon, proxy: &Upstream) {
    for key in ["middle", "last", "town/oslo"] {
        assert_eq!(daemon.value(key).await, format!("/{key}"));
    }
    assert_eq!(proxy.count(), 0);
}

/// For `apis.toml`.
pub async fn assert_whole(daemon: &Daemon, proxy: &Upstream) {
    assert_eq!(daemon.read("plain").await.expect(200).text(), r#"{"z":1.10,"a":"Zoë"}"#);
    assert_eq!(daemon.value("sliding").await, 7);
    assert!(daemon.status("sliding").await["expires_at"].is_string());
    for (key, value) in
        [("kept", json!("kept")), ("city/oslo", json!({ "name": "oslo" })), ("declared", json!("declared"))]
    {
        assert_eq!(daemon.value(key).await, value);
    }
    let picture = daemon.read("picture").await;
    assert_eq!(
        (picture.header("content-type"), &picture.body[..]),
        (Some("image/png"), &b"\x89\n\0\xff"[..])
    );
    assert_eq!(proxy.count(), 0);

    assert_eq!(daemon.value("token").await, "new-access-token");
    assert_eq!(proxy.requests()[0].form()["refresh_token"], "saved-refresh-token");
}
