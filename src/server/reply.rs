//! A stored value as an HTTP response. Its body and most of its headers are slices of one buffer.

use bytes::Bytes;
use http::header::{AGE, CACHE_CONTROL, CONTENT_TYPE, ETAG, IF_NONE_MATCH};
use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode};

use super::parts::Part;
use super::slow_callers::Holding;
use crate::common::budget::UNCOUNTED;
use crate::common::clock::Clock;
use crate::common::content::Media;
use crate::common::response_headers::{STATE, sandbox};
use crate::engine::{Condition, Served};
use crate::policy::Freshness;
use crate::store::Slices;

static EXPIRES_AT: HeaderName = HeaderName::from_static("freshd-expires-at");

/// What a read gives: a value, or a part of it.
pub struct Answer {
    pub served: Served,
    pub part: Option<Part>,
}

impl Answer {
    /// What a connection keeps in memory while it sends this. `key` is the value's.
    pub fn holding(&self, key: &str) -> Option<Holding> {
        match &self.part {
            Some(part) => (part.body.len() > UNCOUNTED).then_some(Holding::Counted),
            None => Holding::of_value(key, &self.served.value),
        }
    }

    /// Whether `If-None-Match` says that the caller has this.
    pub fn is_not_modified(&self, request: &HeaderMap) -> bool {
        let etag = self.part.as_ref().map_or(self.served.value.etag(), |part| &part.etag);
        request.get_all(IF_NONE_MATCH).iter().any(|tags| Condition::lists(tags.as_bytes(), etag))
    }
}

/// The `request`'s headers become the response's, which saves their allocation.
pub fn value(answer: Answer, secret: bool, clock: &Clock, request: HeaderMap) -> Response<Bytes> {
    let unchanged = answer.is_not_modified(&request);
    let Answer { served: Served { value, freshness, now }, part } = answer;
    let (life, expiry_has_moved) = (value.life, value.sliding().is_some() || clock.wall_clock_offset() != 0);
    let Slices { media, etag, expiry, label, body } = match part {
        Some(Part { media, etag, body }) => Slices { media, etag, body, ..value.into_slices() },
        None => value.into_slices(),
    };
    let mut headers = request;
    headers.clear();
    if !unchanged {
        describe_body(media, label, &mut headers);
    }
    insert_shared(&mut headers, &ETAG, etag);
    headers.insert(AGE, now.since(life.fetched_at).as_secs().into());
    headers.insert(
        &STATE,
        HeaderValue::from_static(if freshness == Freshness::Fresh { "fresh" } else { "stale" }),
    );
    if let Some(end) = life.expires_at.finite() {
        insert_shared(
            &mut headers,
            &EXPIRES_AT,
            if expiry_has_moved { clock.to_wall(end).to_string().into() } else { expiry },
        );
    }
    if secret {
        headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    }
    let mut response = Response::new(if unchanged { Bytes::new() } else { body });
    *response.status_mut() = if unchanged { StatusCode::NOT_MODIFIED } else { StatusCode::OK };
    *response.headers_mut() = headers;
    response
}

fn describe_body(media: Media, label: Bytes, headers: &mut HeaderMap) {
    let label = match media {
        Media::Json => {
            headers.insert(CONTENT_TYPE, const { HeaderValue::from_static("application/json") });
            return;
        }
        Media::Text => HeaderValue::from_static("text/plain; charset=utf-8"),
        Media::Bytes => (HeaderValue::from_maybe_shared(label).ok().filter(|label| !label.is_empty()))
            .unwrap_or(HeaderValue::from_static("application/octet-stream")),
    };
    headers.insert(CONTENT_TYPE, label);
    sandbox(headers);
}

fn insert_shared(headers: &mut HeaderMap, name: &HeaderName, text: Bytes) {
    if let Ok(value) = HeaderValue::from_maybe_shared(text) {
        headers.insert(name, value);
    }
}
