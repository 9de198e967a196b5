//! Requests as odd servers and providers want them.

mod dialects;
mod digest;
mod odd_servers;
mod secrecy;
mod signatures;
mod signed_examples;

use crate::support::{Output, Project};

/// `freshd check` on `config`, in which `URL` stands for an address that is never fetched.
async fn check(config: &str) -> Output {
    Project::new(&config.replace("URL", "http://127.0.0.1:9")).env("CITY", "Oslo").run(&["check"]).await
}
