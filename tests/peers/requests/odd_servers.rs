//! Servers that bend HTTP, as routers, meters and NAS boxes do. curl is the judge of what can be fetched.

use std::io::Write;

use futures_util::{StreamExt, stream};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio_util::task::AbortOnDropHandle;

use super::oracle::Expected::{self, Refused, Same};
use super::oracle::{BODY, compare, project};
use crate::support::{Output, Project};

const UNREADABLE: Expected = Refused(&["not HTTP that can be read safely", "reverse proxy"]);
const CUT_SHORT: Expected = Refused(&["broke off", "reverse proxy"]);

/// Replies to any request, after which the server hangs up. `BODY` is 11 bytes long.
#[rustfmt::skip]
const REPLIES: &[(&str, &[u8], Expected)] = &[
    ("a space before the colon", b"HTTP/1.1 200 OK\r\nServer : box\r\nContent-Length: 11\r\n\r\nBODY", Same),
    ("a space before the length's colon", b"HTTP/1.1 200 OK\r\nContent-Length : 11\r\n\r\nBODY", Same),
    ("no space after the colon", b"HTTP/1.1 200 OK\r\nContent-Length:11\r\n\r\nBODY", Same),
    ("a padded length", b"HTTP/1.1 200 OK\r\nContent-Length:    0011  \r\n\r\nBODY", Same),
    ("the same length twice", b"HTTP/1.1 200 OK\r\nContent-Length: 11\r\nContent-Length: 11\r\n\r\nBODY", Same),
    ("a folded header", b"HTTP/1.1 200 OK\r\nServer: a\r\n\tb\r\nContent-Length: 11\r\n\r\nBODY", Same),
    ("a space in a name", b"HTTP/1.1 200 OK\r\nCache Control: no\r\nContent-Length: 11\r\n\r\nBODY", Same),
    ("brackets in a name", b"HTTP/1.1 200 OK\r\nX-Mode[0]: a\r\nContent-Length: 11\r\n\r\nBODY", Same),
    ("an empty name", b"HTTP/1.1 200 OK\r\n: a\r\nContent-Length: 11\r\n\r\nBODY", Same),
    ("an empty value", b"HTTP/1.1 200 OK\r\nContent-Type:\r\nContent-Length: 11\r\n\r\nBODY", Same),
    ("a control character in a value", b"HTTP/1.1 200 OK\r\nSet-Cookie: a=\x01\r\nContent-Length: 11\r\n\r\nBODY", Same),
    ("Latin-1 in a value", b"HTTP/1.1 200 OK\r\nServer: B\xfcro\r\nContent-Length: 11\r\n\r\nBODY", Same),
    ("a date that is none", b"HTTP/1.1 200 OK\r\nDate: 0\r\nExpires: -1\r\nContent-Length: 11\r\n\r\nBODY", Same),
    ("bare line feeds", b"HTTP/1.1 200 OK\nContent-Length: 11\n\nBODY", Same),
    ("no reason", b"HTTP/1.1 200\r\nContent-Length: 11\r\n\r\nBODY", Same),
    ("a reason in Latin-1", b"HTTP/1.1 200 Gepr\xfcft\r\nContent-Length: 11\r\n\r\nBODY", Same),
    ("a reason with control characters", b"HTTP/1.1 200 \x01\x02\r\nContent-Length: 11\r\n\r\nBODY", Same),
    ("two spaces before the status", b"HTTP/1.1  200  OK\r\nContent-Length: 11\r\n\r\nBODY", Same),
    ("no space before the reason", b"HTTP/1.1 200OK\r\nContent-Length: 11\r\n\r\nBODY", Same),
    ("a version in lower case", b"http/1.1 200 OK\r\nContent-Length: 11\r\n\r\nBODY", Same),
    ("HTTP/2 in name only", b"HTTP/2 200 OK\r\nContent-Length: 11\r\n\r\nBODY", Same),
    ("a bare CR in a value", b"HTTP/1.1 200 OK\r\nServer: a\r\r\nContent-Length: 11\r\n\r\nBODY", Same),
    ("HTTP/1.0 with no length", b"HTTP/1.0 200 OK\r\n\r\nBODY", Same),
    ("HTTP/1.1 with no length", b"HTTP/1.1 200 OK\r\nConnection: keep-alive\r\n\r\nBODY", Same),
    ("an unasked 100", b"HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 200 OK\r\nContent-Length: 11\r\n\r\nBODY", Same),
    ("early hints", b"HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\nHTTP/1.1 200 OK\r\nContent-Length: 11\r\n\r\nBODY", Same),
    ("an offer to upgrade", b"HTTP/1.1 200 OK\r\nUpgrade: h2c\r\nConnection: Upgrade\r\nContent-Length: 11\r\n\r\nBODY", Same),
    ("bytes past the length", b"HTTP/1.1 200 OK\r\nContent-Length: 11\r\n\r\nBODY\r\n\0\0", Same),
    ("chunks with extensions and a trailer", b"HTTP/1.1 200 OK\r\nTransfer-Encoding: Chunked\r\n\r\n00B;a=b\r\nBODY\r\n0\r\nX-Sum: 1\r\n\r\n", Same),
    ("a padded chunk size", b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\nb   \r\nBODY\r\n0\r\n\r\n", Same),
    ("chunks with bare line feeds", b"HTTP/1.1 200 OK\nTransfer-Encoding: chunked\n\nb\nBODY\n0\n\n", CUT_SHORT),
    ("chunks and a length", b"HTTP/1.1 200 OK\r\nContent-Length: 3\r\nTransfer-Encoding: chunked\r\n\r\nb\r\nBODY\r\n0\r\n\r\n", Same),
    ("chunks in HTTP/1.0", b"HTTP/1.0 200 OK\r\nTransfer-Encoding: chunked\r\n\r\nb\r\nBODY\r\n0\r\n\r\n", Same),
    ("an identity transfer coding", b"HTTP/1.1 200 OK\r\nTransfer-Encoding: identity\r\n\r\nBODY", Same),
    ("a charset as the content coding", b"HTTP/1.1 200 OK\r\nContent-Encoding: UTF-8\r\n\r\nBODY", Same),
    ("a status of its own", b"HTTP/1.1 299 Fine\r\nContent-Length: 11\r\n\r\nBODY", Same),
    ("chunks under another coding", b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked, identity\r\n\r\nb\r\nBODY\r\n0\r\n\r\n", CUT_SHORT),
    ("gzip in name only", b"HTTP/1.1 200 OK\r\nContent-Encoding: gzip\r\n\r\nBODY", Refused(&["corrupt", "Accept-Encoding"])),
    ("two lengths", b"HTTP/1.1 200 OK\r\nContent-Length: 5\r\nContent-Length: 11\r\n\r\nBODY", UNREADABLE),
    ("two lengths, one with a space", b"HTTP/1.1 200 OK\r\nContent-Length : 5\r\nContent-Length: 11\r\n\r\nBODY", UNREADABLE),
    ("a length with a unit", b"HTTP/1.1 200 OK\r\nContent-Length: 11 bytes\r\n\r\nBODY", UNREADABLE),
    ("a negative length", b"HTTP/1.1 200 OK\r\nContent-Length: -1\r\n\r\nBODY", UNREADABLE),
    ("no head", b"BODY", UNREADABLE),
    ("a length too great", b"HTTP/1.1 200 OK\r\nContent-Length: 12\r\n\r\nBODY", CUT_SHORT),
    ("no last chunk", b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\nb\r\nBODY\r\n", CUT_SHORT),
];

/// curl's flags, a path, and what the server insists on finding in the request.
#[rustfmt::skip]
const DEMANDS: &[(&str, &str, &str)] = &[
    (r#"-u "$ID:$SECRET""#, "/", "\r\nAuthorization: Basic YWRtaW46cMOkc3N3b3Jk\r\n"),
    (r#"-H "Authorization: Bearer $TOKEN""#, "/", "\r\nAuthorization: Bearer t0ken\r\n"),
    (r#"-b "sid=$TOKEN""#, "/", "\r\nCookie: sid=t0ken\r\n"),
    ("-H 'nonce: 1' -H 'sign: 2'", "/", "\r\nnonce: 1\r\nsign: 2\r\n"),
    ("-H 'nonce: 1' -H 'Content-Type: text/plain'", "/", "\r\nnonce: 1\r\n"),
    ("-H 'X-Requested-With: a' -H 'accept: text/json'", "/", "\r\nX-Requested-With: a\r\n"),
    ("-H 'Host: box.local'", "/", " HTTP/1.1\r\nHost: box.local\r\n"),
    ("-H 'Accept-Encoding: identity'", "/", "\r\nAccept-Encoding: identity\r\n"),
    ("-H 'X-Room: Büro'", "/", "\r\nX-Room: Büro\r\n"),
    ("", "/", " HTTP/1.1\r\nHost: 127.0.0.1:"),
    ("", "/", "\r\nAccept: */*\r\n"),
    ("", "/", "\r\nUser-Agent: "),
    ("-d a=1", "/", "\r\nContent-Length: 3\r\n"),
    ("-d a=1", "/", "\r\nContent-Type: application/x-www-form-urlencoded\r\n"),
    ("-d ''", "/", "\r\nContent-Length: 0\r\n"),
    ("-X PUT -d ''", "/", "\r\nContent-Length: 0\r\n"),
    ("-X DELETE -d ''", "/", "\r\nContent-Length: 0\r\n"),
    ("-X GET -d a=1", "/", "\r\n\r\na=1"),
    ("-X PROPFIND", "/", "PROPFIND / "),
    ("-g", "/cgi?f[0]=a|b&c={d}&e=^`", "GET /cgi?f[0]=a|b&c={d}&e=^` "),
    ("", "//a%2Fb;c=d/?x&&y=%zz", "GET //a%2Fb;c=d/?x&&y=%zz "),
];

type Script = fn(&str) -> Vec<u8>;

const SCRIPTS: &[(&str, &str, Script, Expected)] = &[
    ("many headers", "", many_headers, Same),
    ("a huge header", "", |_| reply("200 OK", &format!("X-Policy: {}\r\n", "a".repeat(60_000))), Same),
    ("gzip that was not asked for", "--compressed", |_| gzipped("Content-Encoding: x-gzip"), Same),
    ("gzip as a transfer coding", "--tr-encoding", |_| gzipped("Transfer-Encoding: gzip"), Same),
    ("a new session after a login", r#"-L -c jar -d user=me"#, replaces_the_session, Same),
    ("a cookie for one path", "-L -c jar", scopes_its_cookies, Same),
    ("a cookie deleted by its date", "-L -c jar", deletes_a_cookie, Same),
    ("a space in a redirect", "-L", |request| redirects(request, "/a b?c=d", "GET /a%20b?c=d "), Same),
    ("UTF-8 in a redirect", "-L", |request| redirects(request, "/büro", "GET /b%"), Same),
    ("Latin-1 in a redirect", "-L", redirects_in_latin_1, Same),
    ("a redirect to a query", "-L", |request| redirects(request, "?lang=en#top", "GET /?lang=en "), Same),
    (
        "a redirect to itself",
        "-L",
        |_| reply("302 Found", "Location: /\r\n"),
        Refused(&["10 redirects", "`url`"]),
    ),
    (
        "a credential for another origin",
        r#"--location-trusted -u "$ID:$SECRET""#,
        moves_away,
        Refused(&["other origin", "`url`"]),
    ),
    (
        "Digest, when Basic is sent",
        r#"-u "$ID:$SECRET""#,
        |request| digest(request, "qop=\"auth\""),
        Refused(&["`digest`"]),
    ),
    ("Digest", r#"--digest -u "$ID:$SECRET""#, |request| digest(request, "qop=\"auth\", opaque=\"\""), Same),
    (
        "Digest after a POST",
        r#"--digest -u "$ID:$SECRET" -d a=1"#,
        |request| digest(request, "qop=auth"),
        Same,
    ),
    ("Digest of RFC 2069", r#"--digest -u "$ID:$SECRET""#, |request| digest(request, "stale=FALSE"), Same),
    (
        "Digest with a session key",
        r#"--digest -u "$ID:$SECRET""#,
        |request| digest(request, "qop=\"auth-int,auth\", algorithm=\"MD5-sess\""),
        Same,
    ),
    (
        "Digest of the body too",
        r#"--digest -u "$ID:$SECRET""#,
        |request| digest(request, "qop=\"auth-int\",algorithm=md5"),
        Same,
    ),
    (
        "Digest with a hashed user",
        r#"--digest -u "$ID:$SECRET""#,
        |request| digest(request, "qop=\"auth\", userhash=true"),
        Same,
    ),
    (
        "NTLM",
        r#"-u "$ID:$SECRET""#,
        |_| reply("401 No", "WWW-Authenticate: NTLM\r\n"),
        Refused(&["NTLM", "Basic"]),
    ),
];

fn reply(status: &str, headers: &str) -> Vec<u8> {
    let body = if status == "200 OK" { BODY } else { "" };
    format!("HTTP/1.1 {status}\r\n{headers}Connection: close\r\nContent-Length: {}\r\n\r\n{body}", body.len())
        .into()
}

fn only_if(is_right: bool) -> Vec<u8> {
    reply(if is_right { "200 OK" } else { "400 Bad Request" }, "")
}

fn header<'a>(request: &'a str, name: &str) -> &'a str {
    request.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": ")).unwrap_or("")
}

fn path(request: &str) -> &str {
    request.split(' ').nth(1).unwrap()
}

fn many_headers(_: &str) -> Vec<u8> {
    reply("200 OK", &(0..400).map(|number| format!("Set-Cookie: c{number}=1\r\n")).collect::<String>())
}

fn gzipped(label: &str) -> Vec<u8> {
    let head = format!("HTTP/1.1 200 OK\r\n{label}\r\n\r\n").into_bytes();
    let mut encoder = flate2::write::GzEncoder::new(head, flate2::Compression::fast());
    encoder.write_all(BODY.as_bytes()).unwrap();
    encoder.finish().unwrap()
}

fn redirects(request: &str, to: &str, wanted: &str) -> Vec<u8> {
    match path(request) {
        "/" => reply("302 Found", &format!("Location: {to}\r\n")),
        _ => only_if(request.starts_with(wanted)),
    }
}

fn redirects_in_latin_1(request: &str) -> Vec<u8> {
    match path(request) {
        "/" => b"HTTP/1.0 302 Found\r\nLocation: /b\xfcro\r\n\r\n".into(),
        other => only_if(other.eq_ignore_ascii_case("/b%fcro")),
    }
}

fn replaces_the_session(request: &str) -> Vec<u8> {
    match path(request) {
        "/" => reply("307 Wait", "Location: /login\r\nSet-Cookie: sid=form\r\n"),
        "/login" => reply("303 See Other", "Location: /home\r\nSet-Cookie: sid=new; HttpOnly\r\n"),
        _ => only_if(header(request, "Cookie") == "sid=new"),
    }
}

fn scopes_its_cookies(request: &str) -> Vec<u8> {
    let cookies = "Set-Cookie: sid=a; Path=/app\r\nSet-Cookie: sid=b; Path=/admin\r\nSet-Cookie: c=1; Domain=other.test\r\n";
    match path(request) {
        "/" => reply("302 Found", &format!("Location: /app/home\r\n{cookies}")),
        _ => only_if(header(request, "Cookie") == "sid=a"),
    }
}

fn deletes_a_cookie(request: &str) -> Vec<u8> {
    match path(request) {
        "/" => reply("302 Found", "Location: /out\r\nSet-Cookie: a=1\r\nSet-Cookie: b=\"x y\"\r\n"),
        "/out" => reply(
            "302 Found",
            "Location: /end\r\nSet-Cookie: a=gone; expires=Thu, 01-Jan-1970 00:00:01 GMT\r\n",
        ),
        _ => only_if(header(request, "Cookie") == "b=\"x y\""),
    }
}

/// To the same server under another name.
fn moves_away(request: &str) -> Vec<u8> {
    match header(request, "Host").strip_prefix("127.0.0.1") {
        Some(port) => reply("301 Moved", &format!("Location: http://localhost{port}/\r\n")),
        None if header(request, "Authorization").is_empty() => reply("401 Unauthorized", ""),
        None => only_if(true),
    }
}

/// Checks by the RFC's formulas. That curl passes too shows that they are read rightly here.
fn digest(request: &str, options: &str) -> Vec<u8> {
    let Some(answer) = header(request, "Authorization").strip_prefix("Digest ") else {
        let challenges = format!(
            "Basic realm=\"a\"\r\nWWW-Authenticate: Digest realm=\"a, \\\"b\\\"\", nonce=\"n/1=\", {options}"
        );
        let challenges = if header(request, "Authorization").is_empty() {
            &challenges
        } else {
            challenges.split_once(": ").unwrap().1
        };
        return reply("401 Unauthorized", &format!("WWW-Authenticate: {challenges}\r\n"));
    };
    let field = |name: &str| {
        answer
            .split(", ")
            .find_map(|field| field.strip_prefix(name)?.strip_prefix('='))
            .unwrap_or("")
            .trim_matches('"')
    };
    let md5 = |parts: &[&str]| format!("{:x}", md5::compute(parts.join(":")));
    let (realm, nonce, method) = ("a, \"b\"", "n/1=", request.split(' ').next().unwrap());
    let mut key = md5(&["admin", realm, "pässword"]);
    if options.contains("-sess") {
        key = md5(&[&key, nonce, field("cnonce")]);
    }
    let target = match field("qop") {
        "auth-int" => md5(&[method, path(request), &md5(&[request.split_once("\r\n\r\n").unwrap().1])]),
        _ => md5(&[method, path(request)]),
    };
    let response = match options.contains("qop") {
        true => md5(&[&key, nonce, field("nc"), field("cnonce"), field("qop"), &target]),
        false => md5(&[&key, nonce, &target]),
    };
    let user = if options.contains("userhash") { md5(&["admin", realm]) } else { "admin".into() };
    only_if(field("response") == response && field("username") == user && field("uri") == path(request))
}

async fn read_request(stream: &mut TcpStream) -> std::io::Result<String> {
    let mut request = Vec::new();
    while !request.ends_with(b"\r\n\r\n") {
        request.push(stream.read_u8().await?);
    }
    let head = String::from_utf8_lossy(&request).to_ascii_lowercase();
    stream.take(header(&head, "content-length").parse().unwrap_or(0)).read_to_end(&mut request).await?;
    Ok(String::from_utf8_lossy(&request).into())
}

async fn try_server(
    (name, flags, path): (&str, &str, &str),
    answer: impl Fn(&str) -> Vec<u8> + Clone + Send + Sync + 'static,
    expected: Expected,
) -> Option<String> {
    let (url, _server) = serve(answer).await;
    let command = format!("curl {flags} '{url}{path}'");
    compare(&project(), &command, expected).await.err().map(|difference| format!("{name}: {difference}"))
}

/// Whether curl gets through a forward what an entry gets from the server, and an error where an entry fails.
async fn try_through_forward(
    (name, flags, path): (&str, &str, &str),
    answer: impl Fn(&str) -> Vec<u8> + Clone + Send + Sync + 'static,
    is_readable: bool,
) -> Option<String> {
    let (url, _server) = serve(answer).await;
    // Credentials and the host are the forward's to set, and not the caller's.
    let (flags, own) = match flags.split_once("$ID:$SECRET\"") {
        Some((before, after)) => {
            let scheme = if before.contains("--digest") { "digest" } else { "basic" };
            (after, format!("{scheme} = {{ user = 'admin', password = 'pässword' }}"))
        }
        None if flags.contains("Bearer") => ("", "bearer = 't0ken'".into()),
        None if flags.starts_with("-b") => ("", "headers.Cookie = 'sid=t0ken'".into()),
        None if flags.contains("Host:") => ("", "headers.Host = 'box.local'".into()),
        None if flags.contains("nonce") => ("", "headers = { nonce = '1', sign = '2' }".into()),
        None => (flags, String::new()),
    };
    let daemon = Project::new(&format!("[forward.odd]\nurl = '{url}'\nallow = '* /**'\n{own}")).start().await;
    let mut bash = daemon.project.program("bash");
    let (key, address) = (&daemon.admin_key, format!("{}/v1/forward/odd{path}", daemon.url));
    bash.args(["-c", &format!("curl {flags} -H 'X-Api-Key: {key}' '{address}' -sSf --max-time 20")]);
    let curl = Output::of(bash).await;
    let is_as_expected =
        if is_readable { curl.code == Some(0) && curl.stdout == BODY } else { curl.code != Some(0) };
    (!is_as_expected).then(|| format!("{name}: {curl:?}"))
}

async fn serve(
    answer: impl Fn(&str) -> Vec<u8> + Clone + Send + Sync + 'static,
) -> (String, AbortOnDropHandle<()>) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let server = AbortOnDropHandle::new(tokio::spawn(async move {
        while let Ok((mut stream, _)) = listener.accept().await {
            let answer = answer.clone();
            tokio::spawn(async move {
                let reply = answer(&read_request(&mut stream).await?);
                stream.write_all(&reply).await
            });
        }
    }));
    (url, server)
}

async fn assert_all(cases: impl IntoIterator<Item = impl Future<Output = Option<String>>>) {
    let outcomes: Vec<_> = stream::iter(cases).buffered(3).collect().await;
    let differences: Vec<_> = outcomes.into_iter().flatten().collect();
    assert!(differences.is_empty(), "{}", differences.join("\n\n"));
}

#[tokio::test]
#[ignore = "needs curl"]
async fn odd_replies_are_read_as_curl_reads_them() {
    use bstr::ByteSlice;
    let case = |&(name, reply, expected): &(&'static str, &'static [u8], _)| {
        try_server((name, "", "/"), move |_| reply.replace("BODY", BODY), expected)
    };
    assert_all(REPLIES.iter().map(case)).await;
}

#[tokio::test]
#[ignore = "needs curl"]
async fn fussy_servers_find_what_curl_sends() {
    let case = |&(flags, path, wanted): &(&'static str, &'static str, &'static str)| {
        try_server((wanted, flags, path), move |request| only_if(request.contains(wanted)), Same)
    };
    assert_all(DEMANDS.iter().map(case)).await;
}

#[tokio::test]
#[ignore = "needs curl"]
async fn redirects_cookies_and_challenges_end_where_they_do_for_curl() {
    let case = |&(name, flags, script, expected): &(&'static str, &'static str, Script, _)| {
        try_server((name, flags, "/"), script, expected)
    };
    assert_all(SCRIPTS.iter().map(case)).await;
}

#[tokio::test]
#[ignore = "needs curl"]
async fn a_forward_copes_with_each_odd_server_as_an_entry_does() {
    use bstr::ByteSlice;
    let replies = REPLIES.iter().map(|&(name, reply, expected)| {
        // A forward leaves `Content-Encoding` to its caller, and curl was not asked to undo it.
        let is_readable = matches!(expected, Same) || name == "gzip in name only";
        try_through_forward((name, "", "/"), move |_| reply.replace("BODY", BODY), is_readable)
    });
    assert_all(replies).await;
    let demands = DEMANDS.iter().map(|&(flags, path, wanted)| {
        try_through_forward((wanted, flags, path), move |request| only_if(request.contains(wanted)), true)
    });
    assert_all(demands).await;
    // A forward passes no cookies, and never gives its credential to another origin.
    let scripts =
        SCRIPTS.iter().filter(|(_, flags, ..)| !flags.contains("jar") && !flags.contains("trusted"));
    let scripts = scripts.map(|&(name, flags, script, expected)| {
        try_through_forward((name, flags, "/"), script, matches!(expected, Same))
    });
    assert_all(scripts).await;
}
