//! An upstream's reply, made fit for callers: no cookie, no credential, nothing that runs, and links to freshd.

use std::time::Duration;

use bytes::Bytes;
use http::header::{
    CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_LOCATION, CONTENT_SECURITY_POLICY, CONTENT_TYPE, LINK,
    LOCATION, TRANSFER_ENCODING, X_CONTENT_TYPE_OPTIONS,
};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Response, StatusCode};

use super::credentials::Credentials;
use super::download::{Download, Patience, Source};
use super::exchange::Answered;
use super::links::{Linked, Links};
use super::mask::Mask;
use super::request::{Asked, remove_headers};
use super::{Forward, ForwardError};
use crate::common::failure::FailureKind;
use crate::common::offload::offload_if_large;
use crate::upstream::{Coding, codings, unpack};

/// A body of no stated length that takes longer than this is a stream, and is not cached.
const CACHE_PATIENCE: Duration = Duration::from_secs(1);
/// A compressed body is gathered if it is this small and quick, since only then can a credential in it be masked.
const SMALL: u64 = 1 << 20;
const PACKED_PATIENCE: Duration = Duration::from_millis(250);
/// For a guess at the work of unpacking.
const USUAL_COMPRESSION: usize = 16;

pub struct Reply {
    pub head: Head,
    pub body: Payload<Linked>,
    pub asks_for_pause: bool,
}

pub enum Payload<Whole = Bytes> {
    Whole(Whole),
    Stream(Box<Download>),
}

#[derive(Clone)]
pub struct Head {
    pub status: StatusCode,
    pub headers: HeaderMap,
    /// The headers that have addresses.
    pub links: Vec<(HeaderName, Linked)>,
    /// Of the credentials that it was asked for with.
    pub edition: u64,
}

/// What is to become of a whole body.
enum Cleaned {
    AsItCame,
    /// It is no longer compressed.
    Changed(Linked),
    /// It is too large to unpack, or only a part can be. So it is watched as a stream is.
    Unsearched,
}

impl Forward {
    /// With `to_keep`, the body is gathered if it could be cached.
    pub(super) async fn receive(
        &self,
        answered: Answered,
        asked: &Asked,
        to_keep: bool,
    ) -> Result<Reply, ForwardError> {
        let Answered { response, connection, turn, credentials, mask, asks_for_pause } = answered;
        let (parts, body) = response.into_parts();
        check_framing(parts.status, &parts.headers)?;
        let (codings, media) = (codings(&parts.headers), Media::of(&parts.headers));
        let mut head = Head::new(parts.status, parts.headers, &credentials, &mask, &asked.target);
        let (max_body, timeout) = (self.spec.request.max_body, self.spec.request.timeout);
        let mut source = Source::new(body, connection, turn, timeout, credentials.clone());

        let rewrites =
            self.spec.rewrite_links && media == Media::Json && head.status != StatusCode::PARTIAL_CONTENT;
        let (limit, patience) = match media {
            Media::Stream => {
                source.give_up_place();
                (0, Patience::None)
            }
            _ if rewrites || (to_keep && source.length().is_some()) => (max_body, Patience::Endless),
            _ if to_keep => (max_body, Patience::For(CACHE_PATIENCE)),
            _ if !codings.is_empty() && !mask.is_empty() => (SMALL, Patience::For(PACKED_PATIENCE)),
            _ => (SMALL, Patience::None),
        };
        if rewrites && asked.method == Method::HEAD {
            head.headers.remove(CONTENT_LENGTH);
        }
        if let Some(whole) = source.gather(limit, patience).await? {
            let work = whole.len() * if codings.is_empty() { 1 } else { USUAL_COMPRESSION };
            let (body, mask, codings) = (whole.clone(), mask.clone(), codings.clone());
            let links = rewrites.then_some(credentials);
            match offload_if_large(work, move || clean(&body, &codings, &mask, links.as_deref(), max_body))
                .await
            {
                Cleaned::AsItCame => {
                    return Ok(Reply { head, body: Payload::Whole(whole.into()), asks_for_pause });
                }
                Cleaned::Changed(body) => {
                    head.forget_old_body();
                    return Ok(Reply { head, body: Payload::Whole(body), asks_for_pause });
                }
                Cleaned::Unsearched => source.put_back(whole),
            }
        }
        let download = Download::new(source, mask, codings, self.stats.clone(), self.engine.clock.clone());
        Ok(Reply { head, body: Payload::Stream(download.into()), asks_for_pause })
    }
}

/// Neither was asked for, and neither could be passed on.
fn check_framing(status: StatusCode, headers: &HeaderMap) -> Result<(), ForwardError> {
    let is_chunked = |coding: &HeaderValue| coding.as_bytes().trim_ascii().eq_ignore_ascii_case(b"chunked");
    if status.is_informational() || !headers.get_all(TRANSFER_ENCODING).iter().all(is_chunked) {
        let cause = "the upstream switched protocols, or used a transfer coding other than `chunked`";
        return Err(FailureKind::Decode.because(cause).into());
    }
    Ok(())
}

/// With `links`, the body is JSON whose addresses are to be rewritten.
fn clean(body: &[u8], codings: &[Coding], mask: &Mask, links: Option<&Credentials>, limit: u64) -> Cleaned {
    let unpacked;
    let text = if codings.is_empty() || body.is_empty() || (mask.is_empty() && links.is_none()) {
        body
    } else {
        match unpack(body.to_vec(), codings, limit) {
            Ok(text) if text.len() as u64 <= limit => unpacked = text,
            _ => return Cleaned::Unsearched,
        }
        &unpacked
    };
    let changed = match links.and_then(|credentials| credentials.links.in_json(text)) {
        Some(linked) => Some(masked(linked, mask)),
        None => mask.apply(text).map(Linked::from),
    };
    changed.map_or(Cleaned::AsItCame, Cleaned::Changed)
}

fn masked(mut linked: Linked, mask: &Mask) -> Linked {
    if let Some(text) = mask.apply(&linked.text) {
        linked.text = text;
    }
    linked
}

#[derive(Clone, Copy, PartialEq)]
enum Media {
    Json,
    /// By its type, it comes bit by bit and may never end.
    Stream,
    Other,
}

impl Media {
    fn of(headers: &HeaderMap) -> Self {
        let label = headers.get(CONTENT_TYPE).map_or(&[][..], HeaderValue::as_bytes);
        let essence = label.split(|&byte| byte == b';').next().unwrap_or(label).trim_ascii();
        let ends_with = |end: &&str| {
            let start = essence.len().checked_sub(end.len());
            start.is_some_and(|start| essence[start..].eq_ignore_ascii_case(end.as_bytes()))
        };
        let streams = ["/event-stream", "ndjson", "/jsonl", "/json-seq", "/stream+json", "/x-mixed-replace"];
        if streams.iter().any(ends_with) {
            Self::Stream
        } else if ["/json", "+json"].iter().any(ends_with) {
            Self::Json
        } else {
            Self::Other
        }
    }
}

/// Headers that carry a credential, or would speak for freshd or for its origin in a browser.
fn is_withheld(name: &str) -> bool {
    let is_credential =
        matches!(name, "set-cookie" | "set-cookie2" | "authorization" | "authentication-info");
    let binds_origin = matches!(
        name,
        "strict-transport-security"
            | "alt-svc"
            | "clear-site-data"
            | "service-worker-allowed"
            | "refresh"
            | "nel"
    );
    let is_ours =
        ["freshd-", "access-control-", "x-accel-redirect"].iter().any(|start| name.starts_with(start));
    is_credential || binds_origin || is_ours
}

impl Head {
    fn new(
        status: StatusCode,
        mut headers: HeaderMap,
        credentials: &Credentials,
        mask: &Mask,
        target: &str,
    ) -> Self {
        if headers.contains_key(TRANSFER_ENCODING) {
            headers.remove(CONTENT_LENGTH);
        }
        remove_headers(&mut headers, |name, _| is_withheld(name) || mask.finds(name.as_bytes()));
        let mut links = Vec::new();
        for name in [LOCATION, CONTENT_LOCATION, LINK] {
            for value in headers.get_all(&name) {
                let rewrite = if name == LINK { Links::in_link_header } else { Links::in_address };
                let linked = rewrite(&credentials.links, value.as_bytes(), target);
                links.push((name.clone(), masked(linked, mask)));
            }
        }
        for (name, _) in &links {
            headers.remove(name);
        }
        for value in headers.values_mut() {
            if let Some(Ok(masked)) = mask.apply(value.as_bytes()).map(HeaderValue::from_maybe_shared) {
                *value = masked;
            }
        }
        headers.insert(X_CONTENT_TYPE_OPTIONS, const { HeaderValue::from_static("nosniff") });
        headers.insert(
            CONTENT_SECURITY_POLICY,
            const { HeaderValue::from_static("sandbox; default-src 'none'") },
        );
        Self { status, headers, links, edition: credentials.edition }
    }

    fn forget_old_body(&mut self) {
        let checksums =
            ["content-md5", "digest", "content-digest", "repr-digest"].map(HeaderName::from_static);
        for name in checksums.into_iter().chain([CONTENT_LENGTH, CONTENT_ENCODING]) {
            self.headers.remove(name);
        }
    }

    /// The response for a caller who knows freshd as `origin`.
    pub fn into_response(self, body: Payload, origin: &str) -> Response<Payload> {
        let Self { status, mut headers, links, .. } = self;
        for (name, linked) in links {
            if let Ok(value) = HeaderValue::from_maybe_shared(linked.at_origin(origin)) {
                headers.append(name, value);
            }
        }
        let mut response = Response::new(body);
        (*response.status_mut(), *response.headers_mut()) = (status, headers);
        response
    }
}
