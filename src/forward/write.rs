//! A request that may change what is at a path, and so outdates what is cached for it.

use std::sync::Arc;
use std::time::Duration;

use http::{Response, StatusCode};

use super::cache::{Cache, Caches};
use super::error::ForwardError;
use super::path;
use super::reply::{Payload, Reply};
use super::sender::{Sender, Sending};
use crate::common::secret::Fingerprint;
use crate::upstream::exchange::Unanswered;

/// If it is dropped while the upstream may still be at work, its path stays out of the caches for a while.
struct Write {
    sender: Arc<Sender>,
    caches: Arc<Caches>,
    path: Box<str>,
    unanswered: Unanswered,
    /// The reply's head was no refusal, and its body has not ended.
    is_under_way: bool,
}

/// The caches that may have replies for a written path.
struct Affected {
    caches: Vec<Arc<Cache>>,
    path: Fingerprint,
    longest_life: Duration,
}

pub async fn write_through(
    sender: &Arc<Sender>,
    caches: &Arc<Caches>,
    sending: Sending<'_>,
    origin: &str,
) -> Result<Response<Payload>, ForwardError> {
    let (path, unanswered) = (sending.request.path().into(), Unanswered::default());
    let mut write =
        Write { sender: sender.clone(), caches: caches.clone(), path, unanswered, is_under_way: false };
    let mut response = write.send(sending).await.map(|reply| reply.into_response(origin));
    let was_announced = write.may_have_worked() && write.outdate();
    match response.as_mut().map(Response::body_mut) {
        Ok(Payload::Stream(download)) => download.on_end(|| write.complete()),
        Ok(Payload::Whole(_)) => write.close(),
        Err(_) => drop(write),
    }
    if was_announced {
        sender.engine.share().await;
    }
    response
}

impl Write {
    async fn send(&mut self, sending: Sending<'_>) -> Result<Reply, ForwardError> {
        let answered = self.sender.send(sending, &self.unanswered).await?;
        match answered.response.status() {
            // A gateway has given up on the server behind it, which may go on.
            StatusCode::BAD_GATEWAY | StatusCode::GATEWAY_TIMEOUT => self.unanswered.add(),
            status => self.is_under_way = status < StatusCode::BAD_REQUEST,
        }
        Reply::receive(&self.sender, answered, sending.request, false).await
    }

    fn may_have_worked(&self) -> bool {
        self.is_under_way || self.unanswered.is_any()
    }

    /// Called at the end of a streamed reply, since a read after its head may have cached the old value.
    fn complete(self) {
        if self.is_under_way {
            self.outdate();
        }
        self.close();
    }

    fn close(mut self) {
        self.is_under_way = false;
    }

    /// Several forwards can lead to one API, and a reload may have replaced this one.
    fn affected(&self) -> Option<Affected> {
        let caches = self.caches.for_host(self.sender.spec.host());
        let longest_life = caches.iter().map(|cache| cache.longest_life()).max()?;
        Some(Affected { caches, path: path::identity(&self.sender.spec, &self.path), longest_life })
    }

    /// Drops the path here and in the fleet. Returns whether any cache could have had it.
    fn outdate(&self) -> bool {
        let Some(Affected { caches, path, longest_life }) = self.affected() else { return false };
        for cache in caches {
            cache.index.write().drop_path(path);
        }
        self.sender.engine.announce_write(path, longest_life);
        true
    }

    /// Keeps the path out of the caches for `timeout`, and then has the fleet drop it once more.
    fn await_effect(&self) {
        let Some(Affected { caches, path, longest_life }) = self.affected() else { return };
        let (engine, wait) = (self.sender.engine.clone(), self.sender.spec.request.timeout);
        for cache in &caches {
            cache.index.write().begin_doubt(path);
        }
        engine.announce_write(path, longest_life);
        self.sender.engine.spawn(async move {
            tokio::time::sleep(wait).await;
            for cache in &caches {
                cache.index.write().end_doubt(path);
            }
            engine.announce_write(path, longest_life);
        });
    }
}

impl Drop for Write {
    fn drop(&mut self) {
        if self.may_have_worked() {
            self.await_effect();
        }
    }
}
