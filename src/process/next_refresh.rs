//! `next_refresh`: when a reply says to ask again.

use serde_json::Value;

use super::Processor;
use super::expiry::seconds_until;
use crate::common::content::Content;
use crate::common::text;
use crate::policy::{Requested, RequestedTime};
use crate::upstream::{Call, Reply};

const KEY: &str = "next_refresh";
/// The largest body that is saved beside a value, for the program to read again after a 304.
const MAX_KEPT_BODY: usize = 16 * 1024;

impl Processor<'_> {
    /// `None` if there is no program, or it gives `null` or nothing. Its failure is no failure of the refresh.
    pub(super) async fn next_refresh(
        &self,
        call: &mut Call<'_>,
        body: &Content,
        reply: &Reply,
    ) -> Option<Requested> {
        call.spec.processing.next_refresh.as_ref()?;
        let requested = self.requested_time(call, body, reply).await.transpose();
        let requested = requested.map(|result| result.map_err(|cause| call.scope.redactor().message(&cause)));
        call.note(KEY, || match &requested {
            None => "null, so the ordinary schedule applies".into(),
            Some(Ok(time)) if time.at <= time.received_at => "a time that is already past".into(),
            Some(Ok(time)) => format!("in {}", text::duration(time.at.since(time.received_at))),
            Some(Err(cause)) => cause.clone(),
        });
        requested
    }

    async fn requested_time(
        &self,
        call: &Call<'_>,
        body: &Content,
        reply: &Reply,
    ) -> Result<Option<RequestedTime>, String> {
        let Some(program) = &call.spec.processing.next_refresh else { return Ok(None) };
        let program = program.first_two_outputs();
        let outputs =
            self.jq(call, KEY, &program, body, Some(reply)).await.map_err(|failure| failure.message)?;
        // No length or time is long, so a large output need not be parsed.
        let outputs: Option<Vec<Value>> = Some(&outputs)
            .filter(|json| json.len() <= 100)
            .and_then(|json| serde_json::from_slice(json).ok());
        let value = match outputs.as_deref() {
            Some([] | [Value::Null]) => return Ok(None),
            Some([value]) => Some(value),
            Some(_) => {
                return Err(format!(
                    "`{KEY}` gave more than one output; choose one, as `[ ... ] | min` does"
                ));
            }
            None => None,
        };
        let upstream_time = reply.earliest_upstream_time(&call.upstream.clock);
        let seconds = value.and_then(|value| seconds_until(value, upstream_time));
        let seconds = seconds.ok_or_else(|| {
            let shown = value.filter(|_| !self.secret).map_or("something".into(), Value::to_string);
            format!("`{KEY}` gave {shown}, which is not a length such as \"5s\", a time or `null`")
        })?;
        let received_at = reply.received_at;
        Ok(Some(RequestedTime { at: received_at.shifted((seconds * 1e6) as i64), received_at }))
    }

    /// Whether `next_refresh` needs more than the value to run again after a 304.
    pub fn needs_kept_body(&self, call: &Call<'_>) -> bool {
        call.spec.processing.next_refresh.is_some() && call.spec.processing.transforms()
    }

    /// The JSON to run `next_refresh` on after a 304. A large body is not kept, but the program may not need it,
    /// which shows by its giving the same for `null`. Otherwise the next request cannot be conditional.
    pub async fn body_to_keep(
        &self,
        call: &Call<'_>,
        reply: &Reply,
        requested: Option<&Requested>,
    ) -> Option<Box<str>> {
        if !self.needs_kept_body(call) {
            return None;
        }
        if reply.body.content.body.len() <= MAX_KEPT_BODY {
            return Some(String::from_utf8_lossy(&reply.body.content.to_json()).into());
        }
        let without_body = self.requested_time(call, &Content::compact_json("null".into()), reply).await;
        (without_body.transpose().as_ref() == requested).then(|| "null".into())
    }
}
