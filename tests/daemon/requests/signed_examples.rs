//! The signed requests in `examples/`, against stand-ins that check them by each provider's rules.

use aws_lc_rs::digest::{SHA256, digest};
use aws_lc_rs::hmac;
use axum::response::IntoResponse;
use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::json;

use super::signatures::{mac, signs_its_query};
use crate::polling::site::Canned;
use crate::tokens::providers::example;

fn is_recent(millis: &str) -> bool {
    (0..60_000).contains(&(chrono::Utc::now().timestamp_millis() + 1000 - millis.parse::<i64>().unwrap()))
}

#[tokio::test]
async fn switchbot() {
    let (_cloud, project) = example("switchbot", |route, request| {
        assert_eq!(route, "GET api.switch-bot.com/v1.1/devices");
        let [token, time, nonce, sign] =
            ["authorization", "t", "nonce", "sign"].map(|name| request.header(name).unwrap());
        assert!(token == "switchbot_token" && is_recent(time));
        assert_eq!(sign, BASE64_STANDARD.encode(mac("switchbot_secret", &[token, time, nonce].concat())));
        Canned::json(json!({ "statusCode": 100, "body": { "deviceList": ["meter"] } })).into_response()
    })
    .await;
    assert_eq!(project.start().await.value("devices").await, json!(["meter"]));
}

#[tokio::test]
async fn binance() {
    let (_exchange, project) = example("binance", |route, request| {
        assert_eq!(route, "GET api.binance.com/api/v3/account");
        assert_eq!(request.header("x-mbx-apikey"), Some("binance_api_key"));
        assert!(signs_its_query(request, "binance_secret") && is_recent(&request.query()["timestamp"]));
        Canned::json(json!({ "balances": ["BTC"] })).into_response()
    })
    .await;
    assert_eq!(project.start().await.value("balances").await, json!(["BTC"]));
}

#[tokio::test]
async fn kraken() {
    const SECRET: &[u8] = b"\xff\x00 not text";
    let (_exchange, project) = example("kraken", |route, request| {
        assert_eq!(route, "POST api.kraken.com/0/private/Balance");
        let inner = digest(&SHA256, &[request.form()["nonce"].as_bytes(), &request.body].concat());
        let message = [request.path().as_bytes(), inner.as_ref()].concat();
        let signature = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA512, SECRET), &message);
        assert_eq!(request.header("api-sign").unwrap(), BASE64_STANDARD.encode(signature));
        Canned::json(json!({ "error": [], "result": { "XXBT": "0.1" } })).into_response()
    })
    .await;
    let daemon = project.env("KRAKEN_SECRET", &BASE64_STANDARD.encode(SECRET)).start().await;
    assert_eq!(daemon.value("balances").await, json!({ "XXBT": "0.1" }));
}

#[tokio::test]
async fn s3() {
    let (bucket, project) = example("s3", |_, request| {
        let authorization = request.header("authorization").unwrap();
        assert!(
            authorization.contains("Credential=aws_access_key_id/")
                && authorization.contains("/eu-west-1/s3/")
        );
        assert_eq!(request.header("x-amz-security-token"), Some("aws_session_token"));
        match request.header("if-none-match") {
            Some(_) => Canned::empty(304).into_response(),
            None => Canned::typed("binary/octet-stream", "[1]").header("etag", "\"a\"").into_response(),
        }
    })
    .await;
    let daemon = project.start().await;
    assert_eq!(daemon.value("flags").await, json!([1]));
    daemon.refresh("flags").await.expect(200);
    assert_eq!(bucket.requests()[1].header("if-none-match"), Some("\"a\""));
}

#[tokio::test]
async fn shelly() {
    let (_meter, project) = example("shelly", |_, request| {
        let challenge = r#"Digest qop="auth", realm="shellypro3em-01", nonce="60dc59c6", algorithm=SHA-256"#;
        let Some(answer) = request.header("authorization") else {
            return Canned::empty(401).header("www-authenticate", challenge).into_response();
        };
        let field =
            |name| answer.split(", ").find_map(|field| field.strip_prefix(name)).unwrap().trim_matches('"');
        let hash = |text: String| {
            digest(&SHA256, text.as_bytes())
                .as_ref()
                .iter()
                .map(|byte| format!("{byte:02x}"))
                .collect::<String>()
        };
        let (key, target) =
            (hash("admin:shellypro3em-01:shelly_password".into()), hash(format!("GET:{}", request.uri)));
        assert_eq!(
            field("response="),
            hash(format!("{key}:60dc59c6:{}:{}:auth:{target}", field("nc="), field("cnonce=")))
        );
        Canned::json(json!({ "id": 0, "total_act_power": 412.5 })).into_response()
    })
    .await;
    assert_eq!(project.start().await.value("watts").await, 412.5);
}
