//! One request on the wire. Redirects and limits are the caller's business.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use reqwest::{Body, Request, Response};
use url::Url;

use super::request::Outgoing;
use crate::common::failure::Failure;
use crate::config::Connection;

#[async_trait]
pub trait Transport: Send + Sync {
    /// With `connect_within`, a connection that hangs fails as [`Reach::NotSent`].
    async fn send(
        &self,
        connection: Option<&Arc<Connection>>,
        connect_within: Option<Duration>,
        request: Request,
    ) -> Result<Response, SendError>;

    /// Sends a caller's request on, with this `body`. A real network must also keep the spelling of its target,
    /// and close a connection whose server has read nothing of the body for `timeout`.
    async fn forward(
        &self,
        connection: Option<&Arc<Connection>>,
        _timeout: Duration,
        mut request: Outgoing,
        body: Body,
    ) -> Result<http::Response<Body>, SendError> {
        request.url = request.url.join(request.target()).unwrap_or_else(|_| request.url.clone());
        let mut request = Request::from(request);
        *request.body_mut() = Some(body);
        Ok(self.send(connection, None, request).await?.into())
    }
}

#[derive(Debug)]
pub struct SendError<Error = Failure> {
    pub failure: Error,
    pub reach: Reach,
}

/// How far a failed request got.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reach {
    NotSent,
    /// The server has not acted on it, and another try may well work: an HTTP/2 server said so, or the server
    /// refused the connection's protocol.
    Unprocessed,
    /// The connection ended with no reply, as when the upstream closes an idle one just as it is reused,
    /// or the reply showed a quirk that the next try allows for.
    Dropped,
    Unknown,
}

/// All that a message may show of a URL: a key can be anywhere in the rest.
pub fn origin(url: &Url) -> String {
    url.origin().ascii_serialization()
}
