//! What every test of the real binary needs: a folder, a daemon in it, and upstreams to poll.

// Each test binary uses its own part of this.
#![allow(dead_code, unused_imports)]

mod daemon;
pub mod fixture;
mod project;
pub mod slow_caller;
mod upstream;

use std::time::{Duration, Instant};

pub use daemon::{Daemon, Reply, http_client};
pub use project::{Output, Project};
pub use upstream::{Recorded, Upstream, holding_upstream};

/// How long a condition may take before its test fails. Generous, since it is never a measurement.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// Polls until `probe` yields something.
pub async fn eventually<T>(what: &str, mut probe: impl AsyncFnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(found) = probe().await {
            return found;
        }
        assert!(started.elapsed() < PATIENCE, "gave up waiting until {what}");
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

/// Polls until `holds` is true.
pub async fn until(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    eventually(what, async || holds().await.then_some(())).await;
}

/// A loopback port that was free a moment ago, for programs that cannot take port 0.
pub fn free_port() -> u16 {
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    listener.local_addr().unwrap().port()
}

/// A path in the repository.
pub fn repository(path: &str) -> std::path::PathBuf {
    std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}
