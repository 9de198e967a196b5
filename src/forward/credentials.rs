//! A forward's templates as they were last filled in, and the renewal of what they use.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::RwLock;
use tokio::time::{Instant, timeout, timeout_at};

use super::Forward;
use super::cache::Cache;
use super::identity::Identity;
use super::links::Links;
use super::mask::Mask;
use crate::common::failure::{Failure, FailureKind};
use crate::common::secret::Fingerprint;
use crate::common::text;
use crate::config::Scope;
use crate::engine::Renewal;
use crate::policy::Moment;
use crate::store::Stored;
use crate::upstream::{Additions, Pool, account_of};

/// How soon a change to a file that a template reads is noticed.
const RENDERED_FOR: Duration = Duration::from_secs(1);
/// How many replaced credentials are still masked, since they may still be valid.
const MAX_FORMER: usize = 4;

pub struct Credentials {
    pub additions: Additions,
    pub mask: Mask,
    pub links: Links,
    pub pool: Arc<Pool>,
    pub account: Fingerprint,
    /// Grows whenever what is sent may have changed, by a renewal too.
    pub edition: u64,
    identity: Option<Identity>,
    /// The secrets of earlier editions, newest first.
    former_secrets: Vec<Vec<String>>,
    /// In the order of the forward's dependencies.
    pub inputs: Vec<Stored>,
    rendered_at: Moment,
}

#[derive(Default)]
pub struct Keeper {
    last: RwLock<Option<Arc<Credentials>>>,
}

impl Forward {
    /// Waits for the entries that it uses. The caller must hold no place at a host, since the issuer may be there.
    pub(super) async fn credentials(&self, now: Moment) -> Result<Arc<Credentials>, Failure> {
        let last = self.keeper.last.read().clone();
        match last.filter(|last| now < last.rendered_at + RENDERED_FOR && self.are_current(last, now)) {
            Some(last) => Ok(last),
            None => Box::pin(self.gather_credentials()).await,
        }
    }

    async fn gather_credentials(&self) -> Result<Arc<Credentials>, Failure> {
        let (mut inputs, began, limit) = (Vec::new(), Instant::now(), self.spec.request.timeout);
        for used in &self.spec.dependencies {
            let input = timeout_at(began + limit, self.engine.await_input(&used.name)).await.map_err(|_| {
                let (name, limit) = (&used.name, text::duration(limit));
                FailureKind::Timeout.because(format!(
                    "`api.{name}` had no value within the forward's `timeout` of {limit}; see `freshd status {name}`"
                ))
            })?;
            inputs.push(input?);
        }
        self.render(inputs).await
    }

    /// `earlier` as it is after a wait. `None` if an entry that it uses has expired meanwhile.
    pub(super) async fn update_credentials(
        &self,
        earlier: Arc<Credentials>,
        now: Moment,
    ) -> Result<Option<Arc<Credentials>>, Failure> {
        if self.are_current(&earlier, now) {
            return Ok(Some(earlier));
        }
        let inputs = self.spec.dependencies.iter().map(|used| self.engine.input(&used.name, now));
        let Some(inputs) = inputs.collect() else { return Ok(None) };
        Box::pin(self.render(inputs)).await.map(Some)
    }

    fn are_current(&self, credentials: &Credentials, now: Moment) -> bool {
        self.spec.dependencies.iter().zip(&credentials.inputs).all(|(used, then)| {
            let current = self.engine.input(&used.name, now);
            current.is_some_and(|current| current.life == then.life && current.etag() == then.etag())
        })
    }

    /// Fills in the templates again if they have come to speak for someone else. It waits for no entry.
    pub(super) async fn follow_identity(&self) -> Result<(), Failure> {
        let Some(last) = self.keeper.last.read().clone() else { return Ok(()) };
        let now = self.engine.clock.now();
        let inputs: Vec<_> = (self.spec.dependencies.iter().zip(&last.inputs))
            .map(|(used, then)| self.engine.input(&used.name, now).unwrap_or_else(|| then.clone()))
            .collect();
        if self.identify(&inputs, last.identity.as_ref()).await? != last.identity {
            self.render(inputs).await?;
        }
        Ok(())
    }

    async fn render(&self, inputs: Vec<Stored>) -> Result<Arc<Credentials>, Failure> {
        // This comes first, so that a file that changes in between is noticed the next time.
        let earlier = self.keeper.last.read().clone();
        let identity = self.identify(&inputs, earlier.as_ref().and_then(|it| it.identity.as_ref())).await?;
        let (spec, clock) = (&*self.spec, &self.engine.clock);
        let mut scope = Scope::new(spec.machine.clone(), clock.wall());
        for (used, value) in spec.dependencies.iter().zip(&inputs) {
            self.engine.load_input(&used.name, value, &mut scope).await?;
        }
        let additions = Additions::render(spec, scope.clone())
            .map_err(|failure| Failure { message: scope.redactor().message(&failure.message), ..failure })?;
        let (url, mut last) = (&additions.url, self.keeper.last.write());
        let pool = match last.as_ref().filter(|last| last.additions.url.origin() == url.origin()) {
            Some(last) => last.pool.clone(),
            None => Pool::new(url, &spec.request)?.into(),
        };
        let is_someone_else = last.as_ref().is_some_and(|last| last.identity != identity);
        let edition = last.as_ref().map_or(0, |last| {
            let is_same = last.additions.is_same_as(&additions) && last.has_inputs(&inputs);
            last.edition + u64::from(is_someone_else || !is_same)
        });
        let former_secrets = last.as_ref().map(|last| last.secrets_before(&additions)).unwrap_or_default();
        let credentials = Credentials {
            mask: Mask::default().with(&additions.secrets).with(&former_secrets.concat()),
            links: Links::new(self.spec.clone(), url),
            account: account_of(&spec.request, url),
            rendered_at: clock.now(),
            edition,
            identity,
            former_secrets,
            additions,
            pool,
            inputs,
        };
        let credentials = last.insert(credentials.into()).clone();
        drop(last);
        self.cache.iter().filter(|_| is_someone_else).for_each(Cache::clear);
        Ok(credentials)
    }

    /// After a 401, returns whether there is now something better to send than `refused`.
    pub(super) async fn renew(&self, refused: &Credentials, renewal: &Renewal<'_>) -> bool {
        timeout(self.spec.request.timeout, self.await_renewal(refused, renewal)).await.unwrap_or(false)
    }

    async fn await_renewal(&self, refused: &Credentials, renewal: &Renewal<'_>) -> bool {
        let is_renewed = renewal.renew(&refused.inputs).await;
        // Another caller may have had it renewed, or a file may have a new one.
        let newest = self.gather_credentials().await;
        newest.is_ok_and(|newest| is_renewed || !newest.additions.is_same_as(&refused.additions))
    }
}

impl Credentials {
    fn has_inputs(&self, inputs: &[Stored]) -> bool {
        self.inputs.iter().zip(inputs).all(|(own, other)| own.etag() == other.etag())
    }

    /// What is still to be masked once `successor` has taken over.
    fn secrets_before(&self, successor: &Additions) -> Vec<Vec<String>> {
        let all = [&self.additions.secrets].into_iter().chain(&self.former_secrets);
        all.filter(|secrets| **secrets != successor.secrets).take(MAX_FORMER).cloned().collect()
    }
}

impl Keeper {
    pub fn edition(&self) -> Option<u64> {
        self.last.read().as_ref().map(|last| last.edition)
    }
}
