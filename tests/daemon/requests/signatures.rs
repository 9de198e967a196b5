//! `hmac`, `hash`, `nonce` and `request`.

use std::collections::HashSet;

use aws_lc_rs::hmac;
use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::json;
use tokio::io::AsyncWriteExt;

use super::check;
use crate::polling::site::{Canned, assert_mentions, polling, project};
use crate::support::{Project, Recorded, Upstream};
use crate::upstreams::wire::{Wire, read_head};

pub fn mac(key: &str, message: &str) -> hmac::Tag {
    hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, key.as_bytes()), message.as_bytes())
}

/// Whether the last parameter signs all that come before it.
pub fn signs_its_query(request: &Recorded, key: &str) -> bool {
    let (signed, signature) = request.uri.query().unwrap().rsplit_once("&signature=").unwrap();
    signature == mac(key, signed).as_ref().iter().map(|byte| format!("{byte:02x}")).collect::<String>()
}

async fn sent(keys: &str) -> Recorded {
    let upstream = Upstream::counting().await;
    project(&upstream, &format!("[api.a]\n{keys}")).run(&["try", "a"]).await.success();
    upstream.requests().remove(0)
}

#[tokio::test]
async fn the_worked_examples_of_binance_and_kraken_give_their_signatures() {
    let binance = r#"
        url = "UPSTREAM/api/v3/order?symbol=LTCBTC&side=BUY&type=LIMIT&timeInForce=GTC"
        [api.a.query]
        quantity = 1
        price = 0.1
        recvWindow = 5000
        timestamp = 1499827319559
        signature = "{{ request.query | hmac('sha256', 'NhqPtmdSJYdKjVHjA7PZj4Mge3R5YNiP1e3UZjInClVN65XAbvqqM6A7H5fATj0j') }}"
    "#;
    let signature = "c8db56825ae71d6d79447849e617115f4a920fa2acdcab2b053c4b2838bd6b71";
    assert_eq!(sent(binance).await.query()["signature"], signature);

    for joined in ["request.path ~ inner", "request.path + inner", "[request.path, inner] | join"] {
        let kraken = r#"
            url = "UPSTREAM/0/private/AddOrder"
            form = { nonce = 1616492376594, ordertype = "limit", pair = "XBTUSD", price = 37500, type = "buy", volume = 1.25 }
            headers.API-Sign = """\
                {% set key = 'kQH5HW/8p1uGOVjbgWA7FunAmGO8lsSUXNsu3eow76sz84Q18fWxnyRzBHCd3pd5nE9qa99HAZtuZuj6F1huXg==' %}\
                {% set inner = (1616492376594 ~ request.body) | hash('sha256', 'bytes') %}\
                {{ (JOINED) | hmac('sha512', key | b64decode, 'base64') }}"""
        "#;
        let signature =
            "4/dpxb3iT4tp/ZCVEwSnEsLxx0bqyhLpdfOpc6fn7OR8+UClSV5n9E6aSS8MPtnRfp32bAb0nmbRn6H8ndwLUQ==";
        assert_eq!(
            sent(&kraken.replace("JOINED", joined)).await.header("api-sign"),
            Some(signature),
            "{joined}"
        );
    }
}

#[tokio::test]
async fn each_hash_and_encoding_gives_the_known_value() {
    let cases = [
        ("'abc' | hash('md5')", "900150983cd24fb0d6963f7d28e17f72"),
        ("'é' | hash('md5', 'hex')", "66ddcd97cfdeabb2f6fb8a999b4bc76f"),
        ("'abc' | hash('sha1', 'base64')", "qZk+NkcGgWq6PiVxeFDCbJzQ2J0="),
        ("'abc' | hash('sha256', 'base64url')", "ungWv48Bz-pBQUDeXa4iI7ADYaOWF3qctBD_YfIAFa0"),
        ("('abc' | hash('sha384'))[:16]", "cb00753f45a35e8b"),
        ("('abc' | hash('sha512', 'bytes'))[:3] | b64encode", "3a81"),
        ("'w6k' | b64decode", "é"),
        ("'-_8=' | b64decode | b64encode", "+/8="),
        ("dict(nonce=1).nonce ~ ''", "1"),
    ];
    let list = cases.map(|(expression, _)| format!("\"{{{{ {expression} }}}}\"")).join(", ");
    assert_eq!(
        sent(&format!("url = 'UPSTREAM'\njson = [{list}]")).await.json(),
        json!(cases.map(|(_, value)| value))
    );
}

#[tokio::test]
async fn request_is_what_is_sent_and_nonce_is_one_uuid_throughout() {
    let request = sent(
        r#"
        url = "UPSTREAM/a b/{{ nonce }}?x=1#top"
        query = { y = "é &", before = "{{ request.query }}", z = 3 }
        json = { n = "{{ nonce }}" }
        bearer = "{{ request.method }}"
        headers.seen = "{{ [request.host, request.path, request.query, request.url, request.body, nonce] | tojson }}"
        "#,
    )
    .await;
    let (host, nonce) = (request.header("host").unwrap(), request.json()["n"].as_str().unwrap().to_owned());
    assert_eq!(uuid::Uuid::parse_str(&nonce).unwrap().get_version_num(), 4);
    let query = "x=1&y=%C3%A9%20%26&before=x%3D1%26y%3D%25C3%25A9%2520%2526&z=3";
    assert_eq!(request.uri.to_string(), format!("/a%20b/{nonce}?{query}"));
    let body = String::from_utf8_lossy(&request.body);
    let seen = json!([host, request.path(), query, format!("http://{host}{}", request.uri), body, nonce]);
    assert_eq!(request.header("seen").unwrap(), seen.to_string());
    assert_eq!(request.header("authorization"), Some("Bearer POST"));
}

const SIGNED: &str = r#"
    query = { timestamp = "{{ now | unix_ms }}", signature = "{{ request.query | hmac('sha256', 'the-key') }}" }
    headers.t = "{{ now | unix_ms }}"
    headers.n = "{{ nonce }}"
    headers.sign = "{{ ((now | unix_ms) ~ nonce ~ request.path ~ request.query) | hmac('sha256', 'the-key', 'base64') }}"
"#;

fn assert_each_is_signed_anew(requests: &[Recorded]) {
    let header = |request: &Recorded, name| request.header(name).unwrap().to_owned();
    for request in requests {
        assert!(signs_its_query(request, "the-key"), "{request:?}");
        assert_eq!(request.uri.query().unwrap().matches("timestamp=").count(), 1);
        assert_eq!(request.query()["timestamp"], header(request, "t"));
        let message =
            header(request, "t") + &header(request, "n") + request.path() + request.uri.query().unwrap();
        assert_eq!(header(request, "sign"), BASE64_STANDARD.encode(mac("the-key", &message)));
    }
    assert!(requests.is_sorted_by(|earlier, later| header(earlier, "t") < header(later, "t")));
    assert_eq!(
        requests.iter().map(|request| header(request, "n")).collect::<HashSet<_>>().len(),
        requests.len()
    );
}

#[tokio::test]
async fn each_page_and_redirect_is_signed_anew_with_its_own_parameters() {
    for pages in ["{ next = 'page', param = 'p' }", "{ next = 'link' }"] {
        let upstream = Upstream::answering(|request| match request.query().get("p").map(String::as_str) {
            _ if request.path() == "/old" => {
                Canned::redirect(307, &format!("/new?{}", request.uri.query().unwrap()))
            }
            None | Some("1") => Canned::json("[1]")
                .header("link", format!("</new?{}&p=2>; rel=next", request.uri.query().unwrap())),
            Some("2") => Canned::json("[2]"),
            Some(_) => Canned::json("[]"),
        })
        .await;
        let daemon =
            polling(&upstream, &format!("[api.a]\nurl = 'UPSTREAM/old'\npages = {pages}\n{SIGNED}")).await;
        assert_eq!(daemon.value("a").await, json!([1, 2]));
        assert_each_is_signed_anew(&upstream.requests());
    }
}

#[tokio::test]
async fn a_request_is_signed_after_its_wait_in_the_queue() {
    let upstream = Upstream::start(async |_| {
        tokio::time::sleep(std::time::Duration::from_millis(50)).await;
        Canned::json(chrono::Utc::now().timestamp_millis())
    })
    .await;
    let entries =
        ["a", "b", "c"].map(|name| format!("[api.{name}]\nurl = 'UPSTREAM/{name}'\n{SIGNED}")).concat();
    let daemon = polling(&upstream, &format!("host.'127.0.0.1'.concurrency = 1\n{entries}")).await;
    for pair in upstream.requests().windows(2) {
        let earlier_answered_at = daemon.value(&pair[0].path()[1..]).await.as_i64().unwrap();
        // The daemon's reading of the wall clock may be a few milliseconds from ours.
        assert!(pair[1].header("t").unwrap().parse::<i64>().unwrap() > earlier_answered_at - 25);
    }
}

#[tokio::test]
async fn a_request_that_is_sent_again_has_a_new_nonce() {
    let heads = std::sync::Arc::new(parking_lot::Mutex::new(Vec::new()));
    let seen = heads.clone();
    let server = Wire::start(move |mut stream| {
        let seen = seen.clone();
        async move {
            let head = read_head(&mut stream).await?;
            seen.lock().push(head);
            let is_first = seen.lock().len() == 1;
            stream.write_all(if is_first { b"" } else { b"HTTP/1.0 200 OK\r\n\r\n1" }).await
        }
    })
    .await;
    let config = format!("[api.a]\nurl = 'http://{}'\nheaders.n = '{{{{ nonce }}}}'", server.address);
    Project::new(&config).run(&["try", "a"]).await.success();
    assert!(matches!(&heads.lock()[..], [first, second] if first != second));
}

#[tokio::test]
async fn another_origin_and_a_hook_get_no_signature() {
    let other = Upstream::counting().await;
    let away = Canned::redirect(307, &other.url);
    let home = Upstream::answering(move |_| away.clone()).await;
    let aws = "aws = { region = 'r', service = 's3', access_key_id = 'a', secret_access_key = 'b' }";
    let config =
        format!("[api.a]\nurl = 'UPSTREAM'\nmin_gap = 0\non_change.url = '{}'\n{aws}\n{SIGNED}", other.url);
    let daemon = polling(&home, &config).await;
    daemon.refresh("a").await.expect(200);
    other.count_reaches(3).await;
    assert!(
        home.requests()[0].header("authorization").unwrap().starts_with("AWS4-HMAC-SHA256 Credential=a/")
    );
    for request in other.requests() {
        assert_eq!([request.uri.query(), request.header("sign"), request.header("authorization")], [None; 3]);
    }
}

#[tokio::test]
async fn a_wrong_use_is_refused_without_showing_the_key() {
    for (keys, words) in [
        (r#"body = "{{ 'a' | hmac('hunter2', 'sha256') }}""#, "unknown algorithm"),
        (r#"body = "{{ 'a' | hmac('sha256', 'hunter2', 'base32') }}""#, "unknown encoding"),
        (r#"body = "{{ 'a' | hmac('hunter2') }}""#, "number of arguments"),
        (r#"body = "{{ 'a' | hash }}""#, "number of arguments"),
        (r#"body = "{{ request.path | hmac('md5', 'hunter2') }}""#, "`headers`"),
        (r#"headers.a = "{{ request.headers }}""#, "method, host, path"),
        ("digest.user = 'u'", "`password` is missing"),
        ("aws.region = 'r'", "`secret_access_key` is missing"),
        ("bearer = 'b'\ndigest = { user = 'u', password = 'hunter2' }", "keep one"),
    ] {
        let output = check(&format!("[api.a]\nurl = 'URL'\n{keys}")).await;
        assert!(output.code == Some(2) && !output.stderr.contains("hunter2"), "{}", output.stderr);
        assert_mentions(&output.stderr, &[words]);
    }
    let upstream = Upstream::counting().await;
    for (template, words) in [
        ("{{ 'a' | hmac('sha256', 'hunter2!' | b64decode) }}", "not base64"),
        ("{{ 'a' | hmac('sha256', 'hunter2', 'bytes') }}", "`b64encode`"),
    ] {
        let config = format!("[api.a]\nurl = 'UPSTREAM'\nheaders.sign = \"{template}\"");
        let output = project(&upstream, &config).run(&["try", "a"]).await;
        assert!(output.code == Some(1) && !output.stderr.contains("hunter2"), "{}", output.stderr);
        assert_mentions(&output.stderr, &[words]);
    }
    assert_eq!(upstream.count(), 0);
}
