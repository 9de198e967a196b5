//! The one loop that sends a request: pauses, the host's queue, Digest challenges, and when to send again.
//!
//! It also keeps a request that was not sent apart from one that is in doubt. A refresh token depends on that, and so
//! does a forward's cache after a write.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use http::header::AUTHORIZATION;
use http::{HeaderMap, StatusCode};

use super::auth::digest::Handshake;
use super::http::request::Outgoing;
use super::http::transport::{Reach, SendError};
use super::limits::hosts::Turn;

/// How often a request goes out again after the server has said that it did not act on it.
const MAX_UNPROCESSED: u8 = 3;

/// The steps in which an entry's request and a forwarded one differ.
pub trait Exchange {
    type Reply;
    type Error;

    /// Fails if a pause covers the request.
    fn check_pause(&mut self) -> Result<(), Self::Error>;

    async fn wait_turn(&mut self) -> Result<Turn, Self::Error>;

    /// The request as it leaves now, with its signature.
    fn finish(&mut self) -> Result<Outgoing, Self::Error>;

    /// Sends the request once, and notes what its reply says of rate limits.
    async fn transmit(
        &mut self,
        request: Outgoing,
        turn: Turn,
    ) -> Result<Self::Reply, SendError<Self::Error>>;

    fn head(reply: &Self::Reply) -> (StatusCode, &HeaderMap);

    /// Whether the request does no harm if it arrives twice.
    fn is_idempotent(&self) -> bool;

    /// Whether its body is still at hand.
    fn can_be_sent_again(&self) -> bool {
        true
    }
}

/// Counts the sendings that may have reached the upstream and have had no reply. A sending whose future is dropped
/// stays counted.
#[derive(Default)]
pub struct Unanswered(AtomicU32);

impl Unanswered {
    pub fn add(&self) {
        self.0.fetch_add(1, Relaxed);
    }

    fn remove(&self) {
        self.0.fetch_sub(1, Relaxed);
    }

    pub fn is_any(&self) -> bool {
        self.0.load(Relaxed) > 0
    }
}

/// `handshake` is for a request with `digest`.
pub async fn send<E: Exchange>(
    exchange: &mut E,
    mut handshake: Option<Handshake<'_>>,
    unanswered: &Unanswered,
) -> Result<E::Reply, E::Error> {
    let (mut was_dropped, mut unprocessed) = (false, 0);
    loop {
        exchange.check_pause()?;
        let turn = exchange.wait_turn().await?;
        // A request ahead in the queue may have been told to stop.
        exchange.check_pause()?;
        let mut request = exchange.finish()?;
        if let Some(answer) = handshake.as_ref().and_then(|handshake| handshake.authorization(&request)) {
            request.headers.insert(AUTHORIZATION, answer);
        }
        let method = request.method.clone();
        unanswered.add();
        match exchange.transmit(request, turn).await {
            Ok(reply) => {
                unanswered.remove();
                let (status, headers) = E::head(&reply);
                let is_challenge =
                    handshake.as_mut().is_some_and(|it| it.continues(&method, status, headers));
                if !is_challenge || !exchange.can_be_sent_again() {
                    return Ok(reply);
                }
            }
            Err(SendError { failure, reach }) => {
                let is_worth_repeating = match reach {
                    Reach::NotSent => {
                        unanswered.remove();
                        false
                    }
                    Reach::Unprocessed => {
                        unanswered.remove();
                        unprocessed += 1;
                        unprocessed <= MAX_UNPROCESSED
                    }
                    Reach::Dropped => exchange.is_idempotent() && !std::mem::replace(&mut was_dropped, true),
                    Reach::Unknown => false,
                };
                if !is_worth_repeating || !exchange.can_be_sent_again() {
                    return Err(failure);
                }
            }
        }
    }
}
