//! An attempt at an entry with `for_each`: which items to ask for, and what their results come to.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering::Relaxed;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use serde_json::Value;

use super::attempt::Attempt;
use super::error::AttemptError;
use super::inputs::Inputs;
use super::item::{ItemEnded, ItemFetcher};
use super::results::{self, Slot};
use crate::common::budget::{Permit, Share};
use crate::common::failure::{Failure, FailureKind};
use crate::common::offload::offload_if_large;
use crate::common::secret::Fingerprint;
use crate::common::text;
use crate::config::{ForEach, OnFailure};
use crate::engine::timetable::{Fetched, Input, ItemCount};
use crate::policy::{Moment, Pause, Requested, Severity, Waiting};
use crate::store::Round;
use crate::upstream::{Readings, Shape, Step};

/// The most failures, and the most notes, that the status lists.
const MAX_LISTED: usize = 50;
/// The fewest items in progress at once. Where each has its own host, no `concurrency` gives a number.
const MIN_WIDTH: usize = 32;

/// What the requests of one refresh came to, besides their results.
#[derive(Default)]
struct Tally {
    /// The first few, by the item's index.
    failures: BTreeMap<usize, Failure>,
    failed: usize,
    may_pass: bool,
    /// Some failure says more about the upstream than about its item.
    blames_upstream: bool,
    /// A cause that is not up to an item: a pause, a missing token, or a shortage of files or memory here.
    obstacle: Option<Failure>,
    /// The longest wait among the items that said "not yet".
    waiting: Option<Waiting>,
    /// The earliest time that `next_refresh` gave, or else its first failure.
    next_refresh: Option<Requested>,
    /// It gave no time for some item, which therefore wants the ordinary schedule.
    wants_ordinary_gap: bool,
    has_final_reply: bool,
    readings: Readings,
    renewal_was_refused: bool,
    account: Option<Fingerprint>,
    quota: Option<Fingerprint>,
    pause: Option<(Pause, Fingerprint)>,
    notes: BTreeSet<String>,
    steps: Vec<Step>,
}

impl Attempt<'_> {
    pub async fn all_items(&mut self, for_each: &ForEach) -> Result<Fetched, AttemptError> {
        let (job, now) = (self.job, self.note_start());
        let (ttl, last_round) = (job.spec.timing.ttl, job.progress.round.as_deref());
        self.inputs.iter_mut().for_each(Inputs::pin);
        let inputs =
            self.inputs.as_ref().map(|inputs| inputs.fingerprint_of_data(self.context)).unwrap_or_default();
        let (items, mut slots) = self.list(for_each).await?;

        let going_on = last_round.filter(|round| !job.starts_round && round.inputs == inputs);
        let is_wanted = |index: &usize| going_on.is_none() || !slots[*index].is_good(ttl, now);
        let wanted: Vec<_> = (0..slots.len()).filter(is_wanted).collect();
        // Until its result comes, an item is recorded like one that has failed, so that the next attempt asks for it.
        for &index in &wanted {
            slots[index].has_failed = true;
        }
        let mut tally = Tally::default();
        tokio::select! {
            biased;
            () = self.context.tasks.stopping.cancelled() => tally.stop(self.context.driver.clock.now()),
            fetched = self.fetch_items(&items, &mut slots, &wanted, &mut tally) => fetched?,
        }
        let failures: Vec<_> =
            tally.failures.values().map(|it| self.call.scope.redactor().message(&it.message)).collect();
        self.take_over(&mut tally, items.len(), &failures);

        let result = match tally.failure_of_all(for_each.on_failure, items.len()) {
            Some(failure) => Err(AttemptError::Failed(failure)),
            None => match tally.waiting {
                Some(waiting) => Err(AttemptError::NotYet(waiting)),
                None => Ok(results::join(&mut slots, for_each.on_failure, ttl, now)),
            },
        };
        if let Ok(product) = &result {
            self.check_size(product.content.body.len())?;
        }
        let value =
            result.as_ref().map_or(self.processor.previous.as_ref(), |product| Some(&product.content));
        let started_at = going_on.map_or(now, |round| round.started_at);
        self.round = Some(Box::new(Round {
            started_at,
            is_cut_short: tally.obstacle.is_some() || tally.waiting.is_some(),
            inputs,
            value_hash: results::hash_of(value),
            items: slots.into_iter().map(|slot| slot.into_record(started_at)).collect(),
            failed: tally.failed,
            failures: failures.into(),
        }));
        let mut product = result?;
        product.notes =
            (going_on.is_none() || !tally.notes.is_empty()).then(|| tally.notes.into_iter().collect());
        // The items that were not asked for again still want their time, unless it has been served.
        let earlier = job.progress.cadence().requested(&job.spec.timing).map(|(time, _)| time);
        let earlier = earlier.filter(|time| going_on.is_some() && time.at > now);
        product.next_refresh = tally.next_refresh.into_iter().chain(earlier.map(Ok)).min();
        // One item's distant time must not put off the items that go by the ordinary schedule.
        if tally.wants_ordinary_gap || (going_on.is_some() && earlier.is_none()) {
            let ordinary = || started_at + job.spec.timing.ordinary_gap(started_at, None);
            product
                .next_refresh
                .take_if(|requested| requested.as_ref().is_ok_and(|time| time.at > ordinary()));
        }
        Ok(Fetched {
            product,
            shape: Some(Shape::Json),
            is_final: tally.has_final_reply,
            validators: None,
            principal: None,
        })
    }

    /// The items, and what is known of each.
    async fn list(&self, for_each: &ForEach) -> Result<(Vec<Value>, Vec<Slot>), Failure> {
        let (template, max, scope) = (for_each.items.clone(), for_each.max, self.call.scope.clone());
        let (round, value) = (self.job.progress.round.clone(), self.processor.previous.clone());
        let size =
            self.inputs.as_ref().map_or(0, Inputs::size) + value.as_ref().map_or(0, |it| it.body.len());
        offload_if_large(size, move || {
            let Value::Array(items) = template.render(&scope)? else {
                return Err(FailureKind::Template.because("`for_each` does not give an array; point it at one"));
            };
            if items.len() > max as usize {
                return Err(FailureKind::TooLarge.because(format!(
                    "there are {} items, more than the `for_each.max` of {max}; raise it, or shorten the list",
                    items.len()
                )));
            }
            let slots = results::recall(&items, round.as_deref(), value.as_ref());
            Ok((items, slots))
        })
        .await
    }

    async fn fetch_items(
        &self,
        items: &[Value],
        slots: &mut [Slot],
        wanted: &[usize],
        tally: &mut Tally,
    ) -> Result<(), Failure> {
        let fetcher = &ItemFetcher::new(self);
        let has_one_origin = !self.job.spec.request.item_chooses_origin();
        let width = wanted.first().map_or(0, |&first| self.width(&items[first], fetcher));
        let mut count = ItemCount { done: items.len() - wanted.len(), total: items.len() };
        let mut size = slots.iter().map(Slot::size).sum::<usize>()
            - wanted.iter().map(|&it| slots[it].size()).sum::<usize>();
        let (mut waiting, mut running) = (wanted.iter().copied(), FuturesUnordered::new());
        let mut retained = self.context.budget.permit(Share::Retained);
        loop {
            self.context.driver.send(Input::ItemsCounted(&self.job.cell, count));
            let has_room = self.retain(&mut retained, size, running.is_empty() && waiting.len() > 0).await;
            for index in waiting.by_ref().take(if has_room { width - running.len() } else { 0 }) {
                let with_steps = self.call.steps.is_some() && wanted.first() == Some(&index);
                let last = slots[index].result.clone();
                running.push(
                    async move { (index, fetcher.fetch(index, &items[index], last, with_steps).await) },
                );
            }
            let Some((index, ended)) = running.next().await else { break };
            if let Some(fetched) = tally.add(index, ended, has_one_origin) {
                slots[index].fill(fetched);
                size += slots[index].size();
                self.check_size(size)?;
            }
            count.done += 1;
        }
        tally.renewal_was_refused = fetcher.siblings.renewal_was_refused.load(Relaxed);
        Ok(())
    }

    /// Counts the results so far, and says whether more items may begin. It waits for room only if `is_idle`, since
    /// items in progress must be polled, and a secret never waits.
    async fn retain(&self, retained: &mut Permit, size: usize, is_idle: bool) -> bool {
        let has_room = retained.try_reserve(size).is_ok() || self.job.feeds_secret;
        retained.count(size);
        if !has_room && is_idle {
            retained.reserve(Share::Retained, size).await;
        }
        has_room || is_idle
    }

    /// How many items are in progress at once: twice what the host takes, so it is busy while replies are processed.
    fn width(&self, item: &Value, fetcher: &ItemFetcher<'_>) -> usize {
        let url = self.for_item(item, &fetcher.siblings).call.url();
        let concurrency = url.map_or(0, |url| self.context.upstream.hosts.limits(&url).1.concurrency);
        MIN_WIDTH.max(2 * concurrency as usize)
    }

    fn check_size(&self, size: usize) -> Result<(), Failure> {
        let limit = self.job.spec.request.max_body;
        if size as u64 <= limit {
            return Ok(());
        }
        Err(FailureKind::TooLarge.because(format!(
            "the results are larger than the `max_body` of {}; raise it, or keep less of each reply",
            text::size(limit)
        )))
    }

    /// Makes what the items' calls have learnt this call's own.
    fn take_over(&mut self, tally: &mut Tally, total: usize, failures: &[String]) {
        let call = &mut self.call;
        (call.account, call.quota) = (tally.account, tally.quota.or(call.quota));
        // The end of a forced refresh lifts pauses, and must leave the one that it has met.
        call.pause = tally.pause.filter(|_| self.job.cause.is_forced());
        call.readings = std::mem::take(&mut tally.readings);
        self.renewal_was_refused = tally.renewal_was_refused;
        call.note("for_each", || format!("{total} items; the steps are those of the first"));
        call.steps.iter_mut().for_each(|steps| steps.append(&mut tally.steps));
        failures.iter().for_each(|failure| call.note("failed", || failure.clone()));
        call.note("items", || format!("{} of {total} fetched", total - tally.failed));
    }
}

impl Tally {
    /// A stop is no failure. The items that have failed so far are asked for again with those that are left.
    fn stop(&mut self, now: Moment) {
        self.failures.clear();
        (self.failed, self.waiting) = (0, Some(Waiting::after_stop(now)));
    }

    /// Gives back what was fetched.
    fn add(&mut self, index: usize, mut ended: ItemEnded, has_one_origin: bool) -> Option<Fetched> {
        self.steps.append(&mut ended.steps);
        // A pause of one host among many holds back its items, and not the entry.
        if has_one_origin && self.obstacle.is_none() {
            (self.account, self.quota) = (ended.account.or(self.account), ended.quota.or(self.quota));
            self.pause = ended.pause.or(self.pause);
        }
        self.readings.merge(ended.readings);
        if let Some(waiting) = ended.waiting {
            self.waiting = self.waiting.into_iter().chain([waiting]).max_by_key(|waiting| waiting.next_at);
            return None;
        }
        match ended.result {
            Ok(mut fetched) => {
                let requested = fetched.product.next_refresh.take();
                self.wants_ordinary_gap |= !matches!(requested, Some(Ok(_)));
                self.next_refresh = self.next_refresh.take().into_iter().chain(requested).min();
                self.has_final_reply |= fetched.is_final;
                let room = MAX_LISTED.saturating_sub(self.notes.len());
                self.notes.extend(fetched.product.notes.take().into_iter().flatten().take(room));
                return Some(fetched);
            }
            Err(failure) => {
                let lacks_means = failure.kind == FailureKind::Dependency || failure.is_own_shortage;
                if (ended.was_held && has_one_origin) || lacks_means {
                    self.obstacle.get_or_insert_with(|| failure.clone());
                }
                self.failed += 1;
                let is_about_item = matches!(
                    failure.kind,
                    FailureKind::Template | FailureKind::Rejected | FailureKind::Processor
                );
                self.blames_upstream |= !(ended.is_gone || is_about_item);
                self.may_pass |= failure.severity == Severity::Passing;
                self.failures.insert(index, failure);
            }
        }
        if self.failures.len() > MAX_LISTED {
            self.failures.pop_last();
        }
        None
    }

    /// Why there is no new value. `skip` and `keep` are for items that fail, and not for an upstream that does.
    fn failure_of_all(&self, on_failure: OnFailure, total: usize) -> Option<Failure> {
        let (first, failed) = (self.failures.values().next()?, self.failed);
        if let Some(obstacle) = &self.obstacle {
            let message = format!("{failed} of {total} items are still to be fetched; {obstacle}");
            return Some(Failure { message, ..obstacle.clone() });
        }
        let is_outage = failed == total && (self.may_pass || self.blames_upstream);
        let message = format!("{failed} of {total} items failed; {first}");
        let severity = if self.may_pass { Severity::Passing } else { first.severity };
        (on_failure == OnFailure::Fail || is_outage).then_some(Failure {
            is_own_shortage: false,
            kind: first.kind,
            severity,
            message,
        })
    }
}
