//! A caller's request, less all that must not go upstream.

use bstr::ByteSlice;
use http::header::{ACCEPT_ENCODING, CONNECTION, CONTENT_LENGTH, TRANSFER_ENCODING};
use http::{HeaderMap, HeaderName, HeaderValue, Method};
use percent_encoding::percent_decode_str;

use super::error::ForwardError;
use super::path;
use crate::common::secret::Secret;
use crate::config::{Authorization, ForwardSpec};
use crate::upstream::split_target;

const MAX_TARGET_LENGTH: usize = 16 << 10;
/// A shorter key could be part of any text by chance.
const MIN_SOUGHT_KEY_LENGTH: usize = 8;
/// Those that freshd can undo, and so search for the credential.
const CODINGS: [&str; 6] = ["gzip", "x-gzip", "deflate", "br", "zstd", "identity"];

#[derive(Clone)]
pub struct ForwardRequest {
    pub method: Method,
    /// What follows the forward's name: the path and the query, as they came.
    pub target: Box<str>,
    pub headers: HeaderMap,
    /// Its query names a method that writes.
    pub is_write_by_query: bool,
}

/// Fails unless `allow` lets the request through. Gives the other methods that its query names.
fn check_target(spec: &ForwardSpec, method: &Method, target: &str) -> Result<Vec<Method>, ForwardError> {
    if target.len() > MAX_TARGET_LENGTH {
        return Err(ForwardError::Invalid("a forwarded path and query are limited to 16 KiB".into()));
    }
    let (path, query) = split_target(target);
    path::check(&spec.allow, method, path)?;
    // Many frameworks take this parameter for the method.
    let parameters = query.into_iter().flat_map(|query| query.split(';'));
    let parameters = parameters.flat_map(|part| form_urlencoded::parse(part.as_bytes()));
    let overrides = ["_method", ".method", "_httpmethod", "x-http-method-override", "$httpmethod"];
    let mut others = Vec::new();
    for (_, value) in parameters.filter(|(name, _)| overrides.iter().any(|it| it.eq_ignore_ascii_case(name)))
    {
        let other = value.trim().to_ascii_uppercase().parse();
        let other = other.map_err(|_| ForwardError::Forbidden("the query names no valid method".into()))?;
        path::check(&spec.allow, &other, path)?;
        others.push(other);
    }
    Ok(others)
}

impl ForwardRequest {
    /// `key` is what the caller proved itself with.
    pub fn new(
        spec: &ForwardSpec,
        method: Method,
        target: &str,
        mut headers: HeaderMap,
        key: &Secret,
    ) -> Result<Self, ForwardError> {
        let is_write_by_query = !check_target(spec, &method, target)?.iter().all(Method::is_safe);
        let (target, key) = (without_own_parameters(spec, target), key.expose());
        let holds_key = |text: &[u8]| match key.len() {
            MIN_SOUGHT_KEY_LENGTH.. => text.len() >= key.len() && text.contains_str(key),
            _ => false,
        };
        if holds_key(&std::borrow::Cow::from(percent_decode_str(&target))) {
            return Err(ForwardError::Invalid(
                "the path or the query has your key in it, and would show it to the upstream; send it only in a header"
                    .into(),
            ));
        }
        // Some servers want a length with any method that writes, even if there is no body.
        let is_stated_empty = !method.is_safe()
            && headers.get(CONTENT_LENGTH).is_some_and(|length| length == "0")
            && !headers.contains_key(TRANSFER_ENCODING);
        remove_headers(&mut headers, |name, value| !is_passed_on(spec, name) || holds_key(value.as_bytes()));
        if is_stated_empty {
            headers.insert(CONTENT_LENGTH, 0.into());
        }
        keep_known_codings(&mut headers);
        for (name, template) in &spec.default_headers {
            if let Ok(value) = HeaderValue::from_bytes(template.source().as_bytes()) {
                headers.entry(name).or_insert(value);
            }
        }
        Ok(Self { method, target: target.into(), headers, is_write_by_query })
    }

    pub fn is_write(&self) -> bool {
        !self.method.is_safe() || self.is_write_by_query
    }

    pub fn is_idempotent(&self) -> bool {
        self.method.is_idempotent() && !self.is_write_by_query
    }

    pub fn path(&self) -> &str {
        split_target(&self.target).0
    }
}

/// `target` without the parameters that the forward sets. The others keep their spelling.
pub fn without_own_parameters(spec: &ForwardSpec, target: &str) -> String {
    let (path, Some(query)) = split_target(target) else { return target.into() };
    let is_own = |pair: &str| {
        let name = form_urlencoded::parse(pair.as_bytes()).next().map(|(name, _)| name);
        name.is_some_and(|name| spec.request.query.iter().any(|(own, _)| *own == name))
    };
    if spec.request.query.is_empty() || !query.split('&').any(is_own) {
        return target.into();
    }
    let others: Vec<_> = query.split('&').filter(|pair| !is_own(pair)).collect();
    if others.is_empty() { path.into() } else { format!("{path}?{}", others.join("&")) }
}

/// Removes the hop-by-hop headers, and those that are `unwanted`.
pub fn remove_headers(headers: &mut HeaderMap, mut unwanted: impl FnMut(&str, &HeaderValue) -> bool) {
    let mut removed: Vec<HeaderName> = Vec::new();
    for (name, value) in &*headers {
        if name == CONNECTION && value != "keep-alive" {
            let listed = value.as_bytes().split_str(",");
            removed.extend(listed.filter_map(|name| HeaderName::from_bytes(name.trim_ascii()).ok()));
        }
        if is_hop_by_hop(name.as_str()) || unwanted(name.as_str(), value) {
            removed.push(name.clone());
        }
    }
    for name in removed {
        headers.remove(name);
    }
}

fn is_hop_by_hop(name: &str) -> bool {
    matches!(
        name,
        "connection" | "keep-alive" | "te" | "trailer" | "transfer-encoding" | "upgrade" | "http2-settings"
    ) || name.starts_with("proxy-")
}

/// Whether the caller's header of this name can reach the upstream.
pub fn is_passed_on(spec: &ForwardSpec, name: &str) -> bool {
    // To CGI and its heirs, these are the same as `-`.
    if name.contains(['_', '.']) {
        let twin = name.replace(['_', '.'], "-");
        return is_passed_on(spec, &twin) && !is_hop_by_hop(&twin);
    }
    let is_callers_own = matches!(name, "authorization" | "x-api-key" | "cookie" | "cookie2");
    let is_framing = matches!(name, "host" | "content-length" | "expect");
    let is_signature = matches!(name, "x-amz-date" | "x-amz-security-token")
        && matches!(spec.request.authorization.as_deref(), Some(Authorization::Aws(_)));
    let is_same = |own: &str| own.split(['_', '.', '-']).eq(name.split('-'));
    let is_replaced = spec.request.headers.iter().any(|(own, _)| is_same(own.as_str()));
    !(is_callers_own || is_framing || is_signature || is_replaced || redirects_request(name))
}

/// Headers that some server takes for the method, the host or the path.
fn redirects_request(name: &str) -> bool {
    let Some(name) = name.strip_prefix("x-") else { return matches!(name, "forwarded" | "proxy") };
    ["forwarded", "original-", "rewrite-", "override-", "http-method", "http-host", "http-destination"]
        .iter()
        .any(|start| name.starts_with(start))
        || ["method-override", "host-override", "original-path"].iter().any(|end| name.ends_with(end))
        || matches!(name, "method" | "host" | "proxy-url" | "script-name" | "middleware-subrequest")
}

fn keep_known_codings(headers: &mut HeaderMap) {
    let is_known = |offer: &&[u8]| {
        let name = offer.split_str(";").next().unwrap_or(offer).trim_ascii();
        CODINGS.iter().any(|known| name.eq_ignore_ascii_case(known.as_bytes()))
    };
    let offers = || headers.get_all(ACCEPT_ENCODING).iter().flat_map(|line| line.as_bytes().split_str(","));
    if !offers().all(|offer| is_known(&offer)) {
        let known = bstr::join(",", offers().filter(is_known));
        let value = HeaderValue::from_bytes(known.trim_ascii()).ok().filter(|value| !value.is_empty());
        headers.insert(ACCEPT_ENCODING, value.unwrap_or(HeaderValue::from_static("identity")));
    }
}
