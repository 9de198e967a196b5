//! An entry's request, with its templates filled in.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use http::header::{AUTHORIZATION, CONTENT_LENGTH, CONTENT_TYPE, HOST};
use http::{HeaderMap, HeaderName, HeaderValue, Method};
use percent_encoding::{percent_decode_str, utf8_percent_encode};
use url::{Position, Url};

use crate::common::credential_name::{looks_like_a_key, may_be_credential};
use crate::common::failure::{Failure, FailureKind};
use crate::common::secret::Fingerprint;
use crate::common::text::UNRESERVED;
use crate::config::{Authorization, Body, RequestSpec, Scope, Template, host_of};

pub type Parameters = Vec<(String, String)>;

#[derive(Clone)]
pub struct Outgoing {
    pub method: Method,
    pub url: Url,
    pub headers: HeaderMap,
    pub body: Option<Bytes>,
    /// A caller's body that is still arriving takes the place of `body`, and cannot be signed.
    pub is_streamed: bool,
    /// The path and query of a forwarded request. They go out in place of those of `url`, which would respell them.
    pub(in crate::upstream) verbatim_target: Option<String>,
    pub(in crate::upstream) address: Address,
    /// The parameter that chooses the page, and its value.
    pub(in crate::upstream) page: Option<(String, String)>,
    /// A further page of a fetch, which gets the cookies of the earlier ones.
    pub(in crate::upstream) is_sequel: bool,
}

/// Where a request's URL comes from, which decides how it is signed.
#[derive(Clone, Copy, PartialEq)]
pub enum Address {
    /// The entry's `url` and `query`.
    Own,
    /// A link, a redirect or a token endpoint, with the entry's credentials.
    Given,
    /// Not the entry's request, so it has none of its credentials.
    Foreign,
}

impl Outgoing {
    pub fn new(method: Method, url: Url) -> Self {
        Self {
            method,
            url,
            headers: HeaderMap::new(),
            body: None,
            is_streamed: false,
            verbatim_target: None,
            address: Address::Foreign,
            page: None,
            is_sequel: false,
        }
    }

    /// A caller's request for `target` at the origin of `url`, before the forward's own parts are added.
    pub fn forwarded(method: Method, url: Url, target: String) -> Self {
        Self { verbatim_target: Some(target), address: Address::Own, ..Self::new(method, url) }
    }

    /// What depends on `request` is left out, and added as the request leaves.
    pub fn render(spec: &RequestSpec, url: Url, scope: &Scope) -> Result<Self, Failure> {
        Self::render_where(spec, url, scope, |template| !(spec.is_signed && template.uses_request()))
    }

    /// Has only the parameters, headers and token for whose templates `is_known` holds.
    pub fn render_where(
        spec: &RequestSpec,
        url: Url,
        scope: &Scope,
        is_known: impl Fn(&Template) -> bool,
    ) -> Result<Self, Failure> {
        let mut request = Self { address: Address::Own, ..Self::new(spec.method.clone(), url) };
        for parameter in spec.query.iter().filter(|(_, value)| is_known(value) && !value.is_left_out(scope)) {
            let (name, value) = render_parameter(parameter, scope)?;
            request.add_query(&name, &value);
        }
        request.add_headers(spec.headers.iter().filter(|(_, value)| is_known(value)), scope)?;
        match spec.authorization.as_deref() {
            Some(Authorization::Bearer(token)) if !is_known(token) => {}
            authorization => request.authorize(authorization, scope)?,
        }
        request.add_body(spec, scope)?;
        request.guard_url(scope)?;
        Ok(request)
    }

    /// Digest and AWS have their turn as the request leaves.
    pub(in crate::upstream) fn authorize(
        &mut self,
        authorization: Option<&Authorization>,
        scope: &Scope,
    ) -> Result<(), Failure> {
        match authorization {
            Some(Authorization::Bearer(token)) => {
                self.set_header(AUTHORIZATION, &format!("Bearer {}", token.render_secret(scope)?.trim()))
            }
            Some(Authorization::Basic { user, password }) => {
                let password = password.as_ref().map(|password| password.render_secret(scope)).transpose()?;
                // Many APIs take their key as the user, with no password.
                let user = if password.as_deref().unwrap_or("").is_empty() {
                    user.render_secret(scope)
                } else {
                    user.render(scope)
                }?;
                self.set_basic(&user, &password.unwrap_or_default(), scope)
            }
            Some(Authorization::Digest { .. } | Authorization::Aws(_)) | None => Ok(()),
        }
    }

    pub(in crate::upstream) fn add_body(&mut self, spec: &RequestSpec, scope: &Scope) -> Result<(), Failure> {
        match spec.body.as_deref() {
            Some(Body::Json(json)) => self.set_body("application/json", json.render(scope)?.to_string()),
            Some(Body::Form(form)) => self.set_form(&render_parameters(form, scope)?),
            Some(Body::Text(text)) if text.is_left_out(scope) => {}
            Some(Body::Text(text)) => self.set_body("text/plain; charset=utf-8", text.render_secret(scope)?),
            None => {}
        }
        Ok(())
    }

    /// The path and the query, as they go out.
    pub fn target(&self) -> &str {
        self.verbatim_target
            .as_deref()
            .unwrap_or_else(|| &self.url[Position::BeforePath..Position::AfterQuery])
    }

    pub fn path_and_query(&self) -> (&str, Option<&str>) {
        split_target(self.target())
    }

    /// The scheme, host and port, followed by the target.
    pub(in crate::upstream) fn whole_url(&self) -> String {
        [&self.url[..Position::AfterPort], self.target()].concat()
    }

    /// Replaces the path and the query by another spelling of them. A caller's spelling of a query stays.
    pub(in crate::upstream) fn respell(&mut self, path: &str, query: Option<&str>) {
        let old_path = self.path_and_query().0.len();
        match &mut self.verbatim_target {
            Some(target) => target.replace_range(..old_path, path),
            None => {
                self.url.set_path(path);
                self.url.set_query(query);
            }
        }
    }

    /// The request has only the target for its address, so the URL is given back too.
    pub(super) fn into_http<Body>(mut self, body: Body) -> (Url, http::Result<http::Request<Body>>) {
        let target = self.verbatim_target.take().unwrap_or_else(|| self.target().into());
        let request = http::Request::builder().uri(target).method(self.method).body(body);
        let request = request.map(|mut request| {
            *request.headers_mut() = self.headers;
            request
        });
        (self.url, request)
    }

    /// As the `Host` header has it.
    pub(in crate::upstream) fn host(&self) -> &str {
        let given = self.headers.get(HOST).and_then(|host| host.to_str().ok());
        given.unwrap_or(&self.url[Position::BeforeHost..Position::AfterPort])
    }

    pub fn add_headers<'a>(
        &mut self,
        headers: impl IntoIterator<Item = &'a (HeaderName, Template)>,
        scope: &Scope,
    ) -> Result<(), Failure> {
        for (name, template) in headers.into_iter().filter(|(_, value)| !value.is_left_out(scope)) {
            let value = template.render(scope)?;
            let is_ordinary =
                ["accept", "content-", "user-agent"].iter().any(|start| name.as_str().starts_with(start));
            if may_be_credential(name.as_str()) || (!is_ordinary && looks_like_a_key(&value)) {
                let mut redactor = scope.redactor();
                redactor.suspect(&value);
                value
                    .split([' ', '=', ';'])
                    .filter(|part| part.len() >= 8)
                    .for_each(|part| redactor.suspect(part));
            }
            self.set_header(name.clone(), &value)?;
        }
        Ok(())
    }

    /// Moves `user:password@` to its header, and notes the parts of the URL that may be keys.
    pub fn guard_url(&mut self, scope: &Scope) -> Result<(), Failure> {
        if !self.url.username().is_empty() || self.url.password().is_some() {
            let [user, password] = [self.url.username(), self.url.password().unwrap_or("")]
                .map(|part| percent_decode_str(part).decode_utf8_lossy().into_owned());
            scope.redactor().learn(if password.is_empty() { &user } else { &password });
            if !self.headers.contains_key(AUTHORIZATION) {
                self.set_basic(&user, &password, scope)?;
            }
            self.url.set_username("").and(self.url.set_password(None)).ok();
        }
        let mut redactor = scope.redactor();
        self.url
            .path()
            .split('/')
            .filter(|part| looks_like_a_key(part))
            .for_each(|part| redactor.suspect(part));
        for (name, value) in self.url.query_pairs() {
            if may_be_credential(&name) || looks_like_a_key(&value) {
                redactor.suspect(&value);
            }
        }
        Ok(())
    }

    pub fn set_header(&mut self, name: HeaderName, value: &str) -> Result<(), Failure> {
        let value = HeaderValue::from_bytes(value.trim_matches([' ', '\t']).as_bytes()).map_err(|_| {
            FailureKind::Template.because(format!(
                "the value for the header `{name}` has a line break or control character in it"
            ))
        })?;
        self.headers.insert(name, value);
        Ok(())
    }

    pub fn set_basic(&mut self, user: &str, password: &str, scope: &Scope) -> Result<(), Failure> {
        if user.contains(':') {
            return Err(FailureKind::Template.because("a Basic user name cannot have a colon in it"));
        }
        let pair = format!("{user}:{password}");
        scope.redactor().learn(&pair);
        self.set_header(AUTHORIZATION, &format!("Basic {}", STANDARD.encode(pair)))
    }

    pub fn set_form(&mut self, form: &Parameters) {
        let body = form_urlencoded::Serializer::new(String::new()).extend_pairs(form).finish();
        self.set_body("application/x-www-form-urlencoded", body);
    }

    pub fn set_body(&mut self, usual_type: &'static str, body: impl Into<Bytes>) {
        self.headers.entry(CONTENT_TYPE).or_insert(HeaderValue::from_static(usual_type));
        self.body = Some(body.into());
    }

    /// `%20` rather than `+`, which not every server reads as a space.
    pub fn add_query(&mut self, name: &str, value: &str) {
        let [name, value] = [name, value].map(|text| utf8_percent_encode(text, UNRESERVED));
        self.append_query(&format!("{name}={value}"));
    }

    /// `pairs` are percent-encoded already.
    pub fn append_query(&mut self, pairs: &str) {
        let query = match self.path_and_query().1 {
            None | Some("") => pairs.into(),
            Some(query) => format!("{query}&{pairs}"),
        };
        match &self.verbatim_target {
            Some(target) => self.verbatim_target = Some(format!("{}?{query}", split_target(target).0)),
            None => self.url.set_query(Some(&query)),
        }
    }

    /// Leaves the other parameters spelt as they were.
    pub(in crate::upstream) fn remove_query(&mut self, name: &str) {
        let is_other = |pair: &&str| form_urlencoded::parse(pair.as_bytes()).all(|(key, _)| key != name);
        let others = self.url.query().unwrap_or("").split('&').filter(is_other).collect::<Vec<_>>().join("&");
        self.url.set_query(Some(others.as_str()).filter(|others| !others.is_empty()));
    }

    pub fn replace_query(&mut self, name: &str, value: &str) {
        self.remove_query(name);
        self.add_query(name, value);
    }

    pub(in crate::upstream) fn set_page(&mut self, name: &str, value: &str) {
        self.replace_query(name, value);
        self.page = Some((name.into(), value.into()));
    }

    /// Sends it to an address on the same origin that a reply gave.
    pub(in crate::upstream) fn follow(&mut self, url: Url) {
        (self.url, self.page) = (url, None);
        if self.address == Address::Own {
            self.address = Address::Given;
        }
    }

    pub fn fingerprint(&self) -> Fingerprint {
        let headers = self.headers.iter().flat_map(|(name, value)| [name.as_ref(), value.as_bytes()]);
        Fingerprint::of([self.url.as_str().as_bytes()].into_iter().chain(headers).chain(self.body.as_deref()))
    }
}

impl From<Outgoing> for reqwest::Request {
    fn from(mut request: Outgoing) -> Self {
        let has_or_takes_body =
            request.body.is_some() || matches!(request.method, Method::POST | Method::PUT | Method::PATCH);
        // hyper states no length for an empty body, and servers answer that with 411.
        if has_or_takes_body && request.body.as_ref().is_none_or(Bytes::is_empty) {
            request.headers.insert(CONTENT_LENGTH, 0.into());
        }
        // hyper would put `Host` last, past the end of a small device's buffer. HTTP/2 needs TLS, and has no `Host`.
        let host =
            (request.url.scheme() == "http").then(|| HeaderValue::from_str(request.host()).ok()).flatten();
        let mut wire = Self::new(request.method, request.url);
        wire.headers_mut().reserve(request.headers.len() + 4);
        wire.headers_mut().extend(host.map(|host| (HOST, host)));
        wire.headers_mut().extend(request.headers);
        *wire.body_mut() = request.body.map(Into::into);
        wire
    }
}

pub fn render_parameters(parameters: &[(String, Template)], scope: &Scope) -> Result<Parameters, Failure> {
    let sent = parameters.iter().filter(|(_, value)| !value.is_left_out(scope));
    sent.map(|parameter| render_parameter(parameter, scope)).collect()
}

pub fn render_parameter(
    (name, value): &(String, Template),
    scope: &Scope,
) -> Result<(String, String), Failure> {
    let value = if may_be_credential(name) { value.render_secret(scope) } else { value.render(scope) };
    Ok((name.clone(), value?))
}

pub fn split_target(target: &str) -> (&str, Option<&str>) {
    target.split_once('?').map_or((target, None), |(path, query)| (path, Some(query)))
}

/// What a pause covers: a host, and the `bearer` or `basic` setting as it was written.
pub fn account_of(spec: &RequestSpec, url: &Url) -> Fingerprint {
    let credential = match spec.authorization.as_deref() {
        Some(Authorization::Bearer(token)) => ["bearer", token.source(), ""],
        Some(Authorization::Basic { user, password }) => {
            ["basic", user.source(), password.as_ref().map_or("", Template::source)]
        }
        Some(Authorization::Digest { user, password }) => ["digest", user.source(), password.source()],
        Some(Authorization::Aws(aws)) => ["aws", aws.access_key_id.source(), ""],
        None => [""; 3],
    };
    let credential = credential.map(|setting| setting.replace(' ', ""));
    Fingerprint::of([host_of(url)].into_iter().chain(credential))
}
