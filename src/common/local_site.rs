//! Serves a few pages of freshd's own on a loopback port: a login's return, and the demo's API.
//!
//! `axum::serve` would do, but it puts a whole HTTP/2 server in the binary.

use std::pin::pin;
use std::time::Duration;

use axum::Router;
use hyper::server::conn::http1;
use hyper_util::rt::TokioIo;
use hyper_util::service::TowerToHyperService;
use tokio::net::{TcpListener, TcpStream};
use tokio::time::sleep;
use tokio_util::sync::{CancellationToken, DropGuard};

/// Serves until the guard is dropped. A response that is under way then still goes out.
pub fn serve(listener: TcpListener, pages: Router) -> DropGuard {
    let done = CancellationToken::new();
    tokio::spawn(accept(listener, pages, done.clone()));
    done.drop_guard()
}

async fn accept(listener: TcpListener, pages: Router, done: CancellationToken) {
    while let Some(accepted) = done.run_until_cancelled(listener.accept()).await {
        match accepted {
            Ok((socket, _)) => drop(tokio::spawn(answer(socket, pages.clone(), done.clone()))),
            // Out of open files, most likely.
            Err(_) => sleep(Duration::from_millis(50)).await,
        }
    }
}

async fn answer(socket: TcpStream, pages: Router, done: CancellationToken) {
    let service = TowerToHyperService::new(pages);
    let mut connection = pin!(http1::Builder::new().serve_connection(TokioIo::new(socket), service));
    if done.run_until_cancelled(connection.as_mut()).await.is_none() {
        connection.as_mut().graceful_shutdown();
        connection.await.ok();
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    use tokio::sync::mpsc;

    use super::*;

    #[tokio::test]
    async fn at_the_end_a_begun_response_goes_out_and_every_connection_closes() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (address, ended) = (listener.local_addr().unwrap(), CancellationToken::new());
        let ((begin, mut begun), end) = (mpsc::channel(1), ended.clone());
        let page = async move || {
            begin.send(()).await.unwrap();
            end.cancelled().await;
            "the page"
        };
        let serving = serve(listener, Router::new().fallback(page));
        let (mut idle, mut busy) =
            (TcpStream::connect(address).await.unwrap(), TcpStream::connect(address).await.unwrap());
        busy.write_all(b"GET / HTTP/1.1\r\nhost: a\r\n\r\n").await.unwrap();
        begun.recv().await;
        drop(serving);
        assert_eq!(idle.read(&mut [0]).await.unwrap(), 0);
        ended.cancel();
        let mut response = String::new();
        busy.read_to_string(&mut response).await.unwrap();
        assert!(response.ends_with("\r\n\r\nthe page"), "{response}");
    }
}
