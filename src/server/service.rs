//! Every request starts here. A read that memory can answer is answered at once, after the same checks
//! as any other request. Forwarded requests go to `forwarding`, and the rest go to the router.

use std::convert::Infallible;
use std::future::{Ready, ready};
use std::sync::Arc;

use axum::response::IntoResponse;
use bytes::Bytes;
use futures_util::future::{BoxFuture, Either};
use http::{HeaderValue, Method, Request, Response, StatusCode};
use http_body_util::Full;
use hyper::body::Incoming;
use percent_encoding::percent_decode_str;
use tower_service::Service;

use super::access::Caller;
use super::connections::Activity;
use super::problem::Problem;
use super::routes::Read;
use super::{App, cross_origin, reply, routes};
use crate::forward;

pub type Body = http_body_util::Either<Full<Bytes>, axum::body::Body>;
type Answer = Result<Response<Body>, Infallible>;
pub type ResponseFuture = Either<Ready<Answer>, BoxFuture<'static, Answer>>;

/// The service of one connection.
pub struct ConnectionService {
    pub app: Arc<App>,
    pub router: axum::Router,
    pub activity: Arc<Activity>,
    pub is_tls: bool,
}

impl hyper::service::Service<Request<Incoming>> for ConnectionService {
    type Response = Response<Body>;
    type Error = Infallible;
    type Future = ResponseFuture;

    fn call(&self, mut request: Request<Incoming>) -> Self::Future {
        self.activity.hold(None);
        let guard = self.app.guard.read();
        let origin = guard.origins.listed_origin(request.headers());
        // A browser's preflight never has a key.
        let is_preflight = origin.is_some() && request.method() == Method::OPTIONS;
        if !is_preflight && request.uri().path().starts_with(forward::ROUTE) {
            drop(guard);
            return self.forward(request, origin);
        }
        let admitted = if is_preflight || routes::is_open(request.uri().path()) {
            Ok(Caller::Anonymous)
        } else {
            guard.admit(request.headers())
        };
        drop(guard);

        let finish = |response| finish(response, origin);
        let caller = match admitted {
            Ok(_) if is_preflight => {
                return Either::Left(ready(finish(StatusCode::NO_CONTENT.into_response().map(Body::Right))));
            }
            Ok(caller) => caller,
            Err(problem) => return Either::Left(ready(finish(refuse(problem)))),
        };
        if let Some((answer, secret)) = self.read_from_memory(&request, &caller) {
            let headers = std::mem::take(request.headers_mut());
            let response = reply::value(answer, secret, &self.app.engine.clock, headers);
            return Either::Left(ready(finish(response.map(|body| Body::Left(Full::new(body))))));
        }
        request.extensions_mut().insert(caller);
        request.extensions_mut().insert(self.activity.clone());
        let (routed, working) = (self.router.clone().call(request), self.activity.work());
        Either::Right(Box::pin(async move {
            let _working = working;
            finish(routed.await?.map(Body::Right))
        }))
    }
}

/// `allowed_origin` is the origin of a web page that may see the answer.
pub fn finish(mut response: Response<Body>, allowed_origin: Option<HeaderValue>) -> Answer {
    if let Some(origin) = allowed_origin {
        cross_origin::allow_origin(origin, response.headers_mut());
    }
    Ok(response)
}

pub fn refuse(problem: Problem) -> Response<Body> {
    problem.into_response().map(Body::Right)
}

impl ConnectionService {
    /// The value or part that is asked for, and whether it is secret. `None` if the request needs a fetch, a wait or
    /// a part that is not cached, or is no read.
    fn read_from_memory(
        &self,
        request: &Request<Incoming>,
        caller: &Caller,
    ) -> Option<(reply::Answer, bool)> {
        let is_read = matches!(*request.method(), Method::GET | Method::HEAD);
        let key = request.uri().path().strip_prefix("/v1/values/").filter(|_| is_read)?;
        let key = percent_decode_str(key).decode_utf8().ok()?;
        let read = request.uri().query().map_or(Some(Read::default()), Read::without_wait)?;
        let (mut secret, mut part) = (false, None);
        let served = self.app.engine.peek_if(&key, |served, is_secret| {
            secret = is_secret;
            if (is_secret && !caller.may_read_secret(&key)) || !read.wants().are_met_by(served, served.now) {
                return false;
            }
            let Some(wanted) = read.part_of(&key, &served.value) else { return true };
            part = self.app.parts.cached(&wanted);
            part.is_some()
        })?;
        let answer = reply::Answer { served, part };
        self.activity.hold(answer.holding(&key));
        Some((answer, secret))
    }
}
