//! `/v1/forward/NAME/...`, which is answered without the router.

use std::borrow::Cow;
use std::future::ready;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bstr::ByteSlice;
use compact_str::CompactString;
use futures_util::future::Either;
use http::header::{AUTHORIZATION, HOST};
use http::{HeaderMap, HeaderName, HeaderValue, Request, Response};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;

use super::connections::{Activity, Working};
use super::problem::{Code, Problem};
use super::service::{Body, ConnectionService, ResponseFuture, finish, refuse};
use super::slow_callers::Holding;
use crate::common::budget::UNCOUNTED;
use crate::common::failure::FailureKind;
use crate::forward::{Caller, ForwardError, Payload, ROUTE};

static API_KEY: HeaderName = HeaderName::from_static("x-api-key");
static FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");
const MAX_HOST_LENGTH: usize = 261;

impl ConnectionService {
    /// `allowed_origin` is the origin of a web page that may see the answer.
    pub(super) fn forward(
        &self,
        request: Request<Incoming>,
        allowed_origin: Option<HeaderValue>,
    ) -> ResponseFuture {
        let name = request.uri().path()[ROUTE.len()..].split('/').next().unwrap_or_default();
        // A reload changes the rights and the forwards under this lock, so they are of one config.
        let guard = self.app.guard.read();
        let admitted = guard.admit_to_forward(presented_keys(request.headers()), name).and_then(|pass| {
            let forward = self.app.forwards.get(name).ok_or_else(|| super::access::no_forward(name))?;
            Ok((forward, pass, self.own_origin(request.headers())?))
        });
        let (forward, (key, right), origin) = match admitted {
            Ok(admitted) => admitted,
            Err(problem) => return Either::Left(ready(finish(refuse(problem), allowed_origin))),
        };
        if let Some(response) = forward.answer_at_once(&request, &origin) {
            return Either::Left(ready(finish(with_body(response, &self.activity, None), allowed_origin)));
        }
        let (caller, working) =
            (Caller { key: key.clone(), right: right.clone(), origin }, self.activity.work());
        let activity = self.activity.clone();
        Either::Right(Box::pin(async move {
            let response = match forward.answer(request, &caller).await {
                Ok(response) => with_body(response, &activity, Some(working)),
                Err(error) => refuse(error.into()),
            };
            finish(response, allowed_origin)
        }))
    }

    /// It goes into headers and JSON strings, so it can have nothing but what a host and a port are made of.
    fn own_origin(&self, headers: &HeaderMap) -> Result<CompactString, Problem> {
        let Some(host) = headers.get(HOST) else { return Ok(CompactString::default()) };
        let is_plain = |byte: u8| {
            byte.is_ascii_alphanumeric() || matches!(byte, b'.' | b'-' | b'_' | b':' | b'[' | b']' | b'%')
        };
        let host =
            host.to_str().ok().filter(|host| host.len() <= MAX_HOST_LENGTH && host.bytes().all(is_plain));
        let host = host.ok_or_else(|| Problem::invalid("Host", "it is not a host and a port"))?;
        let is_tls = self.is_tls || headers.get(&FORWARDED_PROTO).is_some_and(|scheme| scheme == "https");
        Ok(CompactString::const_new(if is_tls { "https://" } else { "http://" }) + host)
    }
}

/// What could be a key, in the places where SDKs put theirs.
fn presented_keys(headers: &HeaderMap) -> impl Iterator<Item = Cow<'_, [u8]>> {
    let in_authorization = headers.get(AUTHORIZATION).and_then(|header| key_in(header.as_bytes()));
    let api_key = std::iter::once_with(|| headers.get(&API_KEY)).flatten();
    in_authorization.into_iter().chain(api_key.map(|key| key.as_bytes().trim_ascii().into()))
}

fn key_in(authorization: &[u8]) -> Option<Cow<'_, [u8]>> {
    let (scheme, rest) = authorization.split_at(authorization.iter().position(|&byte| byte == b' ')?);
    let (is, rest) = (|name: &str| scheme.eq_ignore_ascii_case(name.as_bytes()), rest.trim_ascii());
    if is("bearer") || is("token") {
        Some(rest.into())
    } else if is("basic") {
        Some(STANDARD.decode(rest).ok()?.split_once_str(":")?.1.to_vec().into())
    } else if is("AWS4-HMAC-SHA256") {
        // The key stands in for the access key id: `Credential=KEY/DATE/REGION/SERVICE/aws4_request`.
        let scope = rest.strip_prefix(b"Credential=")?.split_once_str("/aws4_request")?.0;
        scope.rsplitn_str(4, "/").nth(3).map(Cow::from)
    } else {
        None
    }
}

/// A stream keeps its connection `working`, since it may be silent for as long as the forward's `timeout`.
fn with_body(response: Response<Payload>, activity: &Activity, working: Option<Working>) -> Response<Body> {
    activity.hold(match response.body() {
        Payload::Whole(bytes) => (bytes.len() > UNCOUNTED).then_some(Holding::Counted),
        Payload::Stream(download) if download.are_buffers_counted() => Some(Holding::Counted),
        Payload::Stream(_) => Some(Holding::Stream),
    });
    response.map(|payload| match payload {
        Payload::Whole(bytes) => Body::Left(Full::new(bytes)),
        Payload::Stream(download) => Body::Right(axum::body::Body::new(download.map_frame(move |frame| {
            let _working = &working;
            frame
        }))),
    })
}

impl From<ForwardError> for Problem {
    fn from(error: ForwardError) -> Self {
        let detail = error.to_string();
        match error {
            ForwardError::Invalid(_) => Code::Invalid.because(detail),
            ForwardError::Forbidden(_) => Code::Forbidden.because(detail),
            ForwardError::TooLarge(_) => Code::TooLarge.because(detail),
            ForwardError::TooSlow => Code::TooSlow.because(detail),
            ForwardError::Limited { wait, .. } => Code::RateLimited.because(detail).retry_after(wait),
            ForwardError::Reloaded | ForwardError::NoFiles => {
                Code::Unavailable.because(detail).retry_after(Default::default())
            }
            ForwardError::NoMemory(exhausted) => exhausted.into(),
            ForwardError::Failed(failure) => match failure.kind {
                FailureKind::Timeout => Code::UpstreamTimeout.because(detail),
                FailureKind::Dependency | FailureKind::Template => Code::Unavailable.because(detail),
                _ => Code::UpstreamFailed.because(detail),
            },
        }
    }
}
