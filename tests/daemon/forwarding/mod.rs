//! Requests through `/v1/forward`.

mod caching;
mod credentials;
mod limits;
mod links;
mod odd_servers;
mod open_files;
mod operations;
mod replies;
mod requests;
mod streams;
mod writes;

use std::convert::Infallible;
use std::io::Write;

use axum::body::Body;
use bytes::Bytes;
use http::Method;
use reqwest::RequestBuilder;
use serde_json::Value;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::mpsc;

use crate::support::{Daemon, PATIENCE, Project, Reply, Upstream};

const KEY: &str = "the-key-of-the-bot";
const TOKEN: &str = "the/upstream+token-0123";
const ANYTHING: &str = "allow = '* /**'";

/// `settings` go into `[forward.api]`, and further tables may follow them.
fn config(url: &str, settings: &str) -> String {
    let has_own = ["bearer", "basic", "digest", "aws"].iter().any(|key| settings.contains(key));
    let credential = if has_own { String::new() } else { format!("bearer = '{TOKEN}'") };
    let settings = settings.replace("URL", url.trim_end_matches("/base"));
    format!(
        "[client.bot]\nkey = '{KEY}'\nforward = 'a*'\n[forward.api]\nurl = '{url}'\n{credential}\n{settings}"
    )
}

/// A daemon whose forward `api` leads to `/base` at `upstream`.
async fn forwarding(upstream: &Upstream, settings: &str) -> Daemon {
    Project::new(&config(&format!("{}/base", upstream.url), settings)).start().await
}

fn host_table(upstream: &Upstream, limits: &str) -> String {
    format!("[host.'{}']\n{limits}\n", upstream.url.trim_start_matches("http://"))
}

fn request(daemon: &Daemon, method: Method, rest: &str) -> RequestBuilder {
    daemon.anonymous(method, &format!("/v1/forward/api{rest}")).bearer_auth(KEY)
}

async fn send(daemon: &Daemon, method: Method, rest: &str) -> Reply {
    Reply::to(request(daemon, method, rest)).await
}

async fn get(daemon: &Daemon, rest: &str) -> Reply {
    send(daemon, Method::GET, rest).await
}

async fn get_with(daemon: &Daemon, rest: &str, name: &str, value: &str) -> Reply {
    Reply::to(request(daemon, Method::GET, rest).header(name, value)).await
}

async fn reload(daemon: &Daemon, edit: impl FnOnce(String) -> String) {
    daemon
        .project
        .write("apis.toml", edit(std::fs::read_to_string(daemon.project.path("apis.toml")).unwrap()));
    daemon.call(Method::POST, "/v1/reload").await.expect(200);
}

async fn stats(daemon: &Daemon) -> Value {
    daemon.call(Method::GET, "/v1/stats").await.json()["forwards"][0].clone()
}

/// Sends a head as it is spelt, which a client library would not. `headers` end in a line break.
async fn open(daemon: &Daemon, method: &str, rest: &str, headers: &str) -> TcpStream {
    let mut socket = TcpStream::connect(daemon.url.trim_start_matches("http://")).await.unwrap();
    let head = format!(
        "{method} /v1/forward/api{rest} HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer {KEY}\r\n\
         Connection: close\r\n{headers}\r\n"
    );
    socket.write_all(head.as_bytes()).await.unwrap();
    socket
}

async fn status_on(mut socket: TcpStream) -> u16 {
    let mut start = [0; 12];
    tokio::time::timeout(PATIENCE, socket.read_exact(&mut start)).await.unwrap().unwrap();
    std::str::from_utf8(&start[9..]).unwrap().parse().unwrap()
}

async fn raw(daemon: &Daemon, method: &str, rest: &str, headers: &str) -> u16 {
    status_on(open(daemon, method, rest, headers).await).await
}

/// A body that has what is sent, and ends when the sender is dropped.
fn fed_body() -> (mpsc::Sender<Bytes>, Body) {
    let (feed, mut fed) = mpsc::channel(1);
    let chunks = futures_util::stream::poll_fn(move |context| {
        fed.poll_recv(context).map(|it| it.map(Ok::<_, Infallible>))
    });
    (feed, Body::from_stream(chunks))
}

/// Answers `/base/stream` with a body that the test feeds, and all else with `{}`.
async fn streaming_upstream(
    headers: &'static [(&'static str, &'static str)],
) -> (Upstream, mpsc::UnboundedReceiver<mpsc::Sender<Bytes>>) {
    use axum::response::{AppendHeaders, IntoResponse};
    let (opened, feeds) = mpsc::unbounded_channel();
    let upstream = Upstream::answering(move |request| {
        if request.path() != "/base/stream" {
            return axum::Json(serde_json::json!({})).into_response();
        }
        let (feed, body) = fed_body();
        opened.send(feed).unwrap();
        (AppendHeaders(headers.iter().copied()), body).into_response()
    });
    (upstream.await, feeds)
}

fn gzip(text: impl AsRef<[u8]>) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(text.as_ref()).unwrap();
    encoder.finish().unwrap()
}
mod working_memory;
