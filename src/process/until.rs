//! `pages.until`: whether a reply ends a walk.

use super::{Processor, is_true};
use crate::common::content::Content;
use crate::common::failure::Failure;
use crate::policy::is_transient_status;
use crate::query::Jq;
use crate::upstream::{Call, Reply};

const KEY: &str = "pages.until";
/// What APIs answer to a request for a page past their last.
const PAST_THE_END: [u16; 5] = [400, 404, 410, 416, 422];

impl Processor<'_> {
    pub async fn is_last_page(&self, call: &Call<'_>, until: &Jq, reply: &Reply) -> Result<bool, Failure> {
        self.test(call, KEY, until, reply).await
    }

    /// For a reply whose status or body is not accepted. `.has_more | not` is true of any error, and taking an
    /// error for the end would store half a list. So the test must have seen something in this very reply.
    pub async fn is_past_last_page(&self, call: &Call<'_>, until: &Jq, reply: &Reply) -> bool {
        let is_trouble = is_transient_status(reply.status) || matches!(reply.status.as_u16(), 401 | 403);
        if is_trouble || self.test(call, KEY, until, reply).await != Ok(true) {
            return false;
        }
        if until.mentions("$status") && PAST_THE_END.contains(&reply.status.as_u16()) {
            return true;
        }
        let of_nothing = self.jq(call, KEY, until, &Content::compact_json("{}".into()), None).await;
        !of_nothing.is_ok_and(|verdict| is_true(&verdict))
    }
}
