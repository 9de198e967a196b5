//! A request that may change what is at a path, and so outdates what is cached for it.

use std::sync::Arc;

use http::{Response, StatusCode};

use super::cache::Cache;
use super::exchange::{Exchange, Unanswered};
use super::reply::Payload;
use super::request::Asked;
use super::upload::Upload;
use super::{Forward, ForwardError, Visit, path};

/// If it is dropped while the upstream may still be at work, its path stays out of the caches for a while.
pub struct Write {
    forward: Arc<Forward>,
    path: Box<str>,
    unanswered: Unanswered,
    /// The reply's head was no refusal, and its body has not ended.
    is_under_way: bool,
}

impl Forward {
    pub(super) async fn write_through(
        self: &Arc<Self>,
        asked: &Asked,
        upload: &Upload,
        visit: &Visit,
    ) -> Result<Response<Payload>, ForwardError> {
        let (path, unanswered) = (asked.path().into(), Unanswered::default());
        let mut write = Write { forward: self.clone(), path, unanswered, is_under_way: false };
        let mut response = write.send(asked, upload, visit).await;
        let was_announced = write.may_have_worked() && write.outdate();
        match response.as_mut().map(Response::body_mut) {
            Ok(Payload::Stream(download)) => download.complete_at_end(write),
            Ok(Payload::Whole(_)) => write.close(),
            Err(_) => drop(write),
        }
        if was_announced {
            self.engine.share().await;
        }
        response
    }
}

impl Write {
    async fn send(
        &mut self,
        asked: &Asked,
        upload: &Upload,
        visit: &Visit,
    ) -> Result<Response<Payload>, ForwardError> {
        let (forward, right, unanswered) = (&*self.forward, Some(&visit.right), Some(&self.unanswered));
        let answered = Exchange { forward, asked, upload, right, unanswered }.run().await?;
        match answered.response.status() {
            // A gateway has given up on the server behind it, which may go on.
            StatusCode::BAD_GATEWAY | StatusCode::GATEWAY_TIMEOUT => self.unanswered.add(),
            status => self.is_under_way = status < StatusCode::BAD_REQUEST,
        }
        Ok(forward.receive(answered, asked, false).await?.into_response(&visit.origin))
    }

    fn may_have_worked(&self) -> bool {
        self.is_under_way || self.unanswered.is_any()
    }

    /// For the end of a streamed reply. A read since its head may have cached the old value.
    pub fn complete(self) {
        if self.is_under_way {
            self.outdate();
        }
        self.close();
    }

    fn close(mut self) {
        self.is_under_way = false;
    }

    /// Several forwards can lead to one API, and a reload may have replaced this one.
    fn caching_forwards(&self) -> Vec<Arc<Forward>> {
        let mut forwards = self.forward.siblings.upgrade().map(|it| it.all()).unwrap_or_default();
        forwards.retain(|other| other.cache.is_some() && other.spec.host() == self.forward.spec.host());
        forwards
    }

    /// Drops the path here and in the fleet. Answers whether any cache could have had it.
    fn outdate(&self) -> bool {
        let forwards = self.caching_forwards();
        let Some(kept_for) = caches(&forwards).map(Cache::longest_life).max() else { return false };
        let path = path::identity(&self.forward.spec, &self.path);
        caches(&forwards).for_each(|cache| cache.drop_path(path));
        self.forward.engine.announce_write(path, kept_for);
        true
    }

    /// Keeps the path out of the caches for `timeout`, and then has the fleet drop it once more.
    fn await_effect(&self) {
        let forwards = self.caching_forwards();
        let Some(kept_for) = caches(&forwards).map(Cache::longest_life).max() else { return };
        let Forward { spec, engine, .. } = &*self.forward;
        let (path, wait) = (path::identity(spec, &self.path), spec.request.timeout);
        caches(&forwards).for_each(|cache| cache.bar_path(path));
        engine.announce_write(path, kept_for);
        let announcer = engine.clone();
        engine.spawn(async move {
            tokio::time::sleep(wait).await;
            caches(&forwards).for_each(|cache| cache.unbar_path(path));
            announcer.announce_write(path, kept_for);
        });
    }
}

fn caches(forwards: &[Arc<Forward>]) -> impl Iterator<Item = &Cache> {
    forwards.iter().filter_map(|forward| forward.cache.as_ref())
}

impl Drop for Write {
    fn drop(&mut self) {
        if self.may_have_worked() {
            self.await_effect();
        }
    }
}
