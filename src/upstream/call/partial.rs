//! A 206 that nobody asked for.

use http::header::{CONTENT_RANGE, RANGE};
use http::{HeaderMap, StatusCode};

use super::Call;
use crate::common::failure::{Failure, FailureKind};
use crate::upstream::http::request::Outgoing;

impl Call<'_> {
    /// A body with bytes missing is a fault. A range of another unit is a page of a list, which may be all that
    /// was wanted, and gets a note.
    pub(in crate::upstream) fn check_is_whole(
        &mut self,
        request: &Outgoing,
        status: StatusCode,
        headers: &HeaderMap,
    ) -> Result<(), Failure> {
        let is_unasked = status == StatusCode::PARTIAL_CONTENT
            && !request.headers.contains_key(RANGE)
            && !self.spec.processing.lists(status);
        let range = headers.get(CONTENT_RANGE).filter(|_| is_unasked).and_then(|range| range.to_str().ok());
        let Some(range) = range.filter(|range| !is_all(range)) else { return Ok(()) };
        if range.to_ascii_lowercase().starts_with("bytes") {
            return Err(FailureKind::Status.because(format!(
                "the reply is only a part ({range:.60}), though no `Range` was sent; if that is right, list 206 in `accept_status`"
            )));
        }
        if self.spec.request.pages.is_none() {
            self.mended.insert(format!("the reply is only a part ({range:.60}); `pages` can fetch the rest"));
        }
        Ok(())
    }
}

/// As `bytes 0-99/100` is.
fn is_all(range: &str) -> bool {
    let numbers = range.split(|c: char| !c.is_ascii_digit()).filter_map(|digits| digits.parse::<u64>().ok());
    matches!(numbers.collect::<Vec<_>>()[..], [0, last, size] if last.saturating_add(1) >= size)
}
