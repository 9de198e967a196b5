//! The headers that values and forwarded replies have in common.

use http::header::{CONTENT_SECURITY_POLICY, X_CONTENT_TYPE_OPTIONS};
use http::{HeaderMap, HeaderName, HeaderValue};

/// Says `fresh` or `stale`.
pub static STATE: HeaderName = HeaderName::from_static("freshd-state");

/// Keeps an upstream's markup from running in a browser with the dashboard's origin.
pub fn sandbox(headers: &mut HeaderMap) {
    headers.insert(X_CONTENT_TYPE_OPTIONS, const { HeaderValue::from_static("nosniff") });
    headers
        .insert(CONTENT_SECURITY_POLICY, const { HeaderValue::from_static("sandbox; default-src 'none'") });
}
