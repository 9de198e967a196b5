//! What a forward adds to a caller's request: its headers, its parameters and its signature.

use http::HeaderMap;
use http::header::HOST;
use url::{Position, Url};

use super::secrets;
use crate::common::failure::{Failure, FailureKind};
use crate::config::{Authorization, ForwardSpec, RequestSpec, Scope, Template};
use crate::upstream::{self, ClaimTimes, Outgoing, Upstream};

/// A forward's templates, filled in as far as they are the same for every request.
pub struct Additions {
    /// The forward's own `url`, which has no query.
    pub url: Url,
    /// The credentials among them, which no reply may show.
    pub secrets: Vec<String>,
    pub scope: Scope,
    fixed: Outgoing,
    /// Whether some templates are left to be filled in for each request.
    varies: bool,
}

impl Additions {
    /// `scope` has the entries that the forward uses.
    pub fn render(spec: &ForwardSpec, mut scope: Scope) -> Result<Self, Failure> {
        let request = &spec.request;
        if let Some(jwt) = &request.jwt {
            scope.jwt = Some(upstream::sign_jwt(jwt, ClaimTimes::of(request), &scope, [])?);
        }
        let url = render_url(request, &scope)?;
        let mut fixed = Outgoing::render_where(request, url.clone(), &scope, |template| !template.varies())?;
        let others = std::mem::take(&mut fixed.headers);
        fixed.set_header(HOST, &url[Position::BeforeHost..Position::AfterPort])?;
        fixed.headers.extend(others);
        let secrets = secrets::in_fixed_parts(spec, &fixed, &scope)?;
        Ok(Self { url, secrets, scope, fixed, varies: varies(request) })
    }

    /// A caller's headers with `Host` before them, since a small device may not read to the end of a head.
    pub fn after_host(&self, callers: &HeaderMap) -> HeaderMap {
        let mut headers = HeaderMap::with_capacity(self.fixed.headers.len() + callers.len());
        headers.extend(self.fixed.headers.get(HOST).map(|host| (HOST, host.clone())));
        for (name, value) in callers {
            headers.append(name, value.clone());
        }
        headers
    }

    /// Returns the credentials that were made for this request alone.
    pub fn add_to(
        &self,
        request: &mut Outgoing,
        spec: &ForwardSpec,
        upstream: &Upstream,
    ) -> Result<Vec<String>, Failure> {
        for (name, value) in &self.fixed.headers {
            request.headers.insert(name, value.clone());
        }
        if !self.varies {
            if let Some(pairs) = self.fixed.url.query() {
                request.append_query(pairs);
            }
            return Ok(Vec::new());
        }
        let mut scope = self.scope.for_request(upstream.signing_time());
        for secret in self.scope.redactor().secrets() {
            scope.redactor().learn(secret);
        }
        upstream::sign(request, &spec.request, &mut scope)
            .map_err(|failure| Failure { message: scope.redactor().message(&failure.message), ..failure })?;
        let mut secrets = secrets::in_signed_parts(spec, request, &scope);
        secrets.retain(|secret| !self.secrets.contains(secret));
        Ok(secrets)
    }

    pub fn may_have_secrets(&self) -> bool {
        self.varies || !self.secrets.is_empty()
    }

    /// Whether a request would go out with the same credentials.
    pub fn is_same_as(&self, other: &Self) -> bool {
        self.fixed.headers == other.fixed.headers && self.fixed.url == other.fixed.url
    }
}

fn render_url(request: &RequestSpec, scope: &Scope) -> Result<Url, Failure> {
    let url = request
        .url
        .as_ref()
        .ok_or_else(|| FailureKind::Template.because("`url` is missing"))?
        .render(scope)?;
    if url.query().or(url.fragment()).or(url.password()).is_some() || !url.username().is_empty() {
        return Err(FailureKind::Template
            .because("a forward's `url` can have only a host and a path; use `query` and `basic`"));
    }
    Ok(url)
}

fn varies(request: &RequestSpec) -> bool {
    let headers = request.headers.iter().map(|(_, value)| value);
    request.is_signed
        || headers.chain(request.query.iter().map(|(_, value)| value)).any(Template::varies)
        || matches!(request.authorization.as_deref(), Some(Authorization::Bearer(token)) if token.varies())
}
