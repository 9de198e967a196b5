//! OAuth as particular providers speak it.

use chrono::Utc;
use reqwest::Method;
use serde_json::json;
use tokio::io::AsyncWriteExt;

use super::browser_login::{approve, asked};
use super::issuer::{Issuer, TOKEN, answer};
use super::keys::Key;
use super::login_command::Login;
use super::{assert_mentions, message};
use crate::support::{Project, Upstream};

const BROWSER: &str = "oauth2.grant = 'authorization_code'\noauth2.authorize_url = 'ISSUER/authorize'";

#[tokio::test]
async fn a_client_assertion_suits_keycloak_and_auth0() {
    let by_hand = "form = { grant_type = 'client_credentials', client_assertion = '{{ jwt }}' }";
    for keys in ["oauth2 = { client_id = 'shop', client_auth = 'private_key_jwt' }", by_hand] {
        let (issuer, key) = (Issuer::start().await, Key::p256());
        let jwt = r#"jwt = { key = '{{ file("key") }}', algorithm = "ES256" }"#;
        let project = issuer.project(&["[api.token]\nurl = 'ISSUER/token'", jwt, keys]);
        project.write("key", &key.text);
        let before = Utc::now().timestamp();
        project.start().await.value("token").await;
        let jwt = key.verify("ES256", &issuer.exchanges()[0].form()["client_assertion"]);
        assert!((before..=Utc::now().timestamp()).contains(&(jwt.time("iat") + 30)));
        assert_eq!(jwt.time("exp") - jwt.time("iat"), 300);
    }
}

#[tokio::test]
async fn entras_common_issuer_works_and_no_advice_has_its_placeholder() {
    for (named, works) in [("SELF/{tenantid}/v2.0", true), ("http://127.0.0.1:9/{tenantid}/", false)] {
        let entra = Upstream::answering(move |request| {
            let own = format!("http://{}", request.header("host").unwrap());
            let document = json!({ "issuer": named.replace("SELF", &own), "token_endpoint": own + "/token" });
            answer(200, if request.path() == "/token" { json!({ "access_token": "t" }) } else { document })
        })
        .await;
        let config =
            format!("api.token.oauth2 = {{ issuer = '{}/common/v2.0', client_id = 'shop' }}", entra.url);
        let daemon = Project::new(&config).start().await;
        if works {
            assert_eq!(daemon.value("token").await, "t");
        } else {
            let failure = daemon.failure("token").await;
            assert!(
                message(&failure).contains("set `url`") && !message(&failure).contains("`oauth2.issuer`")
            );
        }
    }
}

#[tokio::test]
async fn a_provider_may_take_json_refuse_pkce_and_refresh_elsewhere() {
    let provider = Upstream::answering(|request| {
        answer(200, json!({ "access_token": "t", "refresh_token": format!("refresh-{}", request.number) }))
    })
    .await;
    let keys = "
        form.audience = ['a', 'b']
        oauth2.client_auth = 'body'
        oauth2.body = 'json'
        oauth2.pkce = false
        oauth2.refresh_url = 'ISSUER/refresh'
    ";
    let project = Project::new(&[TOKEN, BROWSER, keys].join("\n").replace("ISSUER", &provider.url));
    let login = Login::start(&project, "token").await;
    let asked = asked(&login);
    assert!(!asked.contains_key("code_challenge") && !asked.contains_key("code_challenge_method"));
    approve(&login).await.expect(200);
    login.end().await.success();
    project.start().await.refresh("token").await.expect(200);

    let [first, second] = &provider.requests()[..] else { panic!() };
    assert_eq!([first.path(), second.path()], ["/token", "/refresh"]);
    assert_eq!([first, second].map(|request| request.header("content-type")), [Some("application/json"); 2]);
    let client = json!({ "client_id": "shop", "client_secret": "shop-secret", "audience": ["a", "b"] });
    let with_client = |mut own| {
        json_patch::merge(&mut own, &client);
        own
    };
    let code = json!({ "grant_type": "authorization_code", "code": "the-code", "redirect_uri": asked["redirect_uri"] });
    assert_eq!(first.json(), with_client(code));
    assert_eq!(
        second.json(),
        with_client(json!({ "grant_type": "refresh_token", "refresh_token": "refresh-1" }))
    );
}

#[tokio::test]
async fn a_pasted_address_finishes_a_login_with_or_without_a_daemon() {
    for (redirect, has_daemon) in [("", false), ("oauth2.redirect_url = 'https://shop.example/back'", true)] {
        let issuer = Issuer::start().await;
        let project = issuer.project(&[TOKEN, BROWSER, redirect]);
        let daemon = if has_daemon { Some(project.start().await) } else { None };
        let mut login = Login::start_with(&project, &["login", "token", "--paste"]).await;
        let (asked, first_page) = (asked(&login), login.url.to_string());
        let back = |state: &str| format!(" {}?code=a%2Fb&state={state}#_=_", asked["redirect_uri"]);
        for line in ["", "a-bare-code", &first_page, &back("forged"), &back(&asked["state"])] {
            login.child.stdin.as_mut().unwrap().write_all(format!("{line}\r\n").as_bytes()).await.unwrap();
        }
        let output = login.end().await;
        assert_mentions(&output.stderr, &["whole address", "no `code`", "`state` is wrong"]);
        output.success();

        let [exchange] = &issuer.exchanges()[..] else { panic!() };
        assert_eq!(
            [&exchange.form()["code"], &exchange.form()["redirect_uri"]],
            ["a/b", &asked["redirect_uri"]]
        );
        let daemon = match daemon {
            Some(daemon) => daemon,
            None => project.start().await,
        };
        assert_eq!(daemon.value("token").await, "access-1");
    }
}

#[tokio::test]
async fn a_login_that_cannot_hear_the_browser_says_how_to_go_on() {
    let issuer = Issuer::start().await;
    let project = issuer.project(&[TOKEN, BROWSER, "oauth2.redirect_url = 'https://shop.example/back'"]);
    for (flag, words) in [("--no-browser", "`--paste`"), ("--paste", "input ended")] {
        let output = project.run(&["login", "token", flag]).await;
        assert_eq!(output.code, Some(1));
        assert_mentions(&output.stderr, &[words]);
    }
    let (daemon, address) =
        (project.start().await, json!({ "address": "https://shop.example/back?code=a&state=b" }));
    daemon.send(Method::PUT, "/v1/login/token", &address).await.expect(404);
    crate::support::Reply::to(daemon.anonymous(Method::PUT, "/v1/login/token").json(&address))
        .await
        .expect(401);
}
