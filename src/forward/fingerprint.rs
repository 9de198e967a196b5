//! Notices when a file or an entry changes what a forward sends, since its cached replies then answer another request.
//!
//! A new token is no such change. Only the engine knows whether it stands for another account.

use super::secrets::holds_credential;
use crate::common::secret::Fingerprint;
use crate::config::{Authorization, RequestSpec, Scope, Template};

/// A hash of the rendered request, with the clock, random values and tokens held fixed.
pub struct RequestFingerprint {
    /// Has the first value of each entry. Credentials are always rendered from these.
    first: Scope,
    hash: Fingerprint,
}

impl PartialEq for RequestFingerprint {
    fn eq(&self, other: &Self) -> bool {
        self.hash == other.hash
    }
}

impl RequestFingerprint {
    /// `scope` has the present value of each entry.
    pub fn new(request: &RequestSpec, scope: &Scope, earlier: Option<&Self>) -> Self {
        let (first, current) = (earlier.map_or(scope, |earlier| &earlier.first).frozen(), scope.frozen());
        let (credentials, settings) = templates(request);
        let claims = request.jwt.iter().filter_map(|jwt| jwt.claims.as_ref());
        let texts = (credentials.iter().map(|credential| credential.render(&first)))
            .chain(settings.iter().map(|setting| setting.render(&current)))
            .chain(claims.map(|claims| claims.render(&current).map(|claims| claims.to_string())));
        let hash = Fingerprint::of(texts.map(Result::unwrap_or_default));
        Self { first, hash }
    }
}

/// The templates that give credentials, and the other templates.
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
