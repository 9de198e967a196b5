//! Hands a reply's body to the decoder, unpacked and within `max_body`.

use http::{HeaderMap, StatusCode};
use serde_json::Value;

use super::Call;
use crate::common::content::Content;
use crate::common::failure::{Failure, FailureKind};
use crate::common::offload::offload_if_large;
use crate::common::text;
use crate::config::Format;
use crate::upstream::decode::{self, Decoded, Shape, Unreadable};
use crate::upstream::http::compression::Coding;

impl Call<'_> {
    pub(super) async fn decode(
        &mut self,
        status: StatusCode,
        headers: &HeaderMap,
        body: Vec<u8>,
        format: Format,
    ) -> Decoded {
        if matches!(status.as_u16(), 204 | 205 | 304)
            || (body.is_empty() && !matches!(status.as_u16(), 200 | 203))
        {
            return Decoded::new(Shape::Empty, Content::json(&Value::Null));
        }
        let body = match self.unpack_file(body, format).await {
            Ok(body) => body,
            Err(fault) => return Decoded::failed(String::new(), fault),
        };
        self.reserve_decoding(headers, body.len()).await;
        let (decoded, notes) =
            offload_if_large(body.len(), decode::job(body, headers, format, self.spec)).await;
        if self.spec.processing.accepts(status) {
            self.mended.extend(notes);
        }
        decoded
    }

    /// A body such as `prices.csv.gz`, which is compressed although no `Content-Encoding` says so.
    async fn unpack_file(&mut self, body: Vec<u8>, format: Format) -> Result<Vec<u8>, Failure> {
        let coding = Coding::of_file(&body).filter(|_| !matches!(format, Format::Auto | Format::Bytes));
        let Some(coding) = coding else { return Ok(body) };
        let limit = self.bytes_left.saturating_add(body.len() as u64);
        let unpacked = Box::pin(self.unpack(body, vec![coding], limit, None)).await.map_err(|error| {
            Unreadable::new(
                format!("it is a compressed file, cut short or corrupt: {error}"),
                "check the upstream",
            )
        })?;
        self.bytes_left = limit.checked_sub(unpacked.len() as u64).ok_or_else(|| {
            let limit = text::size(self.spec.request.max_body);
            FailureKind::TooLarge.because(format!(
                "the reply unpacks to more than the `max_body` of {limit}; raise it, or ask for less"
            ))
        })?;
        Ok(unpacked)
    }
}
