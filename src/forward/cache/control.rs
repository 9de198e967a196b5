//! What a caller's headers ask of the cache (RFC 9111).

use std::time::Duration;

use bstr::ByteSlice;
use http::header::{
    CACHE_CONTROL, ETAG, IF_MATCH, IF_MODIFIED_SINCE, IF_NONE_MATCH, IF_RANGE, IF_UNMODIFIED_SINCE,
    LAST_MODIFIED, PRAGMA, RANGE,
};
use http::{HeaderMap, HeaderName, HeaderValue, Method};

use crate::engine::Condition;

#[derive(Default)]
pub struct RequestCacheControl {
    /// Zero for `no-cache`.
    pub max_age: Option<Duration>,
    pub is_conditional: bool,
    pub is_head: bool,
}

impl RequestCacheControl {
    /// `None` for a request that the cache has no part in.
    pub fn of(method: &Method, headers: &HeaderMap) -> Option<Self> {
        let mut control = Self { is_head: method == Method::HEAD, ..Self::default() };
        if method != Method::GET && !control.is_head {
            return None;
        }
        for name in headers.keys() {
            if [RANGE, IF_RANGE, IF_MATCH, IF_UNMODIFIED_SINCE].contains(name) {
                return None;
            } else if name == CACHE_CONTROL || name == PRAGMA {
                control.heed(directives(headers, name))?;
            }
            control.is_conditional |= name == IF_NONE_MATCH || name == IF_MODIFIED_SINCE;
        }
        Some(control)
    }

    fn heed(&mut self, directives: impl Iterator<Item = String>) -> Option<()> {
        for directive in directives {
            let seconds = match directive.split_once('=') {
                None if directive == "no-store" => return None,
                None if directive == "no-cache" => 0,
                Some(("max-age", seconds)) => seconds.trim_matches('"').parse().unwrap_or(0),
                _ => continue,
            };
            self.max_age = self.max_age.into_iter().chain([Duration::from_secs(seconds)]).min();
        }
        Some(())
    }
}

/// The members of a list such as `Cache-Control` or `Vary`, in lower case.
pub fn directives<'a>(headers: &'a HeaderMap, name: &HeaderName) -> impl Iterator<Item = String> + use<'a> {
    let members = headers.get_all(name).into_iter().flat_map(|line| line.as_bytes().split_str(","));
    members.map(|member| member.trim_ascii().to_str_lossy().to_ascii_lowercase())
}

/// Whether the conditions in `request` say that the caller has the reply with these headers.
pub fn is_held_by_caller(request: &HeaderMap, reply: &HeaderMap) -> bool {
    if request.contains_key(IF_NONE_MATCH) {
        let etag = reply.get(ETAG).map_or(&b"*"[..], HeaderValue::as_bytes);
        let etag = etag.strip_prefix(b"W/").unwrap_or(etag);
        return request.get_all(IF_NONE_MATCH).iter().any(|tags| Condition::lists(tags.as_bytes(), etag));
    }
    let date = |value: Option<&HeaderValue>| httpdate::parse_http_date(value?.to_str().ok()?).ok();
    let dates = date(reply.get(LAST_MODIFIED)).zip(date(request.get(IF_MODIFIED_SINCE)));
    dates.is_some_and(|(modified, known)| modified <= known)
}
