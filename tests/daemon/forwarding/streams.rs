//! Bodies that take their time.

use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::*;
use crate::support::holding_upstream;

pub const EVENTS: &[(&str, &str)] = &[("content-type", "text/event-stream")];

#[tokio::test]
async fn events_come_one_by_one_and_hanging_up_ends_the_upstream_request() {
    let (upstream, mut feeds) = streaming_upstream(EVENTS).await;
    let daemon = forwarding(&upstream, "cache.ttl = '1h'\nrewrite_links = true").await;
    let mut response = request(&daemon, Method::GET, "/stream").send().await.unwrap();
    let feed = feeds.recv().await.unwrap();
    for event in ["data: 1\n\n", "data: 2\n\n"] {
        feed.send(event.into()).await.unwrap();
        assert_eq!(response.chunk().await.unwrap().unwrap(), event);
    }
    drop(response);
    timeout(PATIENCE, feed.closed()).await.unwrap();
}

#[tokio::test]
async fn a_caller_who_does_not_read_holds_the_upstream_back_without_a_timeout() {
    let (upstream, mut feeds) = streaming_upstream(&[]).await;
    let daemon = forwarding(&upstream, "timeout = '1s'").await;
    let response = request(&daemon, Method::GET, "/stream").send().await.unwrap();
    let (feed, piece, mut sent) = (feeds.recv().await.unwrap(), Bytes::from(vec![b'x'; 1 << 18]), 0);
    while let Ok(result) = timeout(Duration::from_millis(1500), feed.send(piece.clone())).await {
        result.unwrap();
        sent += piece.len();
        assert!(sent < 100 << 20, "nothing holds the upstream back");
    }
    drop(feed);
    assert_eq!(response.bytes().await.unwrap().len(), sent);
}

/// The daemon, and the upstream's end of what a caller has begun to send on the other socket.
async fn begin(settings: &str, method: &str, headers: &str, start: &str) -> (Daemon, TcpStream, TcpStream) {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let daemon =
        Project::new(&config(&format!("http://{}", listener.local_addr().unwrap()), settings)).start().await;
    let mut caller = open(&daemon, method, "/x", headers).await;
    caller.write_all(start.as_bytes()).await.unwrap();
    (daemon, caller, timeout(PATIENCE, listener.accept()).await.unwrap().unwrap().0)
}

async fn read_up_to(socket: &mut TcpStream, end: &str) {
    let mut read = Vec::new();
    while !read.ends_with(end.as_bytes()) {
        read.push(timeout(PATIENCE, socket.read_u8()).await.unwrap().unwrap());
    }
}

#[tokio::test]
async fn an_upload_goes_up_as_it_comes_and_may_outlast_the_timeout() {
    let settings = format!("{ANYTHING}\ntimeout = '2s'");
    let (_daemon, mut caller, mut upstream) =
        begin(&settings, "POST", "Transfer-Encoding: chunked\r\n", "").await;
    for _ in 0..8 {
        caller.write_all(b"5\r\npiece\r\n").await.unwrap();
        read_up_to(&mut upstream, "piece").await;
        sleep(Duration::from_millis(300)).await;
    }
    caller.write_all(b"0\r\n\r\n").await.unwrap();
    read_up_to(&mut upstream, "0\r\n\r\n").await;
    upstream.write_all(b"HTTP/1.1 204 No Content\r\n\r\n").await.unwrap();
    assert_eq!(status_on(caller).await, 204);
}

#[tokio::test]
async fn an_upload_that_stalls_is_the_caller_s_fault() {
    let settings = format!("{ANYTHING}\ntimeout = '300ms'");
    let (_daemon, caller, _upstream) = begin(&settings, "POST", "Content-Length: 9\r\n", "half").await;
    assert_eq!(status_on(caller).await, 408);
}

#[tokio::test]
async fn hanging_up_before_the_head_ends_the_upstream_request() {
    for settings in ["timeout = '1h'", "timeout = '1h'\ncache.ttl = '1h'"] {
        let (_daemon, caller, mut upstream) = begin(settings, "GET", "", "").await;
        drop(caller);
        timeout(PATIENCE, upstream.read_to_end(&mut Vec::new())).await.unwrap().unwrap();
    }
}

#[tokio::test]
async fn the_timeout_covers_the_head_and_each_silence() {
    let (slow, _release) = holding_upstream(1).await;
    let reply = get(&forwarding(&slow, "timeout = '200ms'").await, "/x").await.expect(504);
    assert_eq!(reply.header("freshd-error"), Some("upstream_timeout"));

    let (upstream, mut feeds) = streaming_upstream(EVENTS).await;
    let daemon = forwarding(&upstream, "timeout = '2s'").await;
    let mut response = request(&daemon, Method::GET, "/stream").send().await.unwrap();
    let feed = feeds.recv().await.unwrap();
    for _ in 0..8 {
        sleep(Duration::from_millis(300)).await;
        feed.send(":\n".into()).await.unwrap();
        response.chunk().await.unwrap().unwrap();
    }
    assert!(response.chunk().await.is_err_and(|error| !error.is_timeout()));
    assert_eq!(stats(&daemon).await["errors"], 1);
}
