//! The request that a redirect asks for. Another origin gets nothing of the first but its method.

use http::header::CONTENT_TYPE;
use http::{Method, StatusCode};

use super::request::Outgoing;
use super::transport::origin;
use crate::common::failure::{Failure, FailureKind};

pub fn redirected(mut request: Outgoing, status: StatusCode, location: &str) -> Result<Outgoing, Failure> {
    let refused =
        |what: &str| FailureKind::Redirect.because(format!("{} redirects {what}", origin(&request.url)));
    let mut url = (request.url.join(location).ok().filter(|url| matches!(url.scheme(), "http" | "https")))
        .ok_or_else(|| refused("to something that is not an HTTP address"))?;
    url.set_username("").and(url.set_password(None)).ok();
    let becomes_get = match status.as_u16() {
        303 => request.method != Method::HEAD,
        301 | 302 => request.method == Method::POST,
        _ => false,
    };
    if becomes_get {
        request.method = Method::GET;
        request.body = None;
        request.headers.remove(CONTENT_TYPE);
    }
    if url.origin() != request.url.origin() {
        return Ok(Outgoing::new(request.method, url));
    }
    request.follow(url);
    Ok(request)
}
