//! Reads a reply's body to its end, within `max_body`.

use http::HeaderMap;
use url::Url;

use super::Call;
use crate::common::failure::{Failure, FailureKind};
use crate::common::offload::blocking;
use crate::common::text;
use crate::upstream::http::diagnosis::root_cause;
use crate::upstream::http::transport::origin;
use crate::upstream::http::{compression, ending};

const REPAIR: &str = "if it always does, put a reverse proxy that repairs it in front of the server";
const NO_COMPRESSION: &str = "if it always is, set headers.Accept-Encoding = \"identity\"";

impl Call<'_> {
    pub(in crate::upstream) async fn read_body(
        &mut self,
        mut response: reqwest::Response,
        headers: &HeaderMap,
        url: &Url,
    ) -> Result<Vec<u8>, Failure> {
        let broken = |cause: &str, remedy: &str| {
            let origin = origin(url);
            FailureKind::Network
                .because(format!("the reply from {origin} broke off or is corrupt: {cause}; {remedy}"))
        };
        if ending::has_hidden_chunks(headers) {
            return Err(broken("`chunked` is not the last of its transfer codings", REPAIR));
        }
        let (limit, mut body) = (self.bytes_left, Vec::new());
        let expected = response.content_length().unwrap_or(limit).min(limit);
        let mut was_cut_off = false;
        while body.len() as u64 <= limit {
            match response.chunk().await {
                Ok(Some(chunk)) => {
                    compression::make_room(&mut body, chunk.len(), expected);
                    body.extend_from_slice(&chunk);
                }
                Ok(None) => break,
                Err(_) if ending::ends_with_connection(response.version(), headers) => {
                    was_cut_off = true;
                    break;
                }
                Err(error) => return Err(broken(&root_cause(&error), REPAIR)),
            }
        }
        let codings = compression::codings(headers);
        if !codings.is_empty() && (1..=limit).contains(&(body.len() as u64)) {
            body = blocking(move || compression::unpack(body, &codings, limit))
                .await
                .map_err(|error| broken(&error.to_string(), NO_COMPRESSION))?;
        }
        self.bytes_left = limit.checked_sub(body.len() as u64).ok_or_else(|| {
            let limit = text::size(self.spec.request.max_body);
            FailureKind::TooLarge.because(format!(
                "the reply is larger than the `max_body` of {limit}; raise it, or ask for less"
            ))
        })?;
        // Of a redirect, a challenge or an error, only the head counts.
        if was_cut_off && self.spec.processing.accepts(response.status()) {
            body = ending::only_if_whole(body, headers, self.spec.processing.format, url).await?;
        }
        Ok(body)
    }
}
