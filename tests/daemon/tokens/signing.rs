//! The `jwt` table: algorithms, forms of key, and claims.

use chrono::Utc;

use super::keys::{Jwt, Key};
use crate::support::{Project, Upstream};

/// The JWT that an entry with these `jwt` settings sends.
async fn signed(key: &Key, algorithm: &str, settings: &str) -> Jwt {
    let upstream = Upstream::counting().await;
    let config = r#"
        [api.signed]
        url = "UPSTREAM"
        bearer = "{{ jwt }}"
        [api.signed.jwt]
        key = '{{ file("key") }}'
    "#;
    let project = Project::new(&(config.replace("UPSTREAM", &upstream.url) + settings)).env("APP", "1234");
    project.write("key", &key.text);
    project.start().await.value("signed").await;
    key.verify(algorithm, &upstream.requests()[0].header("authorization").unwrap()["Bearer ".len()..])
}

#[tokio::test]
async fn every_algorithm_signs_with_every_form_of_its_key() {
    let mut from_windows = Key::rsa_pkcs1();
    from_windows.text = from_windows.text.replace('\n', "\r\n");
    let mut on_one_line = Key::p256_sec1();
    on_one_line.text = on_one_line.text.replace('\n', " ");
    let mut after_a_certificate = Key::rsa_pkcs8();
    let certificate = rcgen::generate_simple_self_signed(["box".to_owned()]).unwrap().cert.pem();
    after_a_certificate.text.insert_str(0, &certificate);
    let cases = [
        ("ES256", on_one_line),
        ("RS256", after_a_certificate),
        ("RS256", Key::rsa_pkcs1()),
        ("RS256", Key::rsa_pkcs8()),
        ("RS256", from_windows),
        ("PS256", Key::rsa_pkcs1()),
        ("PS256", Key::rsa_pkcs8()),
        ("ES256", Key::p256()),
        ("ES256", Key::p256_sec1()),
        ("EdDSA", Key::ed25519()),
        ("HS256", Key::shared("a shared secret of thirty-two bytes")),
    ];
    for (algorithm, key) in cases {
        let jwt = signed(&key, algorithm, &format!("algorithm = '{algorithm}'")).await;
        assert_eq!(jwt.header["typ"], "JWT");
    }
}

#[tokio::test]
async fn a_jwt_is_dated_a_minute_back_and_lives_as_long_as_asked() {
    // An hour is counted from `iat`, since that is how issuers with a limit of one hour count it.
    for (setting, span) in [("", 360), ("lifetime = '2m'", 180), ("lifetime = '1h'", 3600)] {
        let before = Utc::now().timestamp();
        let jwt = signed(&Key::rsa_pkcs8(), "RS256", setting).await;
        assert!((before..=Utc::now().timestamp()).contains(&(jwt.time("iat") + 60)));
        assert_eq!(jwt.time("exp") - jwt.time("iat"), span, "{setting}");
    }
}

#[tokio::test]
async fn claims_are_templates_and_keep_their_types() {
    let settings = r#"claims = { iss = "{{ env.APP }}", aud = ["a", "b"], admin = true, level = 3 }"#;
    let claims = signed(&Key::rsa_pkcs8(), "RS256", settings).await.claims;
    let found = ["iss", "aud", "admin", "level"].map(|name| claims[name].to_string());
    assert_eq!(found, [r#""1234""#, r#"["a","b"]"#, "true", "3"]);
}

#[tokio::test]
async fn a_service_account_file_supplies_what_is_not_set() {
    let cases = [
        ("", ["account-key-1", "poller@shop.iam.gserviceaccount.com"]),
        ("key_id = 'mine' \n claims.iss = 'me'", ["mine", "me"]),
    ];
    for (settings, expected) in cases {
        let jwt = signed(&Key::service_account(), "RS256", settings).await;
        assert_eq!([&jwt.header["kid"], &jwt.claims["iss"]], expected);
    }
}
