//! `freshd demo`: the real daemon on a real config, polling a sample API in the same process.

mod sample_api;

use std::net::Ipv4Addr;
use std::path::Path;

use tokio::net::TcpListener;

use super::exit::{Exit, Outcome};
use super::terminal::say;
use super::{Place, logging, run};
use crate::common::local_site;
use crate::{Config, Daemon};

const CONFIG: &str = include_str!("apis.toml");

pub async fn run(arguments: run::Arguments, place: &Place) -> Outcome {
    let failed = |error| Exit::failure(format!("cannot set up the demo: {error}"));
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.map_err(failed)?;
    let api = format!("http://{}", listener.local_addr().map_err(failed)?);
    let _serving = local_site::serve(listener, sample_api::router());

    let folder = place.scratch_folder("freshd-demo-")?;
    let file = folder.path().join("apis.toml");
    std::fs::write(&file, CONFIG.replace("http://sample-api", &api)).map_err(failed)?;
    let state_dir = place.state_dir.clone().unwrap_or_else(|| folder.path().join(".freshd"));
    arguments.serve(|| Ok(Config::load(&file)?), place, |daemon| welcome(daemon, &file, &state_dir)).await
}

fn welcome(daemon: &Daemon, file: &Path, state_dir: &Path) {
    let Some(url) = daemon.urls().first().filter(|_| !logging::is_json()) else { return };
    let (file, state_dir) = (file.display(), state_dir.display());
    let freshd =
        format!("{} --state-dir {state_dir}", std::env::args().next().unwrap_or_else(|| "freshd".into()));
    say(format!(
        "
freshd is polling a sample API. The dashboard is at {url}/

In another terminal, try:

  curl {url}/v1/values/rates
  curl -i {url}/v1/values/orders        # fetched with a token that freshd renews
  curl {url}/v1/values/weather/paris    # any city: made by its first read
  curl -N {url}/v1/events               # changes as they happen

  curl -i -H 'X-Api-Key: demo-key' {url}/v1/forward/shop/orders   # as an SDK would

  {freshd} status
  {freshd} get token

Edit {file}, and it is reloaded. The `flaky` entry fails on purpose.
The dashboard's buttons ask for the key in {state_dir}/admin.key. Ctrl-C stops the demo.
"
    ));
}
