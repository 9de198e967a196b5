//! Whatever feeds a credential is secret.

use serde_json::json;

use super::check;
use crate::polling::site::{Canned, assert_mentions, polling};
use crate::support::{Project, Upstream};

/// The entries that `check` lists as secret.
fn listed(stderr: &str) -> Vec<&str> {
    let line = stderr.lines().find_map(|line| line.strip_prefix("secret, and read only with a key: "));
    line.map(|names| names.split(", ").collect()).unwrap_or_default()
}

async fn is_secret_when_used_as(usage: &str) -> bool {
    let url = if usage.starts_with("url") { "" } else { "url = 'URL'" };
    let output = check(&format!("[api.source]\nurl = 'URL'\n[api.user]\n{url}\n{usage}")).await;
    assert_eq!(output.code, Some(0), "{usage}: {}", output.stderr);
    listed(&output.stderr).contains(&"source")
}

#[tokio::test]
async fn check_lists_what_feeds_any_credential() {
    for usage in [
        "oauth2 = { client_id = 'c', client_secret = '{{ api.source }}' }",
        "oauth2 = { client_id = 'c', refresh_token = '{{ api.source.token }}' }",
        "oauth2 = { grant = 'password', username = 'u', password = '{{ api.source }}' }",
        "oauth2.client_id = 'c'\nform.client_assertion = '{{ api.source }}'",
        "jwt.key = '{{ api.source.pem }}'",
        "json = { login = { userPassword = '{{ api.source }}' } }",
        "digest = { user = 'u', password = '{{ api.source }}' }",
        "aws = { region = 'r', service = 's', access_key_id = 'a', secret_access_key = '{{ api.source }}' }",
        r#"query.s = "{{ request.query | hmac('md5', api.source.key | b64decode) }}""#,
        r#"body = "{% set a = api.source %}{% set b = a.key %}{{ 'x' | hmac('md5', b) }}""#,
        "query.api_key = '{{ api.source }}'",
        "url = 'http://me:{{ api.source }}@127.0.0.1:9/'",
    ] {
        assert!(is_secret_when_used_as(usage).await, "{usage}");
    }
}

#[tokio::test]
async fn what_only_names_or_addresses_stays_readable() {
    for usage in [
        "oauth2 = { client_id = '{{ api.source }}', client_secret = 's', scope = '{{ api.source }}' }",
        r#"query.s = "{{ api.source | hmac('md5', env.CITY) }}""#,
        "jwt = { key = 'k', claims.sub = '{{ api.source }}' }",
        "query = { keyword = '{{ api.source }}', page_token = '{{ api.source }}' }",
        "url = 'http://me:pw@127.0.0.1:9/{{ api.source }}'",
    ] {
        assert!(!is_secret_when_used_as(usage).await, "{usage}");
    }
}

#[tokio::test]
async fn a_key_is_traced_through_entries_until_one_is_declared_public() {
    let config = "
        [api]
        root.url = 'URL'
        wrapped.url = 'URL/{{ api.root }}'
        vault = { url = 'URL', query.id = '{{ api.wrapped }}', tags = 'a' }
        tenant.url = 'URL'
        token = { url = 'URL/{{ api.tenant }}', oauth2 = { client_id = 'c', client_secret = '{{ api.vault }}' } }
        orders = { url = 'URL', bearer = '{{ api.token }}' }
    ";
    assert_eq!(listed(&check(config).await.stderr), ["root", "token", "vault", "wrapped"]);
    assert_eq!(listed(&check(&config.replace("tags = 'a'", "secret = false")).await.stderr), ["token"]);
}

#[tokio::test]
async fn an_entry_that_writes_a_credentials_file_is_secret() {
    let project = Project::new(
        r#"
        [api]
        key = { url = 'http://127.0.0.1:9', write_to = 'key.pem' }
        relay = { url = 'http://127.0.0.1:9', write_to = './proxy.txt' }
        city = { url = 'http://127.0.0.1:9', write_to = 'city.txt' }
        [api.user]
        url = 'http://127.0.0.1:9/{{ file("city.txt") }}'
        proxy = 'http://me:{{ file("proxy.txt") }}@127.0.0.1:9'
        tls = { cert = 'cert.pem', key = 'key.pem' }
        "#,
    );
    let identity = rcgen::generate_simple_self_signed(["client".to_owned()]).unwrap();
    project.write("cert.pem", identity.cert.pem());
    project.write("key.pem", identity.signing_key.serialize_pem());
    project.write("proxy.txt", "password");
    assert_eq!(listed(&project.run(&["check"]).await.stderr), ["key", "relay"]);
}

#[tokio::test]
async fn the_source_of_a_client_secret_needs_a_key_to_read() {
    let upstream = Upstream::answering(|_| Canned::json(json!({ "access_token": "t", "id": "7" }))).await;
    let config = "
        [api]
        root.url = 'UPSTREAM'
        vault.url = 'UPSTREAM/{{ api.root.id }}'
        token = { url = 'UPSTREAM', oauth2 = { client_id = 'c', client_secret = '{{ api.vault.id }}' } }
    ";
    let daemon = polling(&upstream, config).await;
    assert_eq!(daemon.value("token").await, "t");
    for key in ["vault", "root"] {
        daemon.get(&format!("/v1/values/{key}")).await.expect(401);
    }
}

#[tokio::test]
async fn check_warns_of_a_session_that_renew_if_cannot_renew() {
    let config = |session: &str, usage: &str| {
        format!(
            "api.token.url = 'URL'\n[api.session]\nurl = 'URL'\n{session}\n\
             [api.stock]\nurl = 'URL'\nrenew_if = '.expired'\n{usage}"
        )
    };
    for usage in [
        "query.s = '{{ api.session }}'",
        "json.id = '{{ api.session }}'",
        "query.sid = '{{ api.session }}'\nbearer = '{{ api.token }}'",
    ] {
        let output = check(&config("", usage)).await;
        assert_eq!(output.code, Some(0));
        assert_mentions(&output.stderr, &["warning", "[api.stock]", "[api.session]", "secret = true"]);
        assert!(!check(&config("secret = true", usage)).await.stderr.contains("warning"), "{usage}");
    }
    let data_beside_a_token = "query.city = '{{ api.session }}'\nbearer = '{{ api.token }}'";
    assert!(!check(&config("", data_beside_a_token)).await.stderr.contains("warning"));
}
