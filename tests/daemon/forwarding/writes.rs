//! Writes that are slow, unanswered or disguised, and what the cache keeps after them.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use axum::Json;
use axum::response::IntoResponse;
use http::StatusCode;
use serde_json::json;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::net::TcpListener;

use super::caching::{CACHE, number};
use super::*;
use crate::support::{holding_upstream, until};

/// Reads only each request's head, gives the next of `statuses` or no reply, and hangs up.
async fn curt_upstream(statuses: Vec<Option<u16>>) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    tokio::spawn(async move {
        for status in statuses {
            let (mut socket, mut head) = (BufReader::new(listener.accept().await.unwrap().0), String::new());
            while socket.read_line(&mut head).await.unwrap() > 2 {}
            if let Some(status) = status {
                let reply = format!("HTTP/1.1 {status} X\r\nConnection: close\r\nContent-Length: 0\r\n\r\n");
                socket.write_all(reply.as_bytes()).await.unwrap();
            }
        }
    });
    url
}

#[tokio::test]
async fn a_write_that_was_unanswered_drops_its_path_though_its_repeat_is_refused() {
    let url = curt_upstream(vec![Some(200), None, Some(404), Some(404)]).await;
    let daemon = Project::new(&config(&url, CACHE)).start().await;
    get(&daemon, "/x").await.expect(200);
    send(&daemon, Method::DELETE, "/x").await.expect(404);
    get(&daemon, "/x").await.expect(404);
}

#[tokio::test]
async fn a_get_that_names_a_write_in_its_query_is_one() {
    let upstream = Upstream::counting().await;
    let daemon = forwarding(&upstream, CACHE).await;
    for (rest, expected) in [("/x", 1), ("/x?_method=POST", 2), ("/x?_method=POST", 3), ("/x", 4), ("/x", 4)]
    {
        assert_eq!(number(&daemon, rest).await, expected);
    }
    let url = curt_upstream(vec![None, Some(200)]).await;
    get(&Project::new(&config(&url, CACHE)).start().await, "/x?_method=post").await.expect(502);
}

#[tokio::test]
async fn a_write_drops_its_path_again_when_its_reply_ends() {
    let (version, (opened, mut feeds)) = (Arc::new(AtomicU64::new(1)), mpsc::unbounded_channel());
    let current = version.clone();
    let upstream = Upstream::answering(move |request| {
        if request.method == Method::GET {
            return Json(json!({ "n": current.load(SeqCst) })).into_response();
        }
        let (feed, body) = fed_body();
        opened.send(feed).unwrap();
        body.into_response()
    })
    .await;
    let daemon = forwarding(&upstream, CACHE).await;
    let response = request(&daemon, Method::PUT, "/x").send().await.unwrap();
    assert_eq!(number(&daemon, "/x").await, 1);
    version.store(2, SeqCst);
    drop(feeds.recv().await);
    response.bytes().await.unwrap();
    assert_eq!(number(&daemon, "/x").await, 2);
    assert_eq!(get(&daemon, "/x").await.header("freshd-cache"), Some("hit"));
}

#[tokio::test]
async fn after_a_write_timed_out_its_path_is_not_kept_for_a_while() {
    let (upstream, _release) = holding_upstream(1).await;
    let daemon = forwarding(&upstream, &format!("{CACHE}timeout = '2s'")).await;
    send(&daemon, Method::PUT, "/x").await.expect(504);
    for (rest, expected) in [("/x", 2), ("/x", 3), ("/y", 4), ("/y", 4)] {
        assert_eq!(number(&daemon, rest).await, expected);
    }
    until("it is kept again", async || get(&daemon, "/x").await.header("freshd-cache") == Some("hit")).await;
}

#[tokio::test]
async fn a_gateway_s_timeout_leaves_a_write_s_outcome_unknown() {
    let upstream = Upstream::answering(|request| {
        let status = if request.method == Method::PUT { StatusCode::GATEWAY_TIMEOUT } else { StatusCode::OK };
        (status, Json(json!({ "n": request.number })))
    })
    .await;
    let daemon = forwarding(&upstream, CACHE).await;
    number(&daemon, "/x").await;
    send(&daemon, Method::PUT, "/x").await.expect(504);
    assert_eq!([number(&daemon, "/x").await, number(&daemon, "/x").await], [3, 4]);
}

#[tokio::test]
async fn the_refusal_of_an_upload_that_was_not_read_reaches_the_caller() {
    const TRIES: usize = 30;
    let url = curt_upstream(vec![Some(413); TRIES]).await;
    let (daemon, body) = (Project::new(&config(&url, ANYTHING)).start().await, vec![b'x'; 5_000_000]);
    for _ in 0..TRIES {
        let mut socket = open(&daemon, "POST", "/x", "Content-Length: 5000000\r\n").await;
        socket.write_all(&body).await.ok();
        assert_eq!(status_on(socket).await, 413);
    }
}
