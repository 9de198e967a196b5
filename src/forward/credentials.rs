//! A forward's templates as they were last filled in.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::RwLock;
use tokio::time::{Instant, timeout_at};

use super::additions::Additions;
use super::fingerprint::RequestFingerprint;
use super::links::Links;
use super::mask::Mask;
use crate::common::failure::{Failure, FailureKind};
use crate::common::secret::Fingerprint;
use crate::common::text;
use crate::config::{ForwardSpec, Scope};
use crate::engine::Engine;
use crate::policy::Moment;
use crate::store::Stored;
use crate::upstream::account_of;

/// How soon a change to a file that a template reads is noticed.
pub const RENDERED_FOR: Duration = Duration::from_secs(1);
/// How many replaced credentials are still masked, since they may still be valid.
const MAX_FORMER: usize = 4;

pub struct Credentials {
    pub additions: Additions,
    pub mask: Mask,
    pub links: Links,
    /// What a pause of the whole account is known by.
    pub account: Fingerprint,
    /// Grows whenever what is sent may have changed, by a renewal too.
    pub edition: u64,
    /// The values of the forward's dependencies, in their order.
    pub inputs: Vec<Stored>,
    /// `None` unless [`CredentialCache::may_change`].
    fingerprint: Option<RequestFingerprint>,
    /// The secrets of earlier editions, newest first.
    former_secrets: Vec<Vec<String>>,
    rendered_at: Moment,
}

pub struct CredentialCache {
    spec: Arc<ForwardSpec>,
    engine: Arc<Engine>,
    last: RwLock<Option<Arc<Credentials>>>,
    /// Called when a file or an entry has changed what is sent.
    on_change: Box<dyn Fn() + Send + Sync>,
}

impl CredentialCache {
    pub fn new(
        spec: Arc<ForwardSpec>,
        engine: Arc<Engine>,
        on_change: impl Fn() + Send + Sync + 'static,
    ) -> Self {
        Self { spec, engine, last: RwLock::default(), on_change: Box::new(on_change) }
    }

    pub fn edition(&self) -> Option<u64> {
        self.last.read().as_ref().map(|last| last.edition)
    }

    /// Whether the forward has a cache that a file or an entry could outdate.
    pub fn may_change(&self) -> bool {
        self.spec.cache.is_some() && (self.spec.reads_files || !self.spec.dependencies.is_empty())
    }

    /// Waits for the entries that it uses. The caller must hold no place at a host, since the issuer may be there.
    pub async fn get(&self) -> Result<Arc<Credentials>, Failure> {
        let (last, now) = (self.last.read().clone(), self.engine.clock.now());
        match last.filter(|last| now < last.rendered_at + RENDERED_FOR && self.are_current(last, now)) {
            Some(last) => Ok(last),
            None => Box::pin(self.gather()).await,
        }
    }

    /// Like [`Self::get`], but it always fills in the templates again.
    pub async fn gather(&self) -> Result<Arc<Credentials>, Failure> {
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

    /// Brings `credentials` up to date after a wait. Returns `false` if an entry that they use has expired meanwhile.
    pub async fn update(&self, credentials: &mut Arc<Credentials>) -> Result<bool, Failure> {
        let now = self.engine.clock.now();
        if !self.are_current(credentials, now) {
            let inputs = self.spec.dependencies.iter().map(|used| self.engine.input(&used.name, now));
            let Some(inputs) = inputs.collect() else { return Ok(false) };
            *credentials = Box::pin(self.render(inputs)).await?;
        }
        Ok(true)
    }

    /// Fills in the templates again if they have come to give another request. It waits for no entry.
    pub async fn look_for_change(&self) -> Result<(), Failure> {
        let Some(last) = self.last.read().clone() else { return Ok(()) };
        let now = self.engine.clock.now();
        let inputs: Vec<_> = (self.spec.dependencies.iter().zip(&last.inputs))
            .map(|(used, then)| self.engine.input(&used.name, now).unwrap_or_else(|| then.clone()))
            .collect();
        if self.fingerprint(&self.scope_with(&inputs).await?) != last.fingerprint {
            self.render(inputs).await?;
        }
        Ok(())
    }

    fn are_current(&self, credentials: &Credentials, now: Moment) -> bool {
        self.spec.dependencies.iter().zip(&credentials.inputs).all(|(used, then)| {
            let current = self.engine.input(&used.name, now);
            current.is_some_and(|current| current.life == then.life && current.etag() == then.etag())
        })
    }

    async fn scope_with(&self, inputs: &[Stored]) -> Result<Scope, Failure> {
        let mut scope = Scope::new(self.spec.machine.clone(), self.engine.clock.wall());
        for (used, value) in self.spec.dependencies.iter().zip(inputs) {
            self.engine.load_input(&used.name, value, &mut scope).await?;
        }
        Ok(scope)
    }

    fn fingerprint(&self, scope: &Scope) -> Option<RequestFingerprint> {
        let last = self.last.read().clone();
        let earlier = last.as_ref().and_then(|last| last.fingerprint.as_ref());
        self.may_change().then(|| RequestFingerprint::new(&self.spec.request, scope, earlier))
    }

    async fn render(&self, inputs: Vec<Stored>) -> Result<Arc<Credentials>, Failure> {
        let scope = self.scope_with(&inputs).await?;
        // This comes first, so that a file that changes in between is noticed the next time.
        let fingerprint = self.fingerprint(&scope);
        let additions = Additions::render(&self.spec, scope.clone())
            .map_err(|failure| Failure { message: scope.redactor().message(&failure.message), ..failure })?;
        let mut last = self.last.write();
        let has_changed = last.as_ref().is_some_and(|last| last.fingerprint != fingerprint);
        let edition = last.as_ref().map_or(0, |last| {
            let is_same = last.additions.is_same_as(&additions) && last.has_inputs(&inputs);
            last.edition + u64::from(has_changed || !is_same)
        });
        let former_secrets = last.as_ref().map(|last| last.secrets_before(&additions)).unwrap_or_default();
        let credentials = Credentials {
            mask: Mask::default().with(&additions.secrets).with(&former_secrets.concat()),
            links: Links::new(self.spec.clone(), &additions.url),
            account: account_of(&self.spec.request, &additions.url),
            rendered_at: self.engine.clock.now(),
            edition,
            fingerprint,
            former_secrets,
            additions,
            inputs,
        };
        let credentials = last.insert(credentials.into()).clone();
        drop(last);
        if has_changed {
            (self.on_change)();
        }
        Ok(credentials)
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
