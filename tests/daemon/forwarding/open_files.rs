//! A daemon with few open files keeps some for its polls and tokens.

use futures_util::future::join_all;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use serde_json::json;

use super::*;
use crate::support::until;
use crate::upstreams::wire::{Wire, read_head};

const LIMIT: usize = 256;

async fn start_with_few_files(config: &str) -> Daemon {
    let project = Project::new(config);
    let mut shell = project.program("sh");
    shell
        .args(["-c", &format!("ulimit -n {LIMIT} && exec \"$0\" run --listen 127.0.0.1:0")])
        .arg(Project::binary());
    Daemon::spawn(project, shell).await
}

/// The test holds the other end of each connection.
fn raise_own_limit() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum.min(Some(10_000)), maximum }).unwrap();
}

#[tokio::test]
async fn a_list_over_more_origins_than_there_are_files_is_whole() {
    raise_own_limit();
    let servers = join_all((0..LIMIT * 3 / 2).map(|_| {
        Wire::start(async |mut stream| {
            loop {
                read_head(&mut stream).await?;
                stream.write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 1\r\n\r\n1").await?;
            }
        })
    }))
    .await;
    let urls = json!(servers.iter().map(|server| format!("http://{}/", server.address)).collect::<Vec<_>>());
    let config =
        format!("[api.all]\nfor_each = {{ items = {urls}, on_failure = 'skip' }}\nurl = '{{{{ item }}}}'");
    let daemon = start_with_few_files(&config).await;
    daemon.ready().await;
    assert_eq!(daemon.value("all").await.as_array().unwrap().len(), servers.len());
}

#[tokio::test]
async fn streams_past_their_share_get_503_and_cut_no_other() {
    raise_own_limit();
    let (upstream, mut feeds) = streaming_upstream(&[("content-type", "text/event-stream")]).await;
    let settings = "[api.polled]\nurl = 'URL/polled'\nmin_gap = 0";
    let daemon = start_with_few_files(&config(&format!("{}/base", upstream.url), settings)).await;
    let (mut streams, mut refusals) = (Vec::new(), 0);
    for _ in 0..LIMIT {
        let response =
            request(&daemon, Method::GET, "/stream").header("connection", "close").send().await.unwrap();
        if response.status() == 200 {
            streams.push((response, feeds.recv().await.unwrap()));
        } else {
            assert!(response.status() == 503 && response.headers().contains_key("retry-after"));
            refusals += 1;
        }
    }
    // They get a third of the five eighths that they share with callers.
    assert_eq!((streams.len(), refusals), (53, LIMIT - 53));
    let address = daemon.url.trim_start_matches("http://");
    let _idle = join_all((0..LIMIT).map(|_| TcpStream::connect(address))).await;
    daemon.refresh("polled").await.expect(200);
    for (mut response, feed) in streams {
        feed.send("still here".into()).await.unwrap();
        assert_eq!(response.chunk().await.unwrap().unwrap(), "still here");
    }
}

#[tokio::test]
async fn an_upload_that_the_upstream_never_reads_gives_its_files_back() {
    let server = Wire::start(async |stream| {
        let _unread = stream;
        std::future::pending().await
    })
    .await;
    let settings = format!("{ANYTHING}\ntimeout = '1s'");
    let daemon = Project::new(&config(&format!("http://{}", server.address), &settings)).start().await;
    let open_files = || std::fs::read_dir(format!("/proc/{}/fd", daemon.pid())).unwrap().count();
    let at_rest = open_files();
    let mut caller = open(&daemon, "POST", "/x", "Content-Length: 1000000000\r\n").await;
    // The write fails once freshd has given up and closed the connection.
    let piece = vec![0; 1 << 20];
    tokio::time::timeout(PATIENCE, async { while caller.write_all(&piece).await.is_ok() {} }).await.unwrap();
    until("both connections are closed", async || open_files() <= at_rest).await;
}
