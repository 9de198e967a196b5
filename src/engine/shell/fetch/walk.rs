//! An attempt's way through the pages of a list.

use std::sync::Arc;

use http::StatusCode;

use super::attempt::{Attempt, fetched};
use super::error::AttemptError;
use super::inputs::Inputs;
use super::paused_walks::{Walk, WalkId};
use crate::common::content::Content;
use crate::common::failure::FailureKind;
use crate::common::secret::Fingerprint;
use crate::config::{Format, Pages};
use crate::engine::timetable::{Fetched, Input};
use crate::policy::{NotYet, PauseScope, Severity};
use crate::upstream::{Pager, Reply};

impl Attempt<'_> {
    /// The processors get the first page's reply, with the items of all pages as its body.
    pub async fn all_pages(&mut self, pages: &Arc<Pages>) -> Result<Fetched, AttemptError> {
        let resumed = self.resume_walk();
        let is_resumed = resumed.is_some();
        let (mut walk, mut has_next) = match resumed {
            Some(walk) => (walk, true),
            None => self.begin_walk(pages).await?,
        };
        self.inputs.iter_mut().for_each(Inputs::pin);
        // An error message in place of a later page must not pass for the end of the list.
        if walk.first.body.shape.has_fields() && self.job.spec.processing.format != Format::Auto {
            self.processor.previous_shape = Some(walk.first.body.shape);
        }
        self.processor.has_had_final_reply |= walk.first.status != StatusCode::ACCEPTED;
        while has_next {
            self.sit_out_short_pause().await;
            match self.next_page(pages, &mut walk.pager).await {
                Ok((_, has_another)) => has_next = has_another,
                Err(error) => return Err(self.pause_walk(walk, error)),
            }
            // Only a walk that goes on is progress. One that always starts again must end in a failure.
            self.waiting.take_if(|waiting| is_resumed && waiting.reason == NotYet::RateLimited);
        }
        let Walk { mut pager, mut first, .. } = walk;
        self.call.mended.extend(pager.note.take());
        first.body.content = pager.finish();
        first.memory = self.call.reserve_processing(&first.headers, first.body.content.body.len()).await;
        Ok(fetched(self.processor.produce(&mut self.call, &first, None).await?, &first))
    }

    /// Also says whether a second page follows.
    async fn begin_walk(&mut self, pages: &Arc<Pages>) -> Result<(Walk, bool), AttemptError> {
        let mut pager = Pager::new(pages.clone(), &self.call.scope)?;
        let (mut first, has_next) = self.next_page(pages, &mut pager).await?;
        // The pager has its items.
        first.body.content = Content::compact_json("[]".into());
        Ok((Walk { pager, first, basis: self.walk_basis() }, has_next))
    }

    /// The walk that an earlier attempt left, unless its pages may be outdated by something other than time.
    fn resume_walk(&mut self) -> Option<Walk> {
        let (walk, call) =
            self.context.paused_walks.take(&self.walk_id(), self.context.driver.clock.now())?;
        // Who asks for a refresh may know of a change since the first page was read.
        let is_recent_enough = self.job.asked_at.is_none_or(|asked_at| asked_at <= walk.first.sent_at);
        if !is_recent_enough || walk.basis != self.walk_basis() {
            return None;
        }
        self.call.resume(call);
        self.call.note("pages", || format!("resumed after page {}", walk.pager.pages_read()));
        Some(walk)
    }

    /// Keeps `walk` for the next attempt if `error` may pass. A quota that ran out is no failure at first.
    fn pause_walk(&mut self, walk: Walk, error: AttemptError) -> AttemptError {
        let may_pass = match &error {
            AttemptError::Failed(failure) => {
                failure.severity == Severity::Passing || self.call.pause.is_some()
            }
            error => matches!(error, AttemptError::NotYet(_) | AttemptError::NothingSent),
        };
        if may_pass {
            let began = walk.first.received_at;
            let (expires_at, call) = (began + self.job.spec.timing.max_walk_age(began), self.call.suspend());
            self.context.paused_walks.keep(self.context, self.walk_id(), walk, call, expires_at);
        }
        let is_quota_spent = self.call.pause.is_some_and(|(pause, _)| pause.scope != PauseScope::Entry);
        match error {
            AttemptError::Failed(failure)
                if (is_quota_spent || failure.kind == FailureKind::RateLimited)
                    && self.call.held_until.is_none() =>
            {
                self.not_yet(NotYet::RateLimited, None, failure)
            }
            error => error,
        }
    }

    fn walk_id(&self) -> WalkId {
        (self.job.cell.key.clone(), self.processor.item.map(|item| Fingerprint::of([item.to_string()])))
    }

    fn walk_basis(&self) -> Fingerprint {
        let inputs = self.inputs.as_ref().map(|inputs| inputs.fingerprint_of_data(self.context));
        Fingerprint::of([self.job.basis, inputs].map(|part| part.unwrap_or_default().to_string()))
    }

    /// A page's reply, and whether another follows. A refused credential costs this page only.
    async fn next_page(&mut self, pages: &Pages, pager: &mut Pager) -> Result<(Reply, bool), AttemptError> {
        let mut result = self.try_page(pages, pager).await;
        if self.renew_after(result.as_ref().err()).await {
            result = self.try_page(pages, pager).await;
            self.note_second_try(result.as_ref().err());
        }
        // The first page's reply is kept to the end, and the later ones would wait for its room.
        if let Ok((reply, _)) = &mut result {
            reply.memory.count(0);
        }
        result
    }

    async fn try_page(&mut self, pages: &Pages, pager: &mut Pager) -> Result<(Reply, bool), AttemptError> {
        if pager.is_at_first_page() {
            self.call.reset_size_limit();
        }
        // An item does not wait, since its list holds memory of the same kind until the item ends.
        self.call.retain_pages(!self.job.feeds_secret && self.siblings.is_none()).await;
        self.freshen_inputs().await?;
        let url = pager.url(&mut self.call)?;
        self.take_turn(&url).await?;
        let request = pager.request(&mut self.call)?;
        self.note_sending(&request);
        let asked = request.url.clone();
        let reply = self.call.send(request, self.job.spec.processing.format).await?;
        self.check_credential(&reply).await?;
        self.check_is_final(&reply, pager.is_at_first_page()).await?;

        // A list that ends before it starts is more likely a wrong address.
        let may_end = !pager.is_at_first_page()
            || pages.start.is_some()
            || self.job.spec.processing.accepts(reply.status);
        let is_last = match (self.processor.judge(&self.call, &reply), &pages.until) {
            (Ok(()), None) => false,
            (Ok(()), Some(until)) => self.processor.is_last_page(&self.call, until, &reply).await?,
            (Err(_), Some(until))
                if may_end && self.processor.is_past_last_page(&self.call, until, &reply).await =>
            {
                self.call.note("until", || "past the last page".into());
                return Ok((reply, false));
            }
            (Err(failure), _) => return Err(failure.into()),
        };
        let has_next = pager.turn(&asked, &reply, is_last).await?;
        Ok((reply, has_next))
    }

    /// A list with more pages than the quota allows at once could otherwise never be read.
    async fn sit_out_short_pause(&mut self) {
        let (driver, longest) = (&self.context.driver, self.job.spec.request.timeout);
        if let Some((pause, covered)) = self.call.pause.take_if(|(pause, _)| pause.length <= longest) {
            driver.send(Input::PauseAsked { key: &self.job.cell, pause, covered });
            driver.clock.sleep_until(driver.clock.now() + pause.length).await;
        }
    }
}
