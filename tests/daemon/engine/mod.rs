//! The engine one step off its usual paths: restarts, reloads and waits at awkward moments.

mod grants;
mod inputs;
mod outputs;
mod run_time;
mod waiting;

use http::Method;

use crate::support::Daemon;

async fn reload(daemon: &Daemon, config: &str) {
    daemon.project.write("apis.toml", config);
    daemon.call(Method::POST, "/v1/reload").await.expect(200);
}
