//! Servers that bend HTTP and TLS. The second tier has many more, with curl as the judge.

use std::sync::Arc;

use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::ServerConfig;
use tokio_rustls::rustls::crypto::aws_lc_rs;

use super::check;
use crate::polling::site::{Canned, assert_mentions, polling};
use crate::support::{Output, Project, Upstream};
use crate::upstreams::wire::{Wire, read_head};

/// The head that an entry with these `keys` sends to a server whose own head is sloppy.
async fn head_sent(keys: &str) -> String {
    let server = Wire::start(async |mut stream| {
        let head = read_head(&mut stream).await?;
        let reply =
            format!("HTTP/1.1 200 OK\r\nServer : box\r\nContent-Length: {}\r\n\r\n{head}", head.len());
        stream.write_all(reply.as_bytes()).await
    })
    .await;
    let config = format!("[api.a]\nurl = 'http://{}'\n{keys}", server.address);
    Project::new(&config).run(&["try", "a"]).await.success()
}

#[tokio::test]
async fn names_go_out_in_title_case_unless_they_were_typed_in_lower_case() {
    for (keys, line) in [
        ("bearer = 'b'", "\nAuthorization: Bearer b\r"),
        ("headers = { X-Mode = 'a', accept = 'b' }", "\nX-Mode: a\r"),
        ("headers = { nonce = 'a', Accept = 'b' }", "\nnonce: a\r"),
        ("headers.accept = 'b'", "\naccept: b\r"),
        ("method = 'POST'\nbody = ''", "\nContent-Length: 0\r"),
        ("form = {}", "\nContent-Length: 0\r"),
    ] {
        assert_mentions(&head_sent(keys).await, &[line]);
    }
}

#[tokio::test]
async fn check_warns_once_of_each_name_that_is_not_sent_as_typed() {
    let warnings = async |headers: &str| {
        let output = check(
            &["a", "b"].map(|name| format!("api.{name} = {{ url = 'URL', headers = {headers} }}\n")).concat(),
        )
        .await;
        assert_eq!(output.code, Some(0));
        output.stderr.lines().filter(|line| line.starts_with("warning")).map(String::from).collect::<Vec<_>>()
    };
    for (headers, words) in [
        ("{ SOAPAction = 'a' }", ["`SOAPAction`", "`Soapaction`", "[api.a] and 1 more"]),
        ("{ nonce = 'a', Accept = 'b' }", ["`Accept`", "`accept`", "lower case"]),
        ("{ X-KEY = 'a', X-Key = 'b' }", ["`X-KEY`", "`X-Key`", "only the last"]),
    ] {
        let [warning] = &warnings(headers).await[..] else { panic!("{headers}") };
        assert_mentions(warning, &words);
    }
    assert!(warnings("{ X-Api-Key = 'a', Accept = 'b' }").await.is_empty());
    assert!(warnings("{ nonce = 'a', accept = 'b' }").await.is_empty());
}

/// Tries an entry against a server whose certificate is marked as an authority's, and is `tls.ca`. The server
/// hangs up with no `close_notify`, and if it `offers_http2`, refuses each request made in that.
async fn try_over_tls(reply: &'static str, keys: &str, offers_http2: bool) -> Output {
    let key = rcgen::KeyPair::generate().unwrap();
    let mut params = rcgen::CertificateParams::new(["127.0.0.1".to_owned()]).unwrap();
    params.is_ca = rcgen::IsCa::Ca(rcgen::BasicConstraints::Unconstrained);
    let certificate = params.self_signed(&key).unwrap();
    let config = ServerConfig::builder_with_provider(aws_lc_rs::default_provider().into());
    let config = config.with_safe_default_protocol_versions().unwrap().with_no_client_auth();
    let mut config = config.with_single_cert(vec![certificate.der().clone()], key.into()).unwrap();
    config.alpn_protocols =
        offers_http2.then_some("h2").into_iter().chain(["http/1.1"]).map(Vec::from).collect();
    let acceptor = TlsAcceptor::from(Arc::new(config));
    let server = Wire::start(move |stream| {
        let handshake = acceptor.accept(stream);
        async move {
            let mut stream = handshake.await?;
            if stream.get_ref().1.alpn_protocol() == Some(b"h2") {
                let mut connection = h2::server::handshake(stream).await.map_err(std::io::Error::other)?;
                while let Some(Ok((_, mut answer))) = connection.accept().await {
                    answer.send_reset(h2::Reason::HTTP_1_1_REQUIRED);
                }
                return Ok(());
            }
            let mut head = Vec::new();
            while !head.ends_with(b"\r\n\r\n") {
                head.push(stream.read_u8().await?);
            }
            stream.write_all(reply.as_bytes()).await?;
            stream.flush().await
        }
    })
    .await;
    let project =
        Project::new(&format!("[api.a]\nurl = 'https://{}'\ntls.ca = 'box.pem'\n{keys}", server.address));
    project.write("box.pem", certificate.pem());
    project.run(&["try", "a"]).await
}

#[tokio::test]
async fn without_close_notify_a_body_counts_only_if_it_shows_that_it_is_whole() {
    let whole = try_over_tls("HTTP/1.1 200 OK\r\n\r\n{\"watts\": 21}\r\n", "", false).await;
    assert_eq!(whole.success(), "{\"watts\":21}\n");
    assert_eq!(
        try_over_tls("HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\n21", "", false).await.success(),
        "21\n"
    );
    for reply in
        ["HTTP/1.1 200 OK\r\n\r\n21", "HTTP/1.1 200 OK\r\n\r\n{\"watts\": 2", "HTTP/1.1 200 OK\r\n\r\n"]
    {
        let output = try_over_tls(reply, "", false).await;
        assert_eq!(output.code, Some(1));
        assert_mentions(&output.stderr, &["cut short", "close_notify", "Content-Length"]);
    }
    assert_mentions(
        &try_over_tls("HTTP/1.1 404 Not Found\r\n\r\nno", "", false).await.stderr,
        &["answered 404"],
    );
}

#[tokio::test]
async fn a_head_that_hyper_refuses_is_repaired_but_its_length_is_not_guessed() {
    assert_eq!(try_over_tls("HTTP/1.1  200OK\r\n\r\n[1]", "", false).await.success(), "[1]\n");
    for (reply, words) in [
        ("HTTP/1.1  200OK\r\n\r\n21", "cut short"),
        ("HTTP/1.1  200OK\r\nContent-Length: 4\r\n\r\n[1]", "broke off"),
        ("HTTP/1.1  200OK\r\nContent-Length: 1\r2\r\n\r\n21", "read safely"),
    ] {
        assert_mentions(&try_over_tls(reply, "", false).await.stderr, &["error:", words]);
    }
}

#[tokio::test]
async fn a_post_is_not_sent_twice_for_a_bad_head_and_a_proxy_is_not_bypassed_for_one() {
    let heads = Arc::new(parking_lot::Mutex::new(Vec::new()));
    let seen = heads.clone();
    let server = Wire::start(move |mut stream| {
        let seen = seen.clone();
        async move {
            let head = read_head(&mut stream).await?;
            seen.lock().push(head.lines().next().unwrap().to_owned());
            stream.write_all(b"HTTP/1.1  200 OK\r\nContent-Length: 1\r\n\r\n1").await
        }
    })
    .await;
    let config = "
        defaults = { mode = 'on_read', min_gap = 0 }
        api.post = { url = 'http://SERVER/', method = 'POST' }
        api.proxied = { url = 'http://SERVER/', proxy = 'SERVER' }
    ";
    let daemon = Project::new(&config.replace("SERVER", &server.address.to_string())).start().await;
    for (key, status) in [("post", 502), ("post", 200), ("proxied", 502)] {
        daemon.refresh(key).await.expect(status);
    }
    let through_proxy = format!("GET http://{}/ HTTP/1.1", server.address);
    assert_eq!(*heads.lock(), ["POST / HTTP/1.1", "POST / HTTP/1.1", &through_proxy]);
}

#[tokio::test]
async fn a_server_may_answer_before_it_has_read_the_request() {
    let server = Wire::start(async |mut stream| {
        stream.write_all(b"HTTP/1.0 200 OK\r\nContent-Length: 1\r\n\r\n1").await?;
        read_head(&mut stream).await.map(drop)
    })
    .await;
    let daemon =
        Project::new(&format!("[api.a]\nurl = 'http://{}'\nmin_gap = 0", server.address)).start().await;
    // Whether the reply or the request is first is a race, so it is run many times.
    for _ in 0..30 {
        daemon.refresh("a").await.expect(200);
    }
}

#[tokio::test]
async fn the_words_of_s3_are_in_the_failure() {
    let refusal = "<Error><Code>SignatureDoesNotMatch</Code><Message>Check your key</Message></Error>";
    let upstream = Upstream::answering(move |_| Canned::typed("application/xml", refusal).status(403)).await;
    let failure = polling(&upstream, "api.a.url = 'UPSTREAM'").await.failure("a").await;
    assert_mentions(&failure["message"].to_string(), &["SignatureDoesNotMatch: Check your key"]);
}

#[tokio::test]
async fn a_server_that_offers_http2_and_refuses_it_is_asked_again_without() {
    assert_eq!(
        try_over_tls("HTTP/1.1 200 OK\r\nContent-Length: 1\r\n\r\n1", "", true).await.success(),
        "1\n"
    );
}

#[tokio::test]
async fn a_login_replaces_the_session_cookie_that_headers_set() {
    let upstream = Upstream::answering(|request| match request.path() {
        "/login" => Canned::redirect(302, "/home")
            .header("set-cookie", "sid=new; Path=/")
            .header("set-cookie", "sid=; Path=/login; Max-Age=0")
            .header("set-cookie", "step=gone; Expires=Thu, 01 Jan 1970 00:00:00 GMT"),
        _ => Canned::json(1),
    })
    .await;
    let config = "[api.a]\nurl = 'UPSTREAM/login'\nform.a = 1\nheaders.Cookie = 'sid=old; step=1; theme=dark'\njq = '$cookies'";
    assert_eq!(polling(&upstream, config).await.value("a").await, json!({ "sid": "new" }));
    assert_eq!(upstream.requests_to("/home")[0].header("cookie"), Some("sid=new; theme=dark"));
}

#[tokio::test]
async fn cookies_last_through_the_pages_of_one_fetch_and_no_longer() {
    let upstream = Upstream::answering(|request| {
        Canned::json(if request.query()["p"] == "1" { "[1]" } else { "[]" }).header("set-cookie", "node=a")
    })
    .await;
    let config = "[api.a]\nurl = 'UPSTREAM'\nmin_gap = 0\npages = { next = 'page', param = 'p' }";
    polling(&upstream, config).await.refresh("a").await.expect(200);
    let has_cookie: Vec<_> =
        upstream.requests().iter().map(|request| request.header("cookie").is_some()).collect();
    assert_eq!(has_cookie, [false, true, false, true]);
}
