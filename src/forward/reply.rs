//! An upstream's reply, made fit for callers: no cookie, no credential, nothing that runs, and links to freshd.

use std::time::Duration;

use bytes::Bytes;
use http::header::{
    CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_LOCATION, CONTENT_TYPE, LINK, LOCATION, TRANSFER_ENCODING,
};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Response, StatusCode};

use super::credentials::Credentials;
use super::download::{Download, GatherTime, Source};
use super::error::ForwardError;
use super::links::{Linked, Links};
use super::mask::Mask;
use super::memory::BodyMemory;
use super::request::{ForwardRequest, remove_headers};
use super::sender::{Answered, Sender};
use crate::common::budget::{Permit, Share};
use crate::common::failure::{Failure, FailureKind};
use crate::common::offload::{blocking, offload_if_large};
use crate::common::response_headers::sandbox;
use crate::common::text;
use crate::config::Format;
use crate::upstream::{Coding, codings_in, ends_with_connection, has_hidden_chunks, only_if_whole, unpack};

/// A body of no stated length that takes longer than this is a stream, and is not cached.
const CACHE_GATHER_TIME: Duration = Duration::from_secs(1);
/// A compressed body is gathered if it is this small and quick, since only then can a credential in it be masked.
const SMALL: u64 = 1 << 20;
const BRIEF_GATHER_TIME: Duration = Duration::from_millis(250);
/// For a guess at the work of unpacking.
const USUAL_COMPRESSION: usize = 16;

pub struct Reply {
    pub head: Head,
    pub body: Payload<Linked>,
    pub asks_for_pause: bool,
    /// Counts a whole body. A stream has its own.
    pub memory: Permit,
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
    /// The edition of the credentials that it was asked for with.
    pub edition: u64,
}

/// What is to become of a whole body.
enum Cleaned {
    AsItCame,
    /// It is no longer compressed.
    Changed(Linked),
    /// It is too large to unpack, or only a part can be. So it is searched as a stream is.
    Unsearched,
}

impl Reply {
    /// With `to_cache`, the body is gathered if it could be cached.
    pub async fn receive(
        sender: &Sender,
        answered: Answered,
        request: &ForwardRequest,
        to_cache: bool,
    ) -> Result<Self, ForwardError> {
        let Answered { response, file, turn, credentials, mask, asks_for_pause } = answered;
        let (spec, (parts, body)) = (&sender.spec, response.into_parts());
        let (max_body, url) = (spec.request.max_body, &credentials.additions.url);
        check_framing(parts.status, &parts.headers)?;
        let transfer_codings = codings_in(&parts.headers, &[TRANSFER_ENCODING]);
        let new_permit = || sender.engine.budget().permit(Share::Callers);
        // The upstream has carried out a write by now, and a 503 would have the caller send it again.
        let may_refuse = !request.is_write() && transfer_codings.is_empty();
        let memory = BodyMemory::new(new_permit(), may_refuse);
        let mut source = Source::new(body, file, turn, spec.request.timeout, credentials.clone(), memory);
        if !transfer_codings.is_empty() {
            Box::pin(undo_transfer_codings(&mut source, transfer_codings, max_body)).await?;
        }
        let (codings, media) = (codings_in(&parts.headers, &[CONTENT_ENCODING]), Media::of(&parts.headers));
        // Small devices hang up with no TLS close_notify, and then only the body can show that it is whole.
        let may_end_unclearly = url.scheme() == "https"
            && codings.is_empty()
            && ends_with_connection(parts.version, &parts.headers);
        let mut head = Head::new(parts.status, parts.headers, &credentials, &mask, &request.target);

        let is_range = head.status == StatusCode::PARTIAL_CONTENT;
        let rewrites = spec.rewrite_links && media == Media::Json && !is_range;
        let (limit, time) = match media {
            Media::Stream => {
                source.give_up_place();
                (0, GatherTime::None)
            }
            _ if rewrites || (to_cache && source.length().is_some()) => (max_body, GatherTime::Unlimited),
            _ if to_cache => (max_body, GatherTime::For(CACHE_GATHER_TIME)),
            _ if may_end_unclearly || (!codings.is_empty() && !mask.is_empty()) => {
                (SMALL, GatherTime::For(BRIEF_GATHER_TIME))
            }
            _ => (SMALL, GatherTime::None),
        };
        if rewrites && request.method == Method::HEAD {
            head.headers.remove(CONTENT_LENGTH);
        }
        let whole = match source.gather(limit, time).await {
            Err(failure) if may_end_unclearly && failure.kind == FailureKind::Network => {
                let body = source.take_early().into();
                Some(Box::pin(only_if_whole(body, &head.headers, Format::Auto, url)).await?.into())
            }
            gathered => gathered?,
        };
        // Without room to gather it, a body is streamed. Only its links cannot be rewritten in a stream.
        if let Some(exhausted) = source.memory.refusal.take().filter(|_| rewrites) {
            return Err(exhausted.into());
        }
        if let Some(whole) = whole {
            let work = whole.len() * if codings.is_empty() { 1 } else { USUAL_COMPRESSION };
            source.memory.permit.count(whole.len() + work);
            let (body, mask, codings) = (whole.clone(), mask.clone(), codings.clone());
            let links = rewrites.then_some(credentials);
            match offload_if_large(work, move || clean(&body, &codings, &mask, links.as_deref(), max_body))
                .await
            {
                Cleaned::AsItCame => {
                    let memory = source.memory.into_permit(whole.len());
                    return Ok(Self { head, body: Payload::Whole(whole.into()), asks_for_pause, memory });
                }
                Cleaned::Changed(body) => {
                    head.forget_old_body();
                    let memory = source.memory.into_permit(body.text.len());
                    return Ok(Self { head, body: Payload::Whole(body), asks_for_pause, memory });
                }
                Cleaned::Unsearched => source.put_back(whole),
            }
        }
        source.reserve_for_streaming()?;
        let (stats, clock) = (sender.stats.clone(), sender.engine.clock.clone());
        let download = Download::new(source, mask, codings, is_range, stats, clock);
        Ok(Self { head, body: Payload::Stream(download.into()), asks_for_pause, memory: new_permit() })
    }

    /// The response for a caller who knows freshd as `origin`.
    pub fn into_response(self, origin: &str) -> Response<Payload> {
        let body = match self.body {
            Payload::Whole(body) if body.has_links() => {
                Payload::Whole(self.memory.attach(body.at_origin(origin)))
            }
            Payload::Whole(body) => Payload::Whole(self.memory.attach(body.text)),
            Payload::Stream(download) => Payload::Stream(download),
        };
        self.head.into_response(body, origin)
    }
}

/// Rejects a switch of protocols, and chunks that hyper has not taken apart.
fn check_framing(status: StatusCode, headers: &HeaderMap) -> Result<(), Failure> {
    if status.is_informational() {
        Err(FailureKind::Decode.because("the upstream switched protocols, which a forward cannot pass on"))
    } else if has_hidden_chunks(headers) {
        Err(FailureKind::Decode.because(
            "`chunked` is not the last of the reply's transfer codings; put a reverse proxy that repairs it in front \
             of the server",
        ))
    } else {
        Ok(())
    }
}

/// Compression in `Transfer-Encoding` is for one connection, so the caller must get the body without it.
async fn undo_transfer_codings(
    source: &mut Source,
    codings: Vec<Coding>,
    max_body: u64,
) -> Result<(), Failure> {
    let too_large = || {
        let limit = text::size(max_body);
        FailureKind::TooLarge.because(format!(
            "a reply with a compressed transfer coding is limited to the forward's `max_body` of {limit}; raise that"
        ))
    };
    let compressed = source.gather(max_body, GatherTime::Unlimited).await?.ok_or_else(too_large)?;
    if compressed.is_empty() {
        return Ok(());
    }
    let body = blocking(move || unpack(&compressed, &codings, max_body)).await.map_err(|error| {
        FailureKind::Decode.because(format!("the reply's transfer coding is corrupt: {error}"))
    })?;
    if body.len() as u64 > max_body {
        return Err(too_large());
    }
    source.put_back(body.into());
    Ok(())
}

/// With `links`, the body is JSON whose addresses are to be rewritten.
fn clean(body: &[u8], codings: &[Coding], mask: &Mask, links: Option<&Credentials>, limit: u64) -> Cleaned {
    let unpacked;
    let text = if codings.is_empty() || body.is_empty() || (mask.is_empty() && links.is_none()) {
        body
    } else {
        match unpack(body, codings, limit) {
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
        sandbox(&mut headers);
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
