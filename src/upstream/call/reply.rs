//! A whole reply, decoded.

use std::collections::BTreeMap;

use http::header::{ETAG, IF_MODIFIED_SINCE, IF_NONE_MATCH, LAST_MODIFIED};
use http::{HeaderMap, StatusCode};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use url::Url;

use crate::common::budget::Permit;
use crate::common::clock::Clock;
use crate::common::failure::{Failure, FailureKind};
use crate::common::secret::Fingerprint;
use crate::policy::Moment;
use crate::upstream::decode::{Decoded, Shape, better_format};
use crate::upstream::http::date::upstream_time;
use crate::upstream::http::request::Outgoing;
use crate::upstream::http::transport::origin;

/// Raised whenever the same reply and config can give another value than before. A 304 would otherwise keep
/// a value that an earlier release got wrong.
pub const PROCESSING_VERSION: u8 = 2;

pub struct Reply {
    /// Where it came from, after redirects.
    pub url: Url,
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub cookies: BTreeMap<String, String>,
    pub body: Decoded,
    pub sent_at: Moment,
    pub received_at: Moment,
    /// What to do about a refusal, where the way of the request shows more than the status does.
    pub remedy: Option<&'static str>,
    /// The room for processing it. Release this, or drop the reply, before waiting for another reply.
    pub memory: Permit,
}

/// What makes the next request conditional.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Validators {
    request: Fingerprint,
    etag: Option<Box<str>>,
    last_modified: Option<Box<str>>,
    /// The JSON that `next_refresh` runs on after a 304, where that is not the value itself.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub body: Option<Box<str>>,
    #[serde(default)]
    processing_version: u8,
}

impl Reply {
    pub fn header(&self, name: impl http::header::AsHeaderName) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }

    /// The latest that the upstream's clock can have shown when this arrived.
    pub fn upstream_time(&self, clock: &Clock) -> Moment {
        upstream_time(&self.headers, clock.to_wall(self.sent_at), clock.to_wall(self.received_at)).1
    }

    /// The earliest that it can have shown, for a wait that must not end too soon.
    pub fn earliest_upstream_time(&self, clock: &Clock) -> Moment {
        upstream_time(&self.headers, clock.to_wall(self.sent_at), clock.to_wall(self.received_at)).0
    }

    /// The format that would have given fields, for a reply that was read as one string.
    pub fn better_format(&self) -> Option<&'static str> {
        better_format(&self.body.content, &self.headers)
    }

    /// What the upstream says went wrong, from the fields where APIs say it.
    pub fn complaint(&self) -> Option<String> {
        const FIELDS: [&str; 16] = [
            "/error",
            "/errcode",
            "/error/message",
            "/error_description",
            "/errmsg",
            "/message",
            "/msg",
            "/Message",
            "/Error/Code",
            "/Error/Message",
            "/title",
            "/detail",
            "/errors/0/message",
            "/errors/0/errorType",
            "/errors/0/code",
            "/0/message",
        ];
        let content = Some(&self.body.content).filter(|content| content.body.len() <= 16 * 1024)?;
        let tree = content.tree().ok()?;
        if let (Shape::Text, Value::String(text)) = (self.body.shape, &tree) {
            return Some(text.trim().to_owned())
                .filter(|text| (1..=300).contains(&text.len()) && !self.status.is_success());
        }
        let words = FIELDS.iter().filter_map(|field| match tree.pointer(field)? {
            Value::String(text) if !text.is_empty() => Some(text.clone()),
            Value::Number(code) => Some(code.to_string()),
            _ => None,
        });
        Some(words.collect::<Vec<_>>().join(": ")).filter(|words| !words.is_empty())
    }

    /// The failure that this reply's status is.
    pub fn status_failure(&self) -> Failure {
        let said = self.complaint().map(|words| format!(" ({words})")).unwrap_or_default();
        let answer = format!("{} answered {}{said}", origin(&self.url), self.status);
        let advise = |usual| format!("{answer}; {}", self.remedy.unwrap_or(usual));
        match self.status.as_u16() {
            401 => FailureKind::Unauthorized.because(advise("check the entry's credential")),
            429 => FailureKind::RateLimited
                .because(format!("{answer}; poll less often, or give the [host] a `rate` or `pace`")),
            408 | 500.. => FailureKind::Status.because(answer).passing(),
            _ => FailureKind::Status
                .because(advise("check the request, or list the status in `accept_status`")),
        }
    }
}

impl Validators {
    pub fn of(request: Fingerprint, reply: &Reply) -> Option<Self> {
        let [etag, last_modified] = [ETAG, LAST_MODIFIED].map(|name| reply.header(name).map(Box::from));
        (etag.is_some() || last_modified.is_some()).then_some(Self {
            request,
            etag,
            last_modified,
            body: None,
            processing_version: PROCESSING_VERSION,
        })
    }

    /// Makes `request` conditional if it is the one that these came from, and says whether it did.
    pub fn apply(&self, fingerprint: Fingerprint, request: &mut Outgoing) -> bool {
        let conditions = [(IF_NONE_MATCH, &self.etag), (IF_MODIFIED_SINCE, &self.last_modified)];
        self.request == fingerprint
            && self.processing_version == PROCESSING_VERSION
            && conditions.into_iter().all(|(name, value)| {
                value.as_ref().is_none_or(|value| request.set_header(name, value).is_ok())
            })
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_value_from_an_earlier_release_is_fetched_whole() {
        let fingerprint = Fingerprint::of(["request"]);
        let is_conditional = |saved: &Value| {
            let mut request = Outgoing::new(http::Method::GET, "http://localhost".parse().unwrap());
            Validators::deserialize(saved).unwrap().apply(fingerprint, &mut request)
        };
        let mut saved = json!({ "request": fingerprint, "etag": "\"1\"", "last_modified": null });
        assert!(!is_conditional(&saved));
        saved["processing_version"] = PROCESSING_VERSION.into();
        assert!(is_conditional(&saved));
    }
}
