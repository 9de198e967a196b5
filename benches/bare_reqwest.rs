//! The floor for the cost of a poll: reqwest fetching one URL over and over, and dropping the replies.
//!
//! Usage: `bare_reqwest URL [PER_SECOND]`. Without a rate, each request follows the last reply at once.

use std::env;
use std::error::Error;
use std::time::Duration;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    let mut args = env::args().skip(1);
    let url: reqwest::Url = args.next().ok_or("usage: bare_reqwest URL [PER_SECOND]")?.parse()?;
    let rate: Option<u32> = args.next().map(|rate| rate.parse()).transpose()?;
    let mut pace = rate.and_then(|rate| Duration::from_secs(1).checked_div(rate)).map(tokio::time::interval);
    let client = reqwest::Client::new();
    loop {
        if let Some(pace) = &mut pace {
            pace.tick().await;
        }
        client.get(url.clone()).send().await?.error_for_status()?.bytes().await?;
    }
}
