//! Each file in `examples/`, run against a stand-in that holds its requests to the provider's rules.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use axum::response::{Html, IntoResponse, Redirect, Response};
use chrono::{TimeDelta, Utc};
use serde_json::json;

use super::browser_login::{approve, asked};
use super::issuer::answer;
use super::keys::Key;
use super::login_command::Login;
use super::{assert_lifetime, basic, fields, needs_login};
use crate::support::{Project, Recorded, Upstream, free_port, repository};

/// The example, with `https://HOST/PATH` turned into `/HOST/PATH` on the stand-in.
/// Each variable that it reads has its own name in lower case as its value.
pub async fn example(
    name: &str,
    provider: impl Fn(&str, &Recorded) -> Response + Send + Sync + 'static,
) -> (Upstream, Project) {
    let stand_in = Upstream::answering(move |request| {
        provider(&format!("{} {}", request.method, &request.path()[1..]), request)
    })
    .await;
    let text = std::fs::read_to_string(repository(&format!("examples/{name}.toml"))).unwrap();
    let text = text.replace("\nurl = \"http://", "\nurl = \"https://");
    let text = text.replace("url = \"https://", &format!("url = \"{}/", stand_in.url));
    let mut project = Project::new(&text.replace("localhost:7371", &format!("localhost:{}", free_port())));
    for variable in regex::Regex::new(r"env\.(\w+)").unwrap().captures_iter(&text) {
        project = project.env(&variable[1], &variable[1].to_lowercase());
    }
    // An address that the rewriting missed must still not leave the machine.
    let project = project.env("HTTPS_PROXY", &stand_in.url);
    (stand_in, project)
}

fn bearer(request: &Recorded) -> &str {
    request.header("authorization").unwrap().strip_prefix("Bearer ").unwrap()
}

#[tokio::test]
async fn github_app() {
    let (_github, project) = example("github-app", |route, request| {
        assert!(request.header("user-agent").is_some());
        assert_eq!(request.header("accept"), Some("application/vnd.github+json"));
        match route {
            "POST api.github.com/app/installations/github_installation_id/access_tokens" => {
                let (jwt, now) = (Key::rsa_pkcs1().verify("RS256", bearer(request)), Utc::now());
                assert_eq!(jwt.claims["iss"], "github_app_id");
                assert!(jwt.time("iat") < now.timestamp() && now.timestamp() < jwt.time("exp"));
                assert!(jwt.time("exp") - jwt.time("iat") < 600);
                let expires_at = (now + TimeDelta::hours(1)).format("%FT%TZ").to_string();
                answer(201, json!({ "token": "ghs_1", "expires_at": expires_at }))
            }
            "GET api.github.com/installation/repositories" if bearer(request) == "ghs_1" => {
                answer(200, json!({ "total_count": 1, "repositories": [{ "full_name": "shop/site" }] }))
            }
            _ => panic!("{request:?}"),
        }
    })
    .await;
    project.write("github-app.pem", Key::rsa_pkcs1().text);
    let daemon = project.start().await;
    assert_eq!(daemon.value("repositories").await, json!(["shop/site"]));
    assert_lifetime(&daemon.status("github_token").await, 3600.0);
}

#[tokio::test]
async fn google_service_account() {
    let (_google, project) = example("google-service-account", |route, request| match route {
        "POST oauth2.googleapis.com/token" => {
            let form = request.form();
            assert_eq!((form.len(), request.header("authorization")), (2, None));
            assert_eq!(form["grant_type"], "urn:ietf:params:oauth:grant-type:jwt-bearer");
            let jwt = Key::service_account().verify("RS256", &form["assertion"]);
            assert_eq!(jwt.header["kid"], "account-key-1");
            assert_eq!(jwt.claims["iss"], "poller@shop.iam.gserviceaccount.com");
            assert_eq!(jwt.claims["scope"], "https://www.googleapis.com/auth/devstorage.read_only");
            assert_eq!(
                jwt.claims["aud"],
                format!("http://{}{}", request.header("host").unwrap(), request.path())
            );
            assert!(jwt.time("exp") - jwt.time("iat") <= 3600);
            answer(200, json!({ "access_token": "ya29.1", "token_type": "Bearer", "expires_in": 3599 }))
        }
        "GET storage.googleapis.com/storage/v1/b" if bearer(request) == "ya29.1" => {
            assert_eq!(request.query()["project"], "google_project");
            answer(200, json!({ "items": [{ "name": "backups" }] }))
        }
        _ => panic!("{request:?}"),
    })
    .await;
    project.write("service-account.json", Key::service_account().text);
    assert_eq!(project.start().await.value("buckets").await, json!(["backups"]));
}

#[tokio::test]
async fn microsoft_entra() {
    let (_entra, project) = example("microsoft-entra", |route, request| {
        let form = |target| {
            let client = [("client_id", "entra_client_id"), ("client_secret", "entra_client_secret")];
            fields(&[("grant_type", "client_credentials"), client[0], client[1], target])
        };
        match route {
            "POST login.microsoftonline.com/entra_tenant_id/oauth2/v2.0/token" => {
                assert_eq!(request.form(), form(("scope", "https://graph.microsoft.com/.default")));
                answer(200, json!({ "token_type": "Bearer", "expires_in": 3599, "access_token": "v2" }))
            }
            "POST login.microsoftonline.com/entra_tenant_id/oauth2/token" => {
                assert_eq!(request.form(), form(("resource", "https://management.azure.com/")));
                answer(200, json!({ "token_type": "Bearer", "expires_in": "5399", "access_token": "v1" }))
            }
            "GET graph.microsoft.com/v1.0/groups" if bearer(request) == "v2" => {
                let next =
                    format!("http://{}{}?$skiptoken=2", request.header("host").unwrap(), request.path());
                match request.uri.query() {
                    None => {
                        answer(200, json!({ "value": [{ "displayName": "Sales" }], "@odata.nextLink": next }))
                    }
                    Some(_) => answer(200, json!({ "value": [{ "displayName": "Support" }] })),
                }
            }
            _ => panic!("{request:?}"),
        }
    })
    .await;
    let daemon = project.start().await;
    assert_eq!(daemon.value("groups").await, json!(["Sales", "Support"]));
    assert_eq!(daemon.value("azure_token").await, "v1");
    assert_lifetime(&daemon.status("azure_token").await, 5399.0);
}

#[tokio::test]
async fn salesforce() {
    let (_salesforce, project) = example("salesforce", |route, request| match route {
        "POST example.my.salesforce.com/services/oauth2/token" => {
            let client =
                [("client_id", "salesforce_client_id"), ("client_secret", "salesforce_client_secret")];
            assert_eq!(request.form(), fields(&[("grant_type", "client_credentials"), client[0], client[1]]));
            let instance = format!("http://{}/instance", request.header("host").unwrap());
            let token = format!("00D!{}", request.number);
            answer(
                200,
                json!({ "access_token": token, "instance_url": instance, "issued_at": "1700000000000" }),
            )
        }
        "GET instance/services/data/v60.0/query" if bearer(request) == "00D!1" => answer(
            401,
            json!([{ "message": "Session expired or invalid", "errorCode": "INVALID_SESSION_ID" }]),
        ),
        "GET instance/services/data/v60.0/query" if bearer(request) == "00D!3" => {
            assert!(request.query()["q"].starts_with("SELECT COUNT() FROM"));
            answer(200, json!({ "totalSize": 12, "done": true, "records": [] }))
        }
        _ => panic!("{request:?}"),
    })
    .await;
    let daemon = project.start().await;
    assert_eq!(daemon.value("open_cases").await, 12);
    assert_lifetime(&daemon.status("salesforce").await, 900.0);
}

#[tokio::test]
async fn strava() {
    let (_strava, project) = example("strava", |route, request| match route {
        "POST www.strava.com/oauth/token" => {
            let form = request.form();
            assert_eq!(
                [&form["client_id"], &form["client_secret"]],
                ["strava_client_id", "strava_client_secret"]
            );
            if form["grant_type"] == "refresh_token" {
                assert_eq!(form["refresh_token"], "r1");
                let fault =
                    json!({ "resource": "RefreshToken", "field": "refresh_token", "code": "invalid" });
                return answer(400, json!({ "message": "Bad Request", "errors": [fault] }));
            }
            assert_eq!([&form["grant_type"], &form["code"]], ["authorization_code", "the-code"]);
            let expires_at = Utc::now().timestamp() + 21600;
            answer(200, json!({ "access_token": "a1", "refresh_token": "r1", "expires_at": expires_at }))
        }
        "GET www.strava.com/api/v3/athlete/activities" if bearer(request) == "a1" => {
            answer(200, json!([{ "name": "Morning Run", "distance": 5500.0 }]))
        }
        _ => panic!("{request:?}"),
    })
    .await;
    let login = Login::start(&project, "strava_token").await;
    assert_eq!(login.url.path(), "/www.strava.com/oauth/authorize");
    assert_eq!(asked(&login)["scope"], "read,activity:read");
    approve(&login).await;
    login.end().await.success();

    let daemon = project.start().await;
    assert_eq!(daemon.value("activities").await, json!([{ "name": "Morning Run", "km": 5.5 }]));
    assert_lifetime(&daemon.status("strava_token").await, 21600.0);
    daemon.refresh("strava_token").await.expect(502);
    assert_eq!(daemon.status("strava_token").await["state"], "needs_login");
}

#[tokio::test]
async fn xero() {
    let (_xero, project) = example("xero", |route, request| match route {
        "POST identity.xero.com/connect/token" => {
            assert_eq!(request.header("authorization"), Some(&*basic("xero_client_id:xero_client_secret")));
            let form = request.form();
            match &*form["grant_type"] {
                "authorization_code" => assert!(form["redirect_uri"].starts_with("http://localhost:")),
                _ => assert_eq!([&form["grant_type"], &form["refresh_token"]], ["refresh_token", "r1"]),
            }
            let refresh_token = format!("r{}", request.number);
            answer(200, json!({ "access_token": "a", "refresh_token": refresh_token, "expires_in": 1800 }))
        }
        "GET api.xero.com/connections" if bearer(request) == "a" => {
            answer(200, json!([{ "tenantId": "t-1" }]))
        }
        "GET api.xero.com/api.xro/2.0/Accounts" if bearer(request) == "a" => {
            assert_eq!(request.header("xero-tenant-id"), Some("t-1"));
            assert_eq!(request.header("accept"), Some("application/json"));
            answer(200, json!({ "Accounts": [{ "Name": "Sales" }] }))
        }
        _ => panic!("{request:?}"),
    })
    .await;
    let login = Login::start(&project, "xero_token").await;
    assert_eq!(login.url.path(), "/login.xero.com/identity/connect/authorize");
    assert_eq!(asked(&login)["scope"], "offline_access accounting.settings.read");
    approve(&login).await;
    login.end().await.success();

    let daemon = project.start().await;
    assert_eq!(daemon.value("accounts").await, json!(["Sales"]));
    daemon.refresh("xero_token").await.expect(200);
}

#[tokio::test]
async fn fitbit() {
    let (_fitbit, project) = example("fitbit", |route, request| {
        if let Some(day) = route.strip_prefix("GET api.fitbit.com/1/user/-/activities/date/") {
            chrono::NaiveDate::parse_from_str(day, "%Y-%m-%d.json").unwrap();
            assert_eq!(bearer(request), "a1");
            return answer(200, json!({ "summary": { "steps": 8000 } }));
        }
        assert_eq!(route, "POST api.fitbit.com/oauth2/token");
        assert_eq!(request.header("authorization"), Some(&*basic("fitbit_client_id:fitbit_client_secret")));
        let token = if request.number == 1 { "fitbit_refresh_token" } else { "second-of-the-chain" };
        assert_eq!(request.form(), fields(&[("grant_type", "refresh_token"), ("refresh_token", token)]));
        if request.number == 1 {
            return answer(
                200,
                json!({ "access_token": "a1", "expires_in": 28800, "refresh_token": "second-of-the-chain" }),
            );
        }
        let fault =
            json!({ "errorType": "invalid_grant", "message": format!("Refresh token invalid: {token}.") });
        answer(400, json!({ "errors": [fault], "success": false }))
    })
    .await;
    let daemon = project.start().await;
    assert_eq!(daemon.value("steps").await, 8000);

    let daemon = daemon.restart().await;
    daemon.refresh("fitbit_token").await.expect(502);
    let status = needs_login(&daemon, "fitbit_token").await.to_string();
    assert!(status.contains("Refresh token invalid") && !status.contains("second-of-the-chain"), "{status}");
}

#[tokio::test]
async fn cookie_login() {
    let sessions = AtomicUsize::new(0);
    let (_portal, project) = example("cookie-login", move |route, request| match route {
        "POST portal.example.com/login" => {
            assert_eq!(
                request.form(),
                fields(&[("username", "portal_user"), ("password", "portal_password")])
            );
            let cookie = format!("sessionid=s{}; Path=/; HttpOnly", sessions.fetch_add(1, SeqCst));
            ([("set-cookie", cookie)], Redirect::to("home")).into_response()
        }
        "GET portal.example.com/home" => Html("<h1>Welcome</h1>").into_response(),
        "GET portal.example.com/api/balance" => match request.header("cookie") {
            Some("sessionid=s1") => answer(200, json!({ "balance": 42 })),
            _ => Html("<h1>Log in</h1>").into_response(),
        },
        _ => panic!("{request:?}"),
    })
    .await;
    let daemon = project.start().await;
    assert_eq!(daemon.value("balance").await, 42);
    daemon.get("/v1/values/session").await.expect(401);
}
