//! Pages, `previous`, computed values and `for_each`.

mod computed;
mod examples;
mod interruptions;
mod item_failures;
mod items;
mod mistakes;
mod pages;
mod previous;
mod surprises;

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use serde_json::json;

use crate::polling::site::Canned;
use crate::support::{Daemon, Recorded, Upstream};

const TOKEN: &str =
    "[api.token]\nurl = 'UPSTREAM/token'\noauth2 = { client_id = 'c', client_secret = 's' }\n";

/// Issues tokens at `/token`, and revokes each after `uses` requests.
async fn with_short_tokens(uses: usize, answer: fn(&Recorded) -> Canned) -> Upstream {
    let (issued, used) = (AtomicUsize::new(0), AtomicUsize::new(0));
    Upstream::answering(move |request| {
        if request.path() == "/token" {
            used.store(0, SeqCst);
            let token = format!("token-{}", issued.fetch_add(1, SeqCst) + 1);
            return Canned::json(json!({ "access_token": token, "expires_in": 3600 }));
        }
        let sent = request.header("authorization").map(|header| header.replace("Bearer ", ""));
        let is_latest =
            sent.or(request.query().remove("token")) == Some(format!("token-{}", issued.load(SeqCst)));
        if is_latest && used.fetch_add(1, SeqCst) < uses { answer(request) } else { Canned::empty(401) }
    })
    .await
}

fn asked(upstream: &Upstream) -> Vec<String> {
    upstream.requests().iter().map(|request| request.uri.to_string()).collect()
}

async fn complaint(daemon: &Daemon, key: &str) -> String {
    daemon.failure(key).await["message"].as_str().unwrap().into()
}
