//! Who may send what, and what of it reaches the upstream.

use super::*;

#[tokio::test]
async fn a_request_goes_on_as_it_came_with_the_forward_s_credential() {
    let upstream = Upstream::counting().await;
    let daemon = forwarding(&upstream, ANYTHING).await;
    let target = "/a%20b/{c}?q='x'&&z=%7e+%2f&flag&q=2";
    let mut socket = open(&daemon, "PATCH", target, "X-Mine: 1\r\nX-Mine: 2\r\nContent-Length: 4\r\n").await;
    socket.write_all(b"body").await.unwrap();
    assert_eq!(status_on(socket).await, 200);
    let sent = &upstream.requests()[0];
    assert_eq!(
        (sent.method.as_str(), sent.uri.to_string(), &*sent.body),
        ("PATCH", format!("/base{target}"), &b"body"[..])
    );
    assert_eq!(sent.headers.get_all("x-mine").iter().collect::<Vec<_>>(), ["1", "2"]);
    assert_eq!(sent.header("authorization"), Some(&*format!("Bearer {TOKEN}")));
    assert_eq!(sent.header("host"), upstream.url.strip_prefix("http://"));

    for (rest, expected) in [("", "/base"), ("/", "/base/"), ("?a", "/base?a"), ("/x?", "/base/x?")] {
        assert_eq!(raw(&daemon, "GET", rest, "").await, 200);
        assert_eq!(upstream.requests().pop().unwrap().uri, expected);
    }
}

#[tokio::test]
async fn the_forward_s_headers_and_parameters_replace_the_caller_s_and_defaults_do_not() {
    let upstream = Upstream::counting().await;
    let settings = "basic = { user = 'u', password = 'p' }\nheaders.X-Tenant = 'ours'\nquery.key = 'a b'\n\
                    [defaults]\nheaders = { X-Usual = 'usual', X-Other = 'other' }";
    let daemon = forwarding(&upstream, settings).await;
    let headers = "x-tenant: theirs\r\nX_Tenant: theirs\r\nX-Usual: mine\r\n";
    assert_eq!(raw(&daemon, "GET", "/x?key=1&a=%41&k%65y=2", headers).await, 200);
    let sent = &upstream.requests()[0];
    assert_eq!(sent.uri, "/base/x?a=%41&key=a%20b");
    let values =
        ["x-tenant", "x_tenant", "x-usual", "x-other", "authorization"].map(|name| sent.header(name));
    assert_eq!(values, [Some("ours"), None, Some("mine"), Some("other"), Some("Basic dTpw")]);
}

#[tokio::test]
async fn a_key_is_needed_and_is_taken_where_sdks_put_it() {
    let upstream = Upstream::counting().await;
    let daemon = forwarding(&upstream, "[client.other]\nkey = 'another-key'\nread = '*'\nwrite = '*'").await;
    let call = |name: &str| daemon.anonymous(Method::GET, &format!("/v1/forward/{name}/x"));
    for refused in [
        call("api"),
        call("api").bearer_auth("wrong"),
        call("api").basic_auth("u", Some("wrong")),
        call("absent"),
    ] {
        assert_eq!(Reply::to(refused).await.expect(401).header("freshd-error"), Some("unauthorized"));
    }
    Reply::to(call("api").bearer_auth("another-key")).await.expect(403);
    Reply::to(call("zone").bearer_auth(KEY)).await.expect(403);
    Reply::to(call("absent").bearer_auth(KEY)).await.expect(404);
    assert_eq!(upstream.count(), 0);

    let aws = format!(
        "AWS4-HMAC-SHA256 Credential={KEY}/20260101/eu/s3/aws4_request, SignedHeaders=host, Signature=0"
    );
    for admitted in [
        call("api").bearer_auth(KEY),
        call("api").bearer_auth(&daemon.admin_key),
        call("api").header("authorization", format!("token {KEY}")),
        call("api").basic_auth("anyone", Some(KEY)),
        call("api").header("x-api-key", KEY),
        call("api").header("x-api-key", KEY).bearer_auth("a placeholder"),
        call("api").header("authorization", aws),
    ] {
        assert_eq!(Reply::to(admitted).await.expect(200).header("freshd-error"), None);
    }
    assert!(upstream.requests().iter().all(|sent| !format!("{sent:?}").contains(KEY)));
}

#[tokio::test]
async fn the_caller_s_key_cookies_and_hop_by_hop_headers_stay_behind() {
    let upstream = Upstream::counting().await;
    let daemon = forwarding(&upstream, "").await;
    let headers = format!(
        "Cookie: a=1\r\nX-Api-Key: other\r\nApi-Key: {KEY}\r\nProxy-Authorization: x\r\nTE: trailers\r\nUpgrade: h2c\r\n\
         Connection: x-hop, authorization, host\r\nX-Hop: 1\r\nKeep-Alive: 5\r\n"
    );
    assert_eq!(raw(&daemon, "GET", "/x", &headers).await, 200);
    let sent = &upstream.requests()[0];
    let mut names: Vec<_> = sent.headers.keys().map(|name| name.as_str()).collect();
    names.sort_unstable();
    assert_eq!(names, ["authorization", "host"]);
    get(&daemon, &format!("/x?access_token={KEY}")).await.expect(400);
    assert_eq!(upstream.count(), 1);
}

#[tokio::test]
async fn only_what_is_allowed_is_sent() {
    let upstream = Upstream::counting().await;
    let daemon = forwarding(&upstream, "").await;
    for (method, status) in
        [("GET", 200), ("HEAD", 200), ("POST", 403), ("DELETE", 403), ("OPTIONS", 403), ("get", 403)]
    {
        assert_eq!(raw(&daemon, method, "/any/thing", "").await, status, "{method}");
    }
    let rules = "allow = ['GET /repos/shop/**', 'POST /repos/shop/*/issues', '* /open/*']";
    reload(&daemon, |config| config + rules).await;
    for (method, rest, status) in [
        ("GET", "/repos/shop/a/b?x=/../y", 200),
        ("POST", "/repos/shop/a/issues", 200),
        ("PURGE", "/open/a", 200),
        ("GET", "/repos/shopping/a", 403),
        ("GET", "/repos/SHOP/a", 403),
        ("HEAD", "/repos/shop/a", 403),
        ("POST", "/repos/shop/a/b/issues", 403),
        ("GET", "/open/a/b", 403),
        ("TRACE", "/open/a", 403),
        ("trace", "/open/a", 403),
    ] {
        assert_eq!(raw(&daemon, method, rest, "").await, status, "{method} {rest}");
    }
    assert_eq!(upstream.count(), 5);
}

#[tokio::test]
async fn no_spelling_of_a_path_leaves_what_is_allowed() {
    let upstream = Upstream::counting().await;
    let rules = "allow = ['GET /shop/**', 'GET /one/*/end', 'GET /files/*.json', 'GET /projects/a%2Fb/*']";
    let daemon = forwarding(&upstream, rules).await;
    let climbing = "../x . ./x %2e%2e/x .%2E/x ..%2fx ..%5Cx ..\\x a/../../x ..;/x ..;a=b/x ..%3b/x %252e%252e/x \
        ..%252fx %25252525252e ..%20/x ..%00/x %c0%ae%c0%ae/x %u002e%u002e/x %ef%bc%8e%ef%bc%8e/x ..%3f a%0d%0ab a%2f..%2f..%2fx";
    let climbing = climbing.split(' ').map(|rest| format!("/shop/{rest}"));
    let parted = "/one/a%2Fb/end /one/a%5cb/end /one/a\\b/end /one/a%252Fb/end /one//end /one/;x/end /one/a%3F/end \
        /one/a%23/end /files/secret;.json /shop%2Fx //shop/x /projects/a/b/c";
    for rest in climbing.chain(parted.split(' ').map(String::from)) {
        assert_eq!(raw(&daemon, "GET", &rest, "").await, 403, "{rest}");
    }
    assert_eq!(upstream.count(), 0);
    let harmless = "/shop/a%2Fb /shop/v1...v2 /shop/.github/..a /shop/a;v=1 /shop/100%25 /shop//x /shop/caf%C3%A9 \
        /one/a%20b/end /projects/a%2fb/c";
    for rest in harmless.split(' ') {
        assert_eq!(raw(&daemon, "GET", rest, "").await, 200, "{rest}");
        assert_eq!(upstream.requests().pop().unwrap().path(), format!("/base{rest}"));
    }
    reload(&daemon, |config| config.replace(rules, "")).await;
    assert_eq!(raw(&daemon, "GET", "/%2e%2e/outside", "").await, 403);
}

#[tokio::test]
async fn no_header_or_parameter_changes_the_method_or_the_host() {
    let upstream = Upstream::counting().await;
    let daemon = forwarding(&upstream, "allow = ['POST /x', 'PUT /x']").await;
    let names = "X-HTTP-Method-Override X-HTTP-Method X-Method-Override X_HTTP_Method_Override X-Forwarded-Host \
        Forwarded X-Host X-Original-URL X-Rewrite-URL X-Original-Method X-HTTP-Host-Override";
    let headers: String = names.split(' ').map(|name| format!("{name}: DELETE\r\n")).collect();
    assert_eq!(raw(&daemon, "POST", "/x", &headers).await, 200);
    assert!(upstream.requests()[0].headers.values().all(|value| value != "DELETE"));
    for (query, status) in [("_method=delete", 403), ("a=1&%5Fmethod=DELETE", 403), ("_method=PUT", 200)] {
        assert_eq!(raw(&daemon, "POST", &format!("/x?{query}"), "").await, status, "{query}");
    }
    Reply::to(request(&daemon, Method::POST, "/x").header("host", "other.example")).await.expect(200);
    assert_eq!(upstream.requests().pop().unwrap().header("host"), upstream.url.strip_prefix("http://"));
}

#[tokio::test]
async fn a_signature_covers_what_is_sent() {
    let upstream = Upstream::counting().await;
    let settings = "allow = '* /**'\nquery.n = '{{ nonce }}'\nmax_body = 10\n\
        headers.X-Signed = '{{ request.method }} {{ request.path }}?{{ request.query }} {{ request.body }}'";
    let daemon = forwarding(&upstream, settings).await;
    for _ in 0..2 {
        Reply::to(request(&daemon, Method::POST, "/x?a=1").body("text")).await.expect(200);
    }
    let sent = upstream.requests();
    assert!(sent.iter().all(|sent| sent.header("x-signed") == Some(&format!("POST {} text", sent.uri))));
    assert_ne!(sent[0].query()["n"], sent[1].query()["n"]);
    Reply::to(request(&daemon, Method::POST, "/x").body("more than ten bytes")).await.expect(413);
}

#[tokio::test]
async fn a_plain_proxy_gets_the_whole_address() {
    let proxy = Upstream::counting().await;
    let settings = format!("proxy = '{}'", proxy.url.replace("//", "//u:p@"));
    let daemon = Project::new(&config("http://api.invalid/base", &settings)).start().await;
    get(&daemon, "/x?a").await.expect(200);
    let sent = &proxy.requests()[0];
    assert_eq!(sent.uri, "http://api.invalid/base/x?a");
    assert_eq!(sent.header("proxy-authorization"), Some("Basic dTpw"));
}

#[tokio::test]
async fn a_wildcard_stands_for_no_empty_name_in_any_reading() {
    let upstream = Upstream::counting().await;
    let rules = "allow = ['DELETE /one/*', 'DELETE /many/**', 'DELETE /dir/*/', 'PUT /*', 'GET /**']";
    let daemon = forwarding(&upstream, rules).await;
    for start in ["/one/", "/many/", "/dir/"] {
        for end in ["", "/", ";x", "%3F", "%23a", "%2F", "%20", "%09", "%2500", "%5C"] {
            assert_eq!(raw(&daemon, "DELETE", &format!("{start}{end}"), "").await, 403, "{start}{end}");
        }
    }
    assert_eq!((raw(&daemon, "PUT", "/", "").await, upstream.count()), (403, 0));
    for rest in ["/one/a", "/one/%C3%A9", "/many/a", "/many/a/b/", "/dir/a/"] {
        assert_eq!(raw(&daemon, "DELETE", rest, "").await, 200, "{rest}");
    }
    for rest in ["", "/", "/a/"] {
        assert_eq!(raw(&daemon, "GET", rest, "").await, 200, "{rest}");
    }
}

#[tokio::test]
async fn a_control_character_is_refused_only_where_it_could_do_harm() {
    let upstream = Upstream::counting().await;
    let daemon = forwarding(&upstream, "allow = ['GET /b/**', 'GET /j/*.json']").await;
    for rest in ["/b/growth_5%2510%25.csv", "/b/100%250ff", "/b/t%09ab", "/b/1%2500"] {
        assert_eq!(raw(&daemon, "GET", rest, "").await, 200, "{rest}");
    }
    for rest in
        ["/b/.%09./x", "/b/.%252%09e/x", "/b/a%00", "/b/a%250d%250ab", "/b/..%2500a", "/j/a%2500.json"]
    {
        assert_eq!(raw(&daemon, "GET", rest, "").await, 403, "{rest}");
    }
}
