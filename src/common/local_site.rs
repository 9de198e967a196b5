//! Serves a few pages of freshd's own on a loopback port: a login's return, and the demo's API.

use axum::Router;
use tokio::net::TcpListener;
use tokio_util::sync::{CancellationToken, DropGuard};

/// Serves until the guard is dropped. A response that is under way then still goes out.
pub fn serve(listener: TcpListener, pages: Router) -> DropGuard {
    let done = CancellationToken::new();
    let serving = axum::serve(listener, pages).with_graceful_shutdown(done.clone().cancelled_owned());
    tokio::spawn(serving.into_future());
    done.drop_guard()
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    use tokio::net::TcpStream;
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
