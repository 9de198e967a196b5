//! Keeps web pages in the user's browser away from the daemon, and lets the listed origins in.

use std::net::{Ipv4Addr, Ipv6Addr};

use http::header::{self, HOST, ORIGIN};
use http::{HeaderMap, HeaderName, HeaderValue};

use super::problem::{Code, Problem};
use crate::config::ServerSettings;

static FETCH_SITE: HeaderName = HeaderName::from_static("sec-fetch-site");

pub struct OriginGuard {
    hosts: Vec<String>,
    origins: Vec<String>,
}

impl OriginGuard {
    pub fn new(settings: &ServerSettings) -> Self {
        Self { hosts: settings.allow_hosts.clone(), origins: settings.allow_origins.clone() }
    }

    /// For a request with no key.
    pub fn check(&self, headers: &HeaderMap) -> Result<(), Problem> {
        // A page can point its own name at 127.0.0.1, but it cannot change the name in this header.
        let host = headers.get(HOST).map(|host| host.to_str().unwrap_or_default());
        if host.is_some_and(|host| !self.knows_host(host)) {
            return Err(Code::Forbidden.because(
                "this Host is not localhost or an address; list it in `allow_hosts`, or send a key",
            ));
        }
        let is_foreign = match headers.get(ORIGIN) {
            Some(origin) => !(self.lists(origin) || host.is_some_and(|host| is_origin_of(origin, host))),
            None => headers.get(&FETCH_SITE).is_some_and(|site| site != "same-origin" && site != "none"),
        };
        if is_foreign {
            return Err(Code::Forbidden
                .because("this request comes from another site; list it in `allow_origins`, or send a key"));
        }
        Ok(())
    }

    fn knows_host(&self, host: &str) -> bool {
        let has_port = |(_, port): &(&str, &str)| port.bytes().all(|byte| byte.is_ascii_digit());
        let name = host.rsplit_once(':').filter(has_port).map_or(host, |(name, _)| name);
        let bracketed = || name.strip_prefix('[')?.strip_suffix(']')?.parse::<Ipv6Addr>().ok();
        name.eq_ignore_ascii_case("localhost")
            || name.parse::<Ipv4Addr>().is_ok()
            || bracketed().is_some()
            || self
                .hosts
                .iter()
                .any(|listed| listed.eq_ignore_ascii_case(name) || listed.eq_ignore_ascii_case(host))
    }

    fn lists(&self, origin: &HeaderValue) -> bool {
        self.origins.iter().any(|listed| listed == "*" || origin == listed)
    }

    /// The request's `Origin`, if it may see the answer.
    pub fn listed_origin(&self, headers: &HeaderMap) -> Option<HeaderValue> {
        if self.origins.is_empty() {
            None
        } else {
            headers.get(ORIGIN).filter(|origin| self.lists(origin)).cloned()
        }
    }
}

fn is_origin_of(origin: &HeaderValue, host: &str) -> bool {
    let authority = origin.to_str().ok().and_then(|origin| origin.split_once("://"));
    authority.is_some_and(|(_, authority)| authority.eq_ignore_ascii_case(host))
}

/// Lets a page on `origin` read this response, and make any call of the API.
pub fn allow_origin(origin: HeaderValue, headers: &mut HeaderMap) {
    headers.insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, origin);
    headers.append(header::VARY, HeaderValue::from_static("origin"));
    for (name, value) in [
        (header::ACCESS_CONTROL_ALLOW_METHODS, "GET, HEAD, PUT, POST, PATCH, DELETE"),
        (
            header::ACCESS_CONTROL_ALLOW_HEADERS,
            "authorization, content-type, if-match, if-none-match, last-event-id, x-api-key",
        ),
        (
            header::ACCESS_CONTROL_EXPOSE_HEADERS,
            "etag, age, retry-after, link, location, freshd-state, freshd-expires-at, freshd-cache, freshd-error",
        ),
        (header::ACCESS_CONTROL_MAX_AGE, "600"),
    ] {
        headers.insert(name, HeaderValue::from_static(value));
    }
}
