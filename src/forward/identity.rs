//! Whom a forward's requests speak for. When that changes, what is cached is someone else's.

use std::sync::Arc;
use std::time::Duration;

use super::Forward;
use crate::common::failure::Failure;
use crate::common::secret::Fingerprint;
use crate::config::{Authorization, RequestSpec, Scope, Template};
use crate::store::Stored;
use crate::upstream::holds_credential;

/// How soon a change is noticed while the cache answers every request.
const CHECK_GAP: Duration = Duration::from_secs(1);

/// What the templates give if time, chance and tokens stand still. So only a file or another entry changes it.
pub struct Identity {
    /// Has the first value of each entry, which credentials are filled in with.
    first: Scope,
    fingerprint: Fingerprint,
}

impl PartialEq for Identity {
    fn eq(&self, other: &Self) -> bool {
        self.fingerprint == other.fingerprint
    }
}

impl Forward {
    /// `None` for a forward that keeps nothing, or whose templates always give the same.
    pub(super) async fn identify(
        &self,
        inputs: &[Stored],
        earlier: Option<&Identity>,
    ) -> Result<Option<Identity>, Failure> {
        if !self.needs_identity() {
            return Ok(None);
        }
        let mut current = Scope::new(self.spec.machine.clone(), self.engine.clock.wall()).frozen();
        for (used, value) in self.spec.dependencies.iter().zip(inputs) {
            self.engine.load_input(&used.name, value, &mut current).await?;
        }
        let (first, request) =
            (earlier.map_or(&current, |earlier| &earlier.first).frozen(), &self.spec.request);
        let (credentials, settings) = templates(request);
        let claims = request.jwt.iter().filter_map(|jwt| jwt.claims.as_ref());
        let texts = (credentials.iter().map(|credential| credential.render(&first)))
            .chain(settings.iter().map(|setting| setting.render(&current)))
            .chain(claims.map(|claims| claims.render(&current).map(|claims| claims.to_string())));
        let fingerprint = Fingerprint::of(texts.map(Result::unwrap_or_default));
        Ok(Some(Identity { first, fingerprint }))
    }

    fn needs_identity(&self) -> bool {
        self.cache.is_some() && (self.spec.reads_files || !self.spec.dependencies.is_empty())
    }

    /// A hit fills in no template, so it would not show a change.
    pub(super) fn watch_identity(self: &Arc<Self>) {
        if !self.needs_identity() {
            return;
        }
        let forward = self.clone();
        self.engine.spawn(async move {
            while forward.check_in_use().is_ok() {
                tokio::time::sleep(CHECK_GAP).await;
                if forward.cache.as_ref().is_some_and(|cache| cache.size().0 > 0) {
                    // The next refresh meets the same failure, and reports it.
                    forward.follow_identity().await.ok();
                }
            }
        });
    }
}

/// Those that give credentials, and the others.
fn templates(request: &RequestSpec) -> (Vec<&Template>, Vec<&Template>) {
    let mut credentials: Vec<_> = request.jwt.iter().map(|jwt| &jwt.key).collect();
    let mut fields: Vec<_> = request.url.iter().map(|url| ("url", url.template())).collect();
    fields.extend(request.headers.iter().map(|(name, value)| (name.as_str(), value)));
    fields.extend(request.query.iter().map(|(name, value)| (name.as_str(), value)));
    match request.authorization.as_deref() {
        Some(Authorization::Bearer(token)) => credentials.push(token),
        Some(Authorization::Basic { user, password }) => {
            fields.push(("user", user));
            credentials.extend(password);
        }
        Some(Authorization::Digest { user, .. }) => fields.push(("user", user)),
        Some(Authorization::Aws(aws)) => credentials.push(&aws.access_key_id),
        None => {}
    }
    let mut settings = Vec::new();
    for (name, template) in fields {
        if holds_credential(name, template) { &mut credentials } else { &mut settings }.push(template);
    }
    (credentials, settings)
}
