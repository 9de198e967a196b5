//! Reads a reply's body to its end, within `max_body`.

use std::time::Duration;

use http::HeaderMap;
use tokio::time::{Instant, timeout_at};
use url::Url;

use super::Call;
use super::memory::Transfer;
use crate::common::failure::{Failure, FailureKind};
use crate::common::text;
use crate::upstream::http::diagnosis::root_cause;
use crate::upstream::http::transport::{Reach, SendError, origin};
use crate::upstream::http::{compression, ending};

/// How long a body has room for its whole stated length. After that it has room as its bytes arrive.
const BOOKED_FOR: Duration = Duration::from_secs(1);
const REPAIR: &str = "if it always does, put a reverse proxy that repairs it in front of the server";
const MORE_MEMORY: &str = "it had to wait for memory, so if it always does, raise `max_working_memory`";
const NO_COMPRESSION: &str = "if it always is, set headers.Accept-Encoding = \"identity\"";

impl Call<'_> {
    pub(super) async fn read_body(
        &mut self,
        mut response: reqwest::Response,
        headers: &HeaderMap,
        url: &Url,
        transfer: Transfer<'_>,
    ) -> Result<Vec<u8>, SendError> {
        let failed = |failure: Failure| SendError { failure, reach: Reach::Unknown };
        let broken = |cause: &str, remedy: &str| {
            let origin = origin(url);
            let message = format!("the reply from {origin} broke off or is corrupt: {cause}; {remedy}");
            failed(FailureKind::Network.because(message))
        };
        if ending::has_hidden_chunks(headers) {
            return Err(broken("`chunked` is not the last of its transfer codings", REPAIR));
        }
        let (limit, mut body) = (self.bytes_left, Vec::new());
        let expected = response.content_length().unwrap_or(limit).min(limit);
        let mut length = response.content_length().map(|_| usize::try_from(expected).unwrap_or(usize::MAX));
        let ends_with_connection = ending::ends_with_connection(response.version(), headers);
        let (mut was_cut_off, mut has_waited) = (false, false);
        let mut booked_until = None;
        while body.len() as u64 <= limit {
            let chunk = match booked_until {
                Some(end) if Instant::now() >= end => None,
                Some(end) => timeout_at(end, response.chunk()).await.ok(),
                None => Some(response.chunk().await),
            };
            let Some(chunk) = chunk else {
                // A slow server must not keep other replies waiting with room that it does not fill.
                (booked_until, length) = (None, None);
                self.memory.count(body.len());
                continue;
            };
            match chunk {
                Ok(Some(chunk)) => {
                    let needed = length.unwrap_or(body.len() + chunk.len());
                    if ends_with_connection {
                        // A server that tired of waiting would hang up, and that would look like the body's end.
                        self.count_download(needed);
                    } else {
                        has_waited |= self.reserve_download(needed, length.is_some(), transfer).await;
                        if length.is_some() && self.memory.bytes() > 0 {
                            booked_until.get_or_insert_with(|| Instant::now() + BOOKED_FOR);
                        }
                    }
                    compression::make_room(&mut body, chunk.len(), expected);
                    body.extend_from_slice(&chunk);
                }
                Ok(None) => break,
                Err(_) if ends_with_connection => {
                    was_cut_off = true;
                    break;
                }
                Err(error) if has_waited => {
                    return Err(SendError {
                        reach: Reach::Dropped,
                        ..broken(&root_cause(&error), MORE_MEMORY)
                    });
                }
                Err(error) => return Err(broken(&root_cause(&error), REPAIR)),
            }
        }
        if ends_with_connection {
            // It waits now instead, so that its place at the host holds back the replies behind it.
            self.await_room_for_counted(body.len(), transfer).await;
        }
        let codings = compression::codings(headers);
        if !codings.is_empty() && (1..=limit).contains(&(body.len() as u64)) {
            body = Box::pin(self.unpack(body, codings, limit, Some(transfer)))
                .await
                .map_err(|error| broken(&error.to_string(), NO_COMPRESSION))?;
        }
        self.bytes_left = limit.checked_sub(body.len() as u64).ok_or_else(|| {
            let limit = text::size(self.spec.request.max_body);
            failed(FailureKind::TooLarge.because(format!(
                "the reply is larger than the `max_body` of {limit}; raise it, or ask for less"
            )))
        })?;
        // Of a redirect, a challenge or an error, only the head counts.
        if was_cut_off && self.spec.processing.accepts(response.status()) {
            body = ending::only_if_whole(body, headers, self.spec.processing.format, url)
                .await
                .map_err(failed)?;
        }
        Ok(body)
    }
}
