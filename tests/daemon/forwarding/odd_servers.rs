//! Servers that bend HTTP, or speak only HTTP/2. The second tier runs its whole table through a forward too.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::ServerConfig;
use tokio_rustls::rustls::crypto::aws_lc_rs;
use tokio_rustls::server::TlsStream;

use super::*;
use crate::upstreams::wire::{Wire, read_head};

#[tokio::test]
async fn a_sloppy_reply_reaches_the_caller_every_time_even_after_a_post() {
    let many_headers: String = (0..120).map(|number| format!("Set-Cookie: c{number}=1\r\n")).collect();
    let packed = gzip("whole");
    let chunked =
        format!("HTTP/1.1 200 OK\r\nTransfer-Encoding: gzip, chunked\r\n\r\n{:x}\r\n", packed.len());
    for reply in [
        b"HTTP/1.1  200OK\r\nContent-Length: 5\r\n\r\nwhole".to_vec(),
        format!("HTTP/1.1 200 OK\r\n{many_headers}Content-Length: 5\r\n\r\nwhole").into(),
        [chunked.as_bytes(), &packed, b"\r\n0\r\n\r\n"].concat(),
    ] {
        let server = Wire::start(move |mut stream| {
            let reply = reply.clone();
            async move {
                loop {
                    read_head(&mut stream).await?;
                    stream.write_all(&reply).await?;
                }
            }
        })
        .await;
        let daemon = Project::new(&config(&format!("http://{}", server.address), ANYTHING)).start().await;
        for method in [Method::POST, Method::POST, Method::GET] {
            assert_eq!(send(&daemon, method, "/x").await.expect(200).text(), "whole");
        }
    }
}

/// A daemon that forwards to a server with TLS, which speaks only `protocol`.
async fn forwarding_over_tls<F>(
    protocol: &str,
    converse: impl Fn(TlsStream<TcpStream>) -> F + Send + Sync + 'static,
) -> (Daemon, Wire)
where
    F: Future<Output = std::io::Result<()>> + Send + 'static,
{
    let certified = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
    let tls = ServerConfig::builder_with_provider(aws_lc_rs::default_provider().into());
    let tls = tls.with_safe_default_protocol_versions().unwrap().with_no_client_auth();
    let mut tls =
        tls.with_single_cert(vec![certified.cert.der().clone()], certified.signing_key.into()).unwrap();
    tls.alpn_protocols = vec![protocol.into()];
    let (acceptor, converse) = (TlsAcceptor::from(Arc::new(tls)), Arc::new(converse));
    let server = Wire::start(move |stream| {
        let (handshake, converse) = (acceptor.accept(stream), converse.clone());
        async move { converse(handshake.await?).await }
    })
    .await;
    let settings = format!("{ANYTHING}\ntls.insecure = true");
    (Project::new(&config(&format!("https://{}", server.address), &settings)).start().await, server)
}

#[tokio::test]
async fn a_request_that_a_goaway_leaves_unprocessed_is_sent_again() {
    const EMPTY_SETTINGS: &[u8] = &[0, 0, 0, 4, 0, 0, 0, 0, 0];
    const GOAWAY_BEFORE_ANY_STREAM: &[u8] = &[0, 0, 8, 7, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];
    for method in [Method::GET, Method::POST] {
        let connections = AtomicUsize::new(0);
        let (daemon, _server) = forwarding_over_tls("h2", move |mut stream| {
            let is_first = connections.fetch_add(1, SeqCst) == 0;
            async move {
                if is_first {
                    stream.write_all(EMPTY_SETTINGS).await?;
                    stream.read_exact(&mut [0; 24]).await?;
                    // It waits for the request's HEADERS frame, whose type is 1.
                    let mut head = [0; 9];
                    while head[3] != 1 {
                        stream.read_exact(&mut head).await?;
                        stream
                            .read_exact(&mut vec![0; u16::from_be_bytes([head[1], head[2]]).into()])
                            .await?;
                    }
                    stream.write_all(GOAWAY_BEFORE_ANY_STREAM).await?;
                    return stream.read_to_end(&mut Vec::new()).await.map(drop);
                }
                let mut connection = h2::server::handshake(stream).await.map_err(std::io::Error::other)?;
                while let Some(Ok((_, mut answer))) = connection.accept().await {
                    answer.send_response(http::Response::new(()), true).unwrap();
                }
                Ok(())
            }
        })
        .await;
        send(&daemon, method, "/x").await.expect(200);
    }
}

#[tokio::test]
async fn without_close_notify_a_body_counts_only_if_it_shows_that_it_is_whole() {
    for (body, status) in [("[21]", 200), ("[21", 502)] {
        let (daemon, _server) = forwarding_over_tls("http/1.1", move |mut stream| async move {
            let mut head = Vec::new();
            while !head.ends_with(b"\r\n\r\n") {
                head.push(stream.read_u8().await?);
            }
            stream.write_all(format!("HTTP/1.1 200 OK\r\n\r\n{body}").as_bytes()).await?;
            stream.flush().await
        })
        .await;
        reload(&daemon, |text| text + "\ncache.ttl = '1h'").await;
        get(&daemon, "/x").await.expect(status);
    }
}
