//! What a forward adds to a caller's request: its headers, its parameters and its signature.

use bytes::Bytes;
use http::header::{AUTHORIZATION, HOST};
use http::{HeaderMap, HeaderName, HeaderValue, Method};
use percent_encoding::utf8_percent_encode;
use url::{Position, Url};

use super::telling::{inserts_credential, is_stand_in, is_user_the_key, names_a_label, names_a_proof};
use crate::common::failure::{Failure, FailureKind};
use crate::common::secret::is_surely_a_credential;
use crate::common::text::UNRESERVED;
use crate::config::{Authorization, Aws, ForwardSpec, RequestView, Scope, Template};
use crate::upstream::Upstream;
use crate::upstream::auth::digest::{Handshake, Sessions};
use crate::upstream::auth::{aws, jwt};
use crate::upstream::http::request::Outgoing;
use crate::upstream::http::request::looks_like_a_key;
use crate::upstream::http::transport::origin;

/// A forward's templates, filled in as far as they are the same for every request.
pub struct Additions {
    pub url: Url,
    /// The credentials among them, which no reply may show.
    pub secrets: Vec<String>,
    headers: HeaderMap,
    query: String,
    /// Whether some are left to be filled in for each request.
    varies: bool,
    scope: Scope,
}

/// A request on its way out, spelt as it will be on the wire.
pub struct Leaving<'a> {
    pub method: &'a Method,
    /// The path and the query.
    pub target: String,
    pub headers: HeaderMap,
    /// `None` for one that is streamed.
    pub body: Option<&'a Bytes>,
}

/// Fills in templates, and notes the credentials that they give.
struct Filler<'a> {
    spec: &'a ForwardSpec,
    scope: Scope,
    /// What was read from the machine or from secret entries, and so may be part of a credential.
    known: Vec<String>,
    secrets: Vec<String>,
}

impl Additions {
    /// `scope` has the entries that the forward uses.
    pub fn render(spec: &ForwardSpec, mut scope: Scope) -> Result<Self, Failure> {
        let request = &spec.request;
        if let Some(jwt) = &request.jwt {
            scope.jwt = Some(jwt::sign(jwt, jwt::ClaimTimes::of(request), &scope, [])?);
        }
        let mut filler = Filler::new(spec, scope);
        let url = filler.url()?;
        let mut fixed = Outgoing::new(Method::GET, url.clone());
        fixed.set_header(HOST, &url[Position::BeforeHost..Position::AfterPort])?;
        filler.headers(&mut fixed, |template| !template.varies())?;
        filler.note_aws_keys()?;

        let query_varies = request.query.iter().any(|(_, value)| value.varies());
        let parameters = request.query.iter().filter(|_| !query_varies);
        let query: Vec<_> =
            parameters.map(|parameter| filler.parameter(parameter)).collect::<Result<_, _>>()?;
        let varies = query_varies
            || request.is_signed
            || request.headers.iter().any(|(_, value)| value.varies())
            || matches!(request.authorization.as_deref(), Some(Authorization::Bearer(token)) if token.varies());
        let Filler { scope, secrets, .. } = filler;
        Ok(Self { url, secrets, headers: fixed.headers, query: query.join("&"), varies, scope })
    }

    /// Gives the credentials that were made for this request alone.
    pub fn add_to(
        &self,
        leaving: &mut Leaving<'_>,
        spec: &ForwardSpec,
        upstream: &Upstream,
    ) -> Result<Vec<String>, Failure> {
        for (name, value) in &self.headers {
            leaving.headers.insert(name, value.clone());
        }
        leaving.add_query(&self.query);
        if !self.varies {
            return Ok(Vec::new());
        }
        let mut filler =
            Filler::new(spec, self.scope.for_request(upstream.timestamps.next(upstream.clock.wall())));
        filler.known = self.scope.redactor().secrets().cloned().collect();
        self.sign(leaving, &mut filler).map_err(|failure| filler.masked(failure))?;
        Ok(filler.secrets)
    }

    fn sign(&self, leaving: &mut Leaving<'_>, filler: &mut Filler<'_>) -> Result<(), Failure> {
        let request = &filler.spec.request;
        for parameter in request.query.iter().filter(|_| self.query.is_empty()) {
            self.show(leaving, &mut filler.scope);
            leaving.add_query(&filler.parameter(parameter)?);
        }
        self.show(leaving, &mut filler.scope);
        let mut signed = Outgoing::new(leaving.method.clone(), self.url.clone());
        signed.headers = std::mem::take(&mut leaving.headers);
        filler.headers(&mut signed, Template::varies)?;
        if let Some(Authorization::Aws(keys)) = request.authorization.as_deref() {
            filler.aws(keys, leaving, &mut signed)?;
        }
        leaving.headers = signed.headers;
        Ok(())
    }

    fn show(&self, leaving: &Leaving<'_>, scope: &mut Scope) {
        let (path, query) = leaving.path_and_query();
        scope.set_request(RequestView {
            method: leaving.method.as_str(),
            host: self.headers.get(HOST).and_then(|host| host.to_str().ok()).unwrap_or_default(),
            path,
            query: query.unwrap_or_default(),
            url: &format!("{}{}", origin(&self.url), leaving.target),
            body: leaving.body.map_or(&[], |body| body),
        });
    }

    /// `None` unless the forward has `digest`.
    pub fn handshake<'a>(
        &self,
        spec: &ForwardSpec,
        sessions: &'a Sessions,
    ) -> Result<Option<Handshake<'a>>, Failure> {
        Handshake::new(&spec.request, &self.scope, sessions, &spec.name, &self.url)
    }

    pub fn may_have_secrets(&self) -> bool {
        self.varies || !self.secrets.is_empty()
    }

    /// Whether a request would go out with the same credentials.
    pub fn is_same_as(&self, other: &Self) -> bool {
        self.headers == other.headers && self.query == other.query && self.url == other.url
    }
}

impl Leaving<'_> {
    fn path_and_query(&self) -> (&str, Option<&str>) {
        self.target.split_once('?').map_or((&self.target, None), |(path, query)| (path, Some(query)))
    }

    fn add_query(&mut self, pairs: &str) {
        if pairs.is_empty() {
            return;
        }
        self.target += match self.path_and_query().1 {
            None => "?",
            Some("") => "",
            Some(_) => "&",
        };
        self.target += pairs;
    }
}

impl<'a> Filler<'a> {
    fn new(spec: &'a ForwardSpec, scope: Scope) -> Self {
        Self { spec, scope, known: Vec::new(), secrets: Vec::new() }
    }

    fn masked(&self, failure: Failure) -> Failure {
        let mut redactor = self.scope.redactor();
        self.known.iter().for_each(|secret| redactor.learn(secret));
        Failure { message: redactor.message(&failure.message), ..failure }
    }

    fn url(&mut self) -> Result<Url, Failure> {
        let template = self.spec.request.url.as_ref();
        let template = template.ok_or_else(|| FailureKind::Template.because("`url` is missing"))?;
        let url = template.render(&self.scope)?;
        if url.query().or(url.fragment()).or(url.password()).is_some() || !url.username().is_empty() {
            return Err(FailureKind::Template
                .because("a forward's `url` can have only a host and a path; use `query` and `basic`"));
        }
        if inserts_credential(template.template(), &self.spec.dependencies) {
            self.note_parts_of(&percent_encoding::percent_decode_str(url.path()).decode_utf8_lossy());
        }
        Ok(url)
    }

    fn parameter(&mut self, (name, template): &(String, Template)) -> Result<String, Failure> {
        // Masking what is no credential would damage replies, so `sort_key = "name"` must not count.
        let is_sure = is_surely_a_credential(name) || name == "key" || name.ends_with("token");
        let is_likely = |value: &str| template.may_insert_a_secret() || looks_like_a_key(value);
        let value =
            self.field(name, template, |value| is_sure || (names_a_proof(name) && is_likely(value)))?;
        Ok(format!("{}={}", utf8_percent_encode(name, UNRESERVED), utf8_percent_encode(&value, UNRESERVED)))
    }

    /// Sets the headers whose templates are `chosen`.
    fn headers(&mut self, request: &mut Outgoing, chosen: fn(&Template) -> bool) -> Result<(), Failure> {
        let spec = &self.spec.request;
        for (name, template) in spec.headers.iter().filter(|(_, template)| chosen(template)) {
            let value = self.field(name.as_str(), template, |_| names_a_proof(name.as_str()))?;
            request.set_header(name.clone(), &value)?;
        }
        let authorization = spec.authorization.as_deref().filter(|authorization| match authorization {
            Authorization::Bearer(template) | Authorization::Basic { user: template, .. } => chosen(template),
            Authorization::Digest { .. } | Authorization::Aws(_) => false,
        });
        if let Some(Authorization::Basic { user, password }) = authorization {
            self.note_basic(user, password.as_ref())?;
        }
        if authorization.is_some() {
            request.authorize(authorization, &self.scope)?;
            self.note_header(request, &AUTHORIZATION);
        }
        Ok(())
    }

    /// Many APIs take their key as the user, with no password or a fixed word for one.
    fn note_basic(&mut self, user: &Template, password: Option<&Template>) -> Result<(), Failure> {
        let name = user.render(&self.scope)?;
        let password = password.map(|password| password.render(&self.scope)).transpose()?.unwrap_or_default();
        if is_user_the_key(&name, &password) || inserts_credential(user, &[]) {
            self.secrets.push(name);
        }
        if !is_stand_in(&password) {
            self.secrets.push(password);
        }
        Ok(())
    }

    fn note_aws_keys(&mut self) -> Result<(), Failure> {
        let Some(Authorization::Aws(keys)) = self.spec.request.authorization.as_deref() else {
            return Ok(());
        };
        for template in [&keys.access_key_id, &keys.secret_access_key].into_iter().chain(&keys.session_token)
        {
            self.secrets.push(template.render(&self.scope)?.trim().into());
        }
        Ok(())
    }

    /// AWS signs a query as it decodes it, so the caller's spelling of it can go out.
    fn aws(&mut self, keys: &Aws, leaving: &mut Leaving<'_>, signed: &mut Outgoing) -> Result<(), Failure> {
        let (path, query) = leaving.path_and_query();
        signed.url.set_path(path);
        signed.url.set_query(query);
        signed.body = leaving.body.cloned();
        if leaving.body.is_none() {
            signed.headers.entry(aws::CONTENT_HASH).or_insert(HeaderValue::from_static("UNSIGNED-PAYLOAD"));
        }
        aws::sign(keys, signed, &self.scope)?;
        leaving.target = signed.url.path().to_owned() + &leaving.target[path.len()..];
        let header = signed.headers.get(AUTHORIZATION).and_then(|header| header.to_str().ok());
        self.secrets.extend(header.and_then(|header| header.rsplit('=').next()).map(String::from));
        Ok(())
    }

    /// `names_one` says whether the field's name shows that a value is a credential.
    fn field(
        &mut self,
        name: &str,
        template: &Template,
        names_one: impl Fn(&str) -> bool,
    ) -> Result<String, Failure> {
        let value = template.render(&self.scope)?;
        let is_only_time_or_chance = template.varies() && !template.may_insert_a_secret();
        // Any entry in a header is kept secret, so that alone says little.
        let could_be_one = !names_a_label(name) && looks_like_a_key(&value);
        let entries = if could_be_one { &self.spec.dependencies[..] } else { &[] };
        if !is_only_time_or_chance && (names_one(&value) || inserts_credential(template, entries)) {
            self.note(value.trim());
        }
        Ok(value)
    }

    fn note_header(&mut self, request: &Outgoing, name: &HeaderName) {
        if let Some(value) = request.headers.get(name) {
            self.note(&String::from_utf8_lossy(value.as_bytes()));
        }
    }

    fn note(&mut self, credential: &str) {
        self.secrets.push(credential.into());
        self.secrets.extend(credential.split_once(' ').map(|(_scheme, token)| token.into()));
        self.note_parts_of(credential);
    }

    fn note_parts_of(&mut self, text: &str) {
        let redactor = self.scope.redactor();
        let parts = self.known.iter().chain(redactor.secrets()).filter(|part| text.contains(part.as_str()));
        self.secrets.extend(parts.cloned());
    }
}
