//! Whether a reply says "not yet": by `repeat.until`, or by being a 202.

use http::{Method, StatusCode};

use super::Processor;
use crate::common::failure::Failure;
use crate::upstream::{Call, Reply, Shape};

impl Processor<'_> {
    /// Whether `reply` fails `repeat.until`. A refused status is left to [`Self::judge`], unless the test reads it.
    pub async fn is_unfinished(&self, call: &mut Call<'_>, reply: &Reply) -> Result<bool, Failure> {
        let processing = &call.spec.processing;
        let Some(until) = &processing.repeat_until else { return Ok(false) };
        let is_good = reply.status.is_success() || processing.accepts(reply.status);
        let is_unreadable = reply.status == StatusCode::OK && reply.body.fault.is_some();
        if is_unreadable || (!is_good && !until.mentions("$status")) {
            return Ok(false);
        }
        let is_unfinished = match self.test(call, "repeat.until", until, reply).await {
            Ok(holds) => !holds,
            Err(_) if reply.status == StatusCode::ACCEPTED => true,
            // A test written for JSON fails on an error page, and the page is the news.
            Err(failure) => return self.judge(call, reply).and(Err(failure)),
        };
        call.note("repeat", || {
            if is_unfinished { "`until` does not hold yet" } else { "`until` holds" }.into()
        });
        Ok(is_unfinished)
    }

    /// Whether `reply` is a 202 in place of the data. Some APIs answer every GET with a 202 that has the data.
    pub fn is_only_accepted(&self, call: &Call<'_>, reply: &Reply) -> bool {
        let (processing, status) = (&call.spec.processing, reply.status);
        let is_value = status != StatusCode::ACCEPTED
            || call.spec.request.method != Method::GET
            || processing.lists(status)
            || processing.jq.as_ref().is_some_and(|program| program.mentions("$status"))
            || (!self.has_had_final_reply && has_content(reply));
        !is_value
    }
}

fn has_content(reply: &Reply) -> bool {
    let body = reply.body.content.body.trim_ascii();
    reply.body.shape != Shape::Empty && !matches!(body, b"" | b"{}" | b"[]" | b"null")
}
