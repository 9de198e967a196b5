//! The requests for one item of a list.

use std::collections::HashMap;

use parking_lot::Mutex;
use serde_json::Value;

use super::attempt::{Attempt, LastReply, Siblings};
use super::error::AttemptError;
use super::results::LastResult;
use crate::common::content::Content;
use crate::common::credential_name::names_a_credential;
use crate::common::failure::{Failure, FailureKind};
use crate::common::secret::{Fingerprint, MASK, Redactor};
use crate::config::Dependency;
use crate::engine::timetable::{Fetched, Input};
use crate::policy::{Moment, Pause, PauseScope, Waiting};
use crate::upstream::{Readings, Step};

/// How many pauses one item sits out. Other entries may spend each new quota first.
const MAX_WAITS: usize = 8;
const MAX_LABEL_LENGTH: usize = 100;

/// Fetches the items of one refresh.
pub struct ItemFetcher<'a> {
    list: &'a Attempt<'a>,
    pub siblings: Siblings,
    /// The ends of the pauses that their replies asked for. Even a secret or a forced refresh heeds these.
    pauses: Mutex<HashMap<Fingerprint, Moment>>,
}

pub struct ItemEnded {
    pub result: Result<Fetched, Failure>,
    /// Its upstream said "not yet", so `result` is no failure of the item's.
    pub waiting: Option<Waiting>,
    /// A pause kept it from being asked for.
    pub was_held: bool,
    /// The upstream says that it has no such item.
    pub is_gone: bool,
    pub account: Option<Fingerprint>,
    pub quota: Option<Fingerprint>,
    pub pause: Option<(Pause, Fingerprint)>,
    pub readings: Readings,
    pub steps: Vec<Step>,
}

impl<'a> ItemFetcher<'a> {
    pub fn new(list: &'a Attempt<'a>) -> Self {
        Self { list, siblings: Siblings::default(), pauses: Mutex::default() }
    }

    /// Sits out a pause that is no longer than `timeout`, as a walk through pages does.
    pub async fn fetch(
        &self,
        index: usize,
        item: &Value,
        last: Option<LastResult>,
        with_steps: bool,
    ) -> ItemEnded {
        let (clock, mut waits) = (&self.list.context.driver.clock, 0);
        loop {
            let (ended, held_until) = self.try_item(index, item, last.as_ref(), with_steps).await;
            match held_until.filter(|until| until.since(clock.now()) <= self.list.job.spec.request.timeout) {
                Some(until) if waits < MAX_WAITS => clock.sleep_until(until).await,
                _ => return ended,
            }
            waits += 1;
        }
    }

    async fn try_item(
        &self,
        index: usize,
        item: &Value,
        last: Option<&LastResult>,
        with_steps: bool,
    ) -> (ItemEnded, Option<Moment>) {
        let driver = &self.list.context.driver;
        let paused_until = |covered| {
            let own = self.pauses.lock().get(&covered).copied().filter(|&until| until > driver.clock.now());
            own.max((self.list.call.paused_until)(covered))
        };
        let mut attempt = self.list.for_item(item, &self.siblings);
        (attempt.call.paused_until, attempt.call.steps) = (&paused_until, with_steps.then(Vec::new));
        if let Some(last) = last {
            attempt.processor.previous = Some(Content::compact_json(last.json.clone()));
            attempt.processor.previous_shape = last.shape;
            attempt.last_reply =
                LastReply { validators: last.validators.as_deref(), lifetime: last.reply_lifetime };
        }
        let result = attempt.fetch().await;

        let call = &mut attempt.call;
        if let Some((pause, covered)) = call.pause {
            self.heed(pause, covered);
        }
        let mut steps = call.steps.take().unwrap_or_default();
        let redactor = call.scope.redactor();
        steps.iter_mut().for_each(|step| step.detail = redactor.mask(&step.detail));
        let waiting = if let Err(AttemptError::NotYet(waiting)) = result { Some(waiting) } else { None };
        let result = result.map_err(|error| {
            let failure = match error {
                AttemptError::Failed(failure)
                | AttemptError::InputRefused(failure)
                | AttemptError::GrantRefused(failure, _) => failure,
                AttemptError::NothingSent | AttemptError::NotYet(_) | AttemptError::Deferred(_) => {
                    FailureKind::Dependency.because("nothing was sent")
                }
            };
            let (label, cause) = (self.label(item, &redactor), redactor.mask(&failure.message));
            Failure { message: format!("item {}{label}: {cause}", index + 1), ..failure }
        });
        let (account, quota, pause, was_held) =
            (call.account, call.quota, call.pause, call.held_until.is_some());
        let is_gone = call.last_status.is_some_and(|status| matches!(status.as_u16(), 404 | 410));
        let readings = std::mem::take(&mut call.readings);
        (
            ItemEnded { result, waiting, was_held, is_gone, account, quota, pause, readings, steps },
            call.held_until,
        )
    }

    /// Shows an item as far as it is public. It may hold keys, which `own` has seen being sent.
    fn label(&self, item: &Value, own: &Redactor) -> String {
        let spec = &self.list.job.spec;
        let is_secret = |used: &Dependency| used.as_items && self.list.context.is_secret(&used.name);
        if spec.dependencies.iter().any(is_secret)
            || spec.for_each.as_ref().is_some_and(|it| it.reads_machine)
        {
            return String::new();
        }
        let json = own.mask(&without_credentials(item).to_string());
        let json = self.list.call.scope.redactor().mask(&json);
        let cut = json.floor_char_boundary(MAX_LABEL_LENGTH);
        format!(" ({}{})", &json[..cut], if cut < json.len() { "…" } else { "" })
    }

    /// A pause for one request alone holds back no other item, and only the next refresh of a list on one origin.
    fn heed(&self, pause: Pause, covered: Fingerprint) {
        let (driver, job) = (&self.list.context.driver, self.list.job);
        if pause.scope != PauseScope::Entry {
            self.pauses.lock().insert(covered, driver.clock.now() + pause.length);
        }
        if pause.scope != PauseScope::Entry || !job.spec.request.item_chooses_origin() {
            driver.send(Input::PauseAsked { key: &job.cell, pause, covered });
        }
    }
}

/// `item` with stars for the fields that are named like credentials.
fn without_credentials(item: &Value) -> Value {
    let field = |(name, field): (&String, &Value)| {
        (name.clone(), if names_a_credential(name) { MASK.into() } else { without_credentials(field) })
    };
    match item {
        Value::Object(fields) => fields.iter().map(field).collect(),
        Value::Array(items) => items.iter().map(without_credentials).collect(),
        other => other.clone(),
    }
}
