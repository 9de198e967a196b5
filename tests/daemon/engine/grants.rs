//! What follows an `invalid_grant`.

use axum::Json;
use http::{Method, StatusCode};
use serde_json::{Value, json};

use super::reload;
use crate::support::{Project, Recorded, Upstream, until};

fn verdict(is_granted: bool, request: &Recorded) -> (StatusCode, Json<Value>) {
    let refresh_token = request.form().contains_key("refresh_token").then_some("next");
    match is_granted {
        true => (StatusCode::OK, Json(json!({ "access_token": "granted", "refresh_token": refresh_token }))),
        false => (StatusCode::BAD_REQUEST, Json(json!({ "error": "invalid_grant" }))),
    }
}

#[tokio::test]
async fn a_signed_grant_is_tried_again_by_itself() {
    let issuer = Upstream::answering(|request| verdict(request.number > 2, request)).await;
    let keys = "oauth2.grant = 'jwt_bearer'\njwt = { key = 'a-secret-that-is-long-enough-to-sign', algorithm = 'HS256' }";
    let daemon = Project::new(&format!("[api.token]\nurl = '{}'\n{keys}", issuer.url)).start().await;
    let error = daemon.failure("token").await;
    assert!(error["kind"] == "oauth" && error["message"].as_str().unwrap().contains("clock"), "{error}");
    issuer.count_reaches(3).await;
    daemon.value_becomes("token", &json!("granted")).await;
}

#[tokio::test]
async fn a_refused_password_is_not_repeated_soon_and_a_corrected_one_is_tried_at_once() {
    let issuer = Upstream::answering(|request| verdict(request.form()["password"] == "right", request)).await;
    let oauth2 =
        "{ grant = 'password', client_id = 'c', username = 'u', password = '{{ file(\"password\") }}' }";
    let config = format!("[api.token]\nurl = '{}'\nevery = '100ms'\noauth2 = {oauth2}", issuer.url);
    let project = Project::new(&config);
    project.write("password", "wrong");
    let daemon = project.start().await;
    assert!(daemon.failure("token").await["message"].as_str().unwrap().contains("oauth2.password"));
    reload(&daemon, &config).await;
    let daemon = daemon.restart().await;
    daemon.read("token").await.expect(503);
    let status = daemon.status("token").await;
    let time = |time: &Value| time.as_str().unwrap().parse::<chrono::DateTime<chrono::Utc>>().unwrap();
    assert_eq!((time(&status["next_refresh_at"]) - time(&status["last_error"]["at"])).num_minutes(), 15);

    for (password, asked) in [("still wrong", 2), ("right", 3)] {
        project.write("password", password);
        issuer.count_reaches(asked).await;
        assert_eq!(issuer.requests()[asked - 1].form()["password"], password);
    }
    daemon.value_becomes("token", &json!("granted")).await;
}

#[tokio::test]
async fn a_refused_refresh_token_is_kept_and_sent_again_only_by_force() {
    let issuer = Upstream::answering(|request| verdict(request.number != 2, request)).await;
    let oauth2 = "{ grant = 'refresh_token', client_id = 'c', refresh_token = 'first' }";
    let daemon =
        Project::new(&format!("[api.token]\nurl = '{}'\nmin_gap = 0\noauth2 = {oauth2}", issuer.url))
            .start()
            .await;
    daemon.value("token").await;
    assert!(daemon.refresh("token").await.text().contains("--force"));
    let daemon = daemon.restart().await;
    assert_ne!(daemon.refresh("token").await.status, 200);
    assert_eq!((daemon.status("token").await["state"].clone(), issuer.count()), (json!("needs_login"), 2));

    daemon.call(Method::POST, "/v1/refresh/token?force=true").await.expect(200);
    assert_eq!(issuer.requests()[2].form()["refresh_token"], "next");
    until("it is renewed as usual", async || daemon.refresh("token").await.status == 200).await;
}
