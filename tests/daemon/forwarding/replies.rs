//! What comes back, and what does not.

use axum::response::{AppendHeaders, IntoResponse};
use http::StatusCode;

use super::*;
use crate::support::free_port;

#[tokio::test]
async fn a_reply_keeps_its_status_and_headers_but_sets_no_cookie_and_cannot_run() {
    let withheld = ["set-cookie", "freshd-error", "access-control-allow-origin", "clear-site-data", "x-hop"];
    let upstream = Upstream::answering(move |_| {
        let kept = [
            ("content-type", "text/html"),
            ("x-own", "1"),
            ("connection", "x-hop"),
            ("content-security-policy", "*"),
        ];
        (
            StatusCode::IM_A_TEAPOT,
            kept,
            AppendHeaders(withheld.map(|name| (name, "a=1"))),
            "<script></script>",
        )
    })
    .await;
    let daemon = forwarding(&upstream, "").await;
    let reply = get(&daemon, "/x").await.expect(418);
    assert_eq!((reply.header("x-own"), &*reply.text()), (Some("1"), "<script></script>"));
    assert_eq!(withheld.map(|name| reply.header(name)), [None; 5]);
    assert_eq!(reply.header("content-security-policy"), Some("sandbox; default-src 'none'"));
    assert_eq!(reply.header("x-content-type-options"), Some("nosniff"));
    assert_eq!(send(&daemon, Method::HEAD, "/x").await.header("content-length"), Some("17"));
}

#[tokio::test]
async fn an_echo_of_the_credential_is_masked_and_other_settings_are_not() {
    let upstream = Upstream::answering(|request| {
        let echo = format!("{} {:?} {}", request.uri, request.headers, TOKEN.replace('/', "\\/"));
        let headers =
            [("x-echo", echo.clone()), ("location", format!("http://other.invalid{}", request.uri))];
        match request.path() {
            "/base/packed" => ([("content-encoding", "gzip")], gzip(echo)).into_response(),
            _ => (StatusCode::BAD_REQUEST, headers, echo).into_response(),
        }
    })
    .await;
    let settings = "headers = { X-Api-Key = 'header-secret-1', X-Region = '{{ env.REGION }}' }\n\
        query = { appid = '{{ env.APP }}', sort_key = 'created_at' }";
    let project = Project::new(&config(&format!("{}/base", upstream.url), settings));
    let daemon = project.env("REGION", "eu-central-1").env("APP", "query secret/2").start().await;
    for rest in ["/plain", "/packed"] {
        let reply = get(&daemon, rest).await;
        let seen = format!("{:?} {}", reply.headers, reply.text());
        assert!(!seen.contains("secret") && !seen.contains("token-0123"), "{seen}");
        assert!(
            ["eu-central-1", "created_at", "Bearer ****"].iter().all(|kept| seen.contains(kept)),
            "{seen}"
        );
    }
}

#[tokio::test]
async fn an_echo_of_a_password_a_jwt_or_a_key_in_the_url_is_masked() {
    let upstream =
        Upstream::answering(|request| format!("{} {:?} long-secret", request.uri, request.headers)).await;
    for (path, settings) in [
        ("", "basic = { user = 'u', password = 'long-secret' }"),
        ("", "basic = { user = 'long-secret', password = '' }"),
        ("", "headers.X-Auth = 'long-secret'"),
        (
            "",
            "bearer = '{{ jwt }}'\nheaders.X-Own = '{{ env.TOKEN }}'\njwt = { key = 'k', algorithm = 'HS256' }",
        ),
        ("/bot{{ env.TOKEN }}", ""),
    ] {
        let project = Project::new(&config(&format!("{}{path}", upstream.url), settings));
        let seen = get(&project.env("TOKEN", "long-secret").start().await, "/x").await.expect(200).text();
        let sent = upstream.requests().pop().unwrap();
        let credential = sent.header("authorization").unwrap().split_once(' ').unwrap().1;
        assert!(!seen.contains("long-secret") && !seen.contains(credential), "{seen}");
    }
}

#[tokio::test]
async fn a_compressed_reply_passes_as_it_is() {
    let upstream = Upstream::answering(|_| ([("content-encoding", "gzip")], gzip("text"))).await;
    let daemon = forwarding(&upstream, "").await;
    let reply = get_with(&daemon, "/x", "accept-encoding", "gzip, compress;q=0.5").await;
    assert_eq!((reply.header("content-encoding"), &*reply.body), (Some("gzip"), &*gzip("text")));
    assert_eq!(upstream.requests()[0].header("accept-encoding"), Some("gzip"));
}

#[tokio::test]
async fn a_credential_in_a_stream_is_masked_across_its_pieces() {
    let (upstream, mut feeds) = streaming_upstream(&[]).await;
    let daemon = forwarding(&upstream, "").await;
    let mut response = request(&daemon, Method::GET, "/stream").send().await.unwrap();
    let feed = feeds.recv().await.unwrap();
    feed.send(format!("a {}", &TOKEN[..9]).into()).await.unwrap();
    assert_eq!(response.chunk().await.unwrap().unwrap(), "a ");
    feed.send(format!("{} the", &TOKEN[9..]).into()).await.unwrap();
    drop(feed);
    assert_eq!(response.text().await.unwrap(), format!("{} the", "*".repeat(TOKEN.len())));
}

#[tokio::test]
async fn a_compressed_stream_is_cut_before_it_shows_the_credential() {
    let (upstream, mut feeds) = streaming_upstream(&[("content-encoding", "gzip")]).await;
    let daemon = forwarding(&upstream, "").await;
    let mut response = request(&daemon, Method::GET, "/stream").send().await.unwrap();
    let feed = feeds.recv().await.unwrap();
    feed.send(gzip("fine\n").into()).await.unwrap();
    assert_eq!(response.chunk().await.unwrap().unwrap(), gzip("fine\n"));
    for part in [&TOKEN[..9], &TOKEN[9..]] {
        feed.send(gzip(part).into()).await.unwrap();
    }
    assert!(response.chunk().await.is_err());
}

#[tokio::test]
async fn a_credential_is_found_under_each_compression() {
    fn pack(coding: &str, text: &str) -> Vec<u8> {
        let (mut packed, level) = (Vec::new(), flate2::Compression::fast());
        match coding {
            "gzip" => packed = gzip(text),
            "zstd" => packed = zstd::encode_all(text.as_bytes(), 1).unwrap(),
            "br" => {
                brotli::CompressorWriter::new(&mut packed, 4096, 1, 20).write_all(text.as_bytes()).unwrap()
            }
            _ => flate2::write::ZlibEncoder::new(&mut packed, level).write_all(text.as_bytes()).unwrap(),
        }
        packed
    }
    let upstream = Upstream::answering(|request| {
        let (coding, end) = request.path()[6..].split_once('/').unwrap();
        let text = "x".repeat(100_000) + if end == "secret" { TOKEN } else { "" };
        ([("content-encoding", coding.to_owned())], pack(coding, &text))
    })
    .await;
    // It unpacks to more than this, and so is streamed.
    let daemon = forwarding(&upstream, "max_body = 1000").await;
    for coding in ["gzip", "zstd", "br", "deflate"] {
        assert_eq!(get(&daemon, &format!("/{coding}/plain")).await.body, pack(coding, &"x".repeat(100_000)));
        let whole =
            async { request(&daemon, Method::GET, &format!("/{coding}/secret")).send().await?.bytes().await };
        assert!(whole.await.is_err(), "{coding}");
    }
}

#[tokio::test]
async fn errors_of_freshd_s_own_are_marked_and_show_no_credential() {
    let url = format!("http://127.0.0.1:{}/path-secret", free_port());
    let daemon = Project::new(&config(&url, "query.key = 'query-secret'")).start().await;
    let reply = get(&daemon, "/x").await.expect(502);
    assert_eq!(
        (reply.header("freshd-error"), &reply.json()["code"]),
        (Some("upstream_failed"), &"upstream_failed".into())
    );
    assert!(reply.text().contains("cannot connect") && !reply.text().contains("secret"), "{}", reply.text());
}

#[tokio::test]
async fn only_an_idempotent_request_is_sent_again_when_the_connection_drops() {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let daemon =
        Project::new(&config(&format!("http://{}", listener.local_addr().unwrap()), ANYTHING)).start().await;
    for (method, expected) in [(Method::POST, 1), (Method::PATCH, 1), (Method::GET, 2)] {
        let mut sendings = 0;
        let hang_up = async {
            loop {
                listener.accept().await.unwrap().0.read_u8().await.unwrap();
                sendings += 1;
            }
        };
        tokio::select! {
            reply = send(&daemon, method, "/x") => drop(reply.expect(502)),
            () = hang_up => {}
        }
        assert_eq!(sendings, expected);
    }
}

#[tokio::test]
async fn credentials_are_told_from_what_only_names_the_caller() {
    const KEYED: &str = "0123456789abcdef";
    let login =
        serde_json::json!({ "access_token": KEYED, "tenant": "tenant-12345678", "token_type": "api_token" });
    let echo = format!("{KEYED} api_token alice@example.com tenant-12345678");
    let expected = echo.replace(KEYED, &"*".repeat(KEYED.len()));
    let upstream = Upstream::answering(move |request| match request.path() {
        "/login" => axum::Json(login.clone()).into_response(),
        _ => echo.clone().into_response(),
    })
    .await;
    for settings in [
        "basic = { user = '{{ env.API_TOKEN }}', password = 'X' }",
        "basic = { user = '{{ env.API_TOKEN }}', password = 'any other' }",
        "basic = { user = '{{ env.PLAIN }}', password = 'api_token' }",
        "basic = { user = 'alice@example.com', password = '{{ env.PLAIN }}' }",
        "headers = { X-Auth-Email = 'alice@example.com', X-Auth-Key = '{{ env.PLAIN }}', Key-Id = 'tenant-12345678' }",
        "bearer = '{{ env.PLAIN }}'\nheaders.X-Shop = '{{ api.shop }}'\n[api.shop]\nvalue = 'api_token'",
        "headers.X-Session-Id = '{{ env.PLAIN }}'\nquery.auth_email = '{{ env.AUTH_EMAIL }}'",
        "bearer = '{{ api.auth.access_token }}'\nheaders.Tenant-Id = '{{ api.auth.tenant }}'",
        "headers = { X-A = '{{ api.auth[\"access_token\"] }}', X-B = '{{ api.auth.tenant }} {{ api.auth.token_type }}' }",
    ] {
        let project =
            Project::new(&config(&upstream.url, &format!("{settings}\n[api.auth]\nurl = 'URL/login'")));
        let project =
            project.env("API_TOKEN", KEYED).env("PLAIN", KEYED).env("AUTH_EMAIL", "alice@example.com");
        assert_eq!(get(&project.start().await, "/x").await.text(), expected, "{settings}");
    }
}

#[tokio::test]
async fn a_range_of_a_compressed_body_does_not_show_the_credential() {
    fn all_but_the_end(text: &str) -> Vec<u8> {
        gzip(text).split_last().unwrap().1.to_vec()
    }
    let upstream = Upstream::answering(|request| {
        let text = if request.path() == "/base/secret" { TOKEN } else { "text" };
        (StatusCode::PARTIAL_CONTENT, [("content-encoding", "gzip")], all_but_the_end(text))
    })
    .await;
    let daemon = forwarding(&upstream, "").await;
    let range = async |rest| {
        let request = request(&daemon, Method::GET, rest).header("range", "bytes=0-50");
        request.header("accept-encoding", "gzip").send().await?.bytes().await
    };
    assert_eq!(range("/plain").await.unwrap(), all_but_the_end("text"));
    assert_eq!(upstream.requests()[0].header("accept-encoding"), Some("identity"));
    assert!(range("/secret").await.is_err());
}

#[tokio::test]
async fn whatever_import_takes_for_a_credential_is_masked() {
    let upstream = Upstream::answering(|request| format!("{} {:?}", request.uri, request.headers)).await;
    let settings = "query = { sig = 'secret-01', group_key = 'created_at' }\n\
        headers = { X-Jwt = 'secret-02', X-Csrf = 'secret-03', X-Sid = 'secret-04', X-Id = 'ghp_secret-05-0123456789' }";
    let echo = get(&forwarding(&upstream, settings).await, "/x").await.expect(200).text();
    assert!(!echo.contains("secret-0") && echo.contains("group_key=created_at"), "{echo}");
}

#[tokio::test]
async fn a_signature_in_a_parameter_is_masked_and_the_time_in_a_header_is_not() {
    let upstream = Upstream::answering(|request| {
        let time = request.header("authorization").unwrap().split(['=', ';']).nth(1).unwrap().to_owned();
        axum::Json([request.query()["sig"].clone(), time])
    })
    .await;
    let settings = r#"query.sig = '{{ request.path | hmac("sha256", "a-literal-key") }}'
        headers.Authorization = 'time={{ now }};key={{ "a-key" }}' # in place of bearer"#;
    let echo = get(&forwarding(&upstream, settings).await, "/x").await.expect(200).json();
    assert!(echo[0].as_str().unwrap().bytes().all(|byte| byte == b'*'), "{echo}");
    assert!(!echo[1].as_str().unwrap().contains('*'), "{echo}");
}
