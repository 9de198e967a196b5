//! A link to Redis on which a transfer takes longer than Redis may be silent.

use std::net::SocketAddr;
use std::time::Duration;

use http::Method;
use serde_json::json;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpSocket, TcpStream};
use tokio::time::{Instant, sleep_until};
use tokio_util::task::AbortOnDropHandle;

use super::harness::*;
use super::provider::Provider;
use super::redis::Redis;
use crate::support::{Daemon, Project, Reply, until};

const BUFFER: usize = 64 << 10;

/// A proxy that passes on so many bytes a second, in each direction of each connection.
struct SlowLink {
    url: String,
    _task: AbortOnDropHandle<()>,
}

impl SlowLink {
    fn to(redis: &Redis, rate: u32) -> Self {
        let (socket, port) = (TcpSocket::new_v4().unwrap(), redis.port);
        // A slow network holds little, whereas loopback's buffers grow to megabytes.
        socket.set_recv_buffer_size(BUFFER as u32).unwrap();
        socket.bind(SocketAddr::from(([127, 0, 0, 1], 0))).unwrap();
        let listener = socket.listen(16).unwrap();
        let url = format!("redis://{}", listener.local_addr().unwrap());
        let task = tokio::spawn(async move {
            while let Ok((mut daemon, _)) = listener.accept().await {
                let Ok(mut redis) = TcpStream::connect(("127.0.0.1", port)).await else { continue };
                tokio::spawn(async move {
                    let ((from_daemon, to_daemon), (from_redis, to_redis)) = (daemon.split(), redis.split());
                    tokio::select! {
                        () = copy(from_daemon, to_redis, rate) => {}
                        () = copy(from_redis, to_daemon, rate) => {}
                    }
                });
            }
        });
        Self { url, _task: AbortOnDropHandle::new(task) }
    }
}

async fn copy(mut from: impl AsyncRead + Unpin, mut to: impl AsyncWrite + Unpin, rate: u32) {
    let mut buffer = vec![0; BUFFER];
    while let Ok(length @ 1..) = from.read(&mut buffer).await {
        let next_read = Instant::now() + Duration::from_secs(length as u64) / rate;
        if to.write_all(&buffer[..length]).await.is_err() {
            return;
        }
        sleep_until(next_read).await;
    }
}

async fn put_text(daemon: &Daemon, key: &str, bytes: usize) {
    let request = daemon.admin(Method::PUT, &format!("/v1/values/{key}"));
    Reply::to(request.body(format!("\"{}\"", "x".repeat(bytes)))).await.expect(201);
}

async fn cut_and_rejoin(redis: &Redis, daemon: &Daemon) {
    let returns = || daemon.log().matches("Redis is back").count();
    let before = returns();
    for kind in ["pubsub", "normal"] {
        redis.cli(&["client", "kill", "type", kind]).await;
    }
    until("the daemon has rejoined", async || returns() > before).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_daemon_rejoins_and_refills_50_mb_at_100_mbit_a_second() {
    let (redis, provider) = (Redis::new().await, Provider::start().await);
    let near = join(&redis, "").await;
    for number in 0..50 {
        put_text(&near, &format!("large/{number}"), 1_000_000).await;
    }
    near.stop().await;
    let link = SlowLink::to(&redis, 12_500_000);
    let far = Project::new(&config(&link.url, &provider.entry())).start().await;
    far.read("large/49").await.expect(200);
    cut_and_rejoin(&redis, &far).await;
    put(&far, "after", json!(1)).await.expect(201);
    rotate(&far).await;

    redis.cli(&["flushall"]).await;
    until("Redis is filled again", async || {
        redis.cli(&["keys", "freshd:record:value:large/*"]).await.lines().count() == 50
    })
    .await;
    rotate(&far).await;
    provider.saw_no_token_twice();
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn one_value_may_take_longer_than_the_timeout_in_either_direction() {
    let redis = Redis::new().await;
    let link = SlowLink::to(&redis, 500_000);
    let daemon = Project::new(&config(&link.url, "")).start().await;
    let working_memory = async || daemon.get("/v1/stats").await.json()["working_memory"]["bytes"].as_u64();
    let is_counted = until("the transfer is counted", async || working_memory().await >= Some(4 * 2_200_000));
    tokio::join!(put_text(&daemon, "large", 2_200_000), is_counted);
    // A write first reads the log, which has the large value.
    put(&daemon, "small", json!(1)).await.expect(201);
    assert!(!daemon.log().contains("ERROR"), "{}", daemon.log());
    cut_and_rejoin(&redis, &daemon).await;
    put(&daemon, "small", json!(2)).await.expect(200);
}
