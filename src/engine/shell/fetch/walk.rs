//! An attempt's way through the pages of a list.

use super::attempt::{Attempt, fetched};
use super::error::AttemptError;
use super::inputs::Inputs;
use crate::config::{Format, Pages};
use crate::engine::timetable::{Fetched, Input};
use crate::upstream::{Pager, Reply};

impl Attempt<'_> {
    /// The processors get the first page's reply, with the items of all pages as its body.
    pub async fn all_pages(&mut self, pages: &Pages) -> Result<Fetched, AttemptError> {
        let mut pager = Pager::new(pages, &self.call.scope)?;
        let (mut first, mut has_next) = self.next_page(pages, &mut pager).await?;
        self.inputs.iter_mut().for_each(Inputs::pin);
        // An error message in place of a later page must not pass for the end of the list.
        if first.body.shape.has_fields() && self.job.spec.processing.format != Format::Auto {
            self.processor.previous_shape = Some(first.body.shape);
        }
        while has_next {
            self.sit_out_short_pause().await;
            (_, has_next) = self.next_page(pages, &mut pager).await?;
        }
        self.call.mended.extend(pager.note.take());
        first.body.content = pager.finish();
        Ok(fetched(self.processor.produce(&mut self.call, &first, None).await?, &first))
    }

    /// A page's reply, and whether another follows. A refused credential costs this page only.
    async fn next_page(
        &mut self,
        pages: &Pages,
        pager: &mut Pager<'_>,
    ) -> Result<(Reply, bool), AttemptError> {
        let mut result = self.try_page(pages, pager).await;
        if self.renew_after(result.as_ref().err()).await {
            result = self.try_page(pages, pager).await;
            self.note_second_try(result.as_ref().err());
        }
        result
    }

    async fn try_page(
        &mut self,
        pages: &Pages,
        pager: &mut Pager<'_>,
    ) -> Result<(Reply, bool), AttemptError> {
        if pager.is_at_first_page() {
            self.call.reset_size_limit();
        }
        self.freshen_inputs().await?;
        let url = pager.url(&mut self.call)?;
        self.take_turn(&url).await?;
        let request = pager.request(&mut self.call)?;
        self.note_sending(&request);
        let asked = request.url.clone();
        let reply = self.call.send(request, self.job.spec.processing.format).await?;
        self.check_credential(&reply).await?;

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
