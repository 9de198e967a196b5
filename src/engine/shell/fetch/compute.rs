//! An attempt at a computed value.

use std::collections::HashMap;
use std::time::Duration;

use http::HeaderMap;

use super::attempt::Attempt;
use super::error::AttemptError;
use super::inputs::{Inputs, wait_for};
use crate::common::failure::{Failure, FailureKind};
use crate::common::offload::offload_if_large;
use crate::common::text;
use crate::config::JsonTemplate;
use crate::engine::timetable::{Deferral, Demand, Fetched, Refused};
use crate::policy::Life;
use crate::process::Product;
use crate::store::{Key, Stored};
use crate::upstream::Shape;

/// How often an entry is waited for that lags behind its own inputs. They may change faster than it can follow.
const MAX_WAITS: usize = 3;
/// Rendering a placeholder costs about as much as work on this many bytes of input.
const BYTES_PER_PLACEHOLDER: usize = 256;
const LOOK_AGAIN: Duration = Duration::from_millis(100);

impl Attempt<'_> {
    pub async fn compute(&mut self, value: &JsonTemplate) -> Result<Fetched, AttemptError> {
        let (context, spec) = (self.context, &*self.job.spec);
        self.pass_on_demand().await?;
        let values = self.inputs_that_agree().await?;
        let expires_at = values.iter().map(|value| value.life.expires_at).min();
        let inputs = Inputs::of(context, spec, values, &mut self.call.scope).await?;
        let size = self.inputs.insert(inputs).size() + spec.dependencies.len() * BYTES_PER_PLACEHOLDER;
        self.load_previous().await?;

        let _memory = self.call.reserve_processing(&HeaderMap::new(), size).await;
        let now = self.note_start();
        self.call.scope.begin_request(context.driver.clock.wall());
        let (value, scope) = (value.clone(), self.call.scope.clone());
        let json = offload_if_large(size, move || value.render(&scope).map(|json| json.to_string())).await?;
        if json.len() as u64 > spec.request.max_body {
            let limit = text::size(spec.request.max_body);
            let message = format!("`value` is larger than the `max_body` of {limit}; raise it");
            return Err(FailureKind::TooLarge.because(message).into());
        }
        let content = self.processor.compute(&mut self.call, json.into()).await?;
        let own = Life::new(now, spec.timing.ttl);
        let life = Life { expires_at: expires_at.map_or(own.expires_at, |at| at.min(own.expires_at)), ..own };
        let product = Product { content, life, reply_lifetime: None, notes: None, next_refresh: None };
        Ok(Fetched { product, shape: Some(Shape::Json), is_final: true, validators: None, principal: None })
    }

    /// Computing again makes a value no younger, so what a caller asks of it is asked of its inputs.
    async fn pass_on_demand(&self) -> Result<(), Failure> {
        let (context, job) = (self.context, self.job);
        let last_used: HashMap<_, _> =
            job.progress.used.iter().map(|used| (used.name.as_str(), used.value)).collect();
        for name in job.spec.dependencies.iter().map(|used| &*used.name) {
            let value =
                wait_for(context, name, Demand::Use { counts_as_read: !job.only_follows_inputs }).await?;
            let may_renew = || {
                let now = context.driver.clock.now();
                context.driver.ask(|it| it.may_renew(name, value.life, Refused::Entry(job), now))
            };
            let is_as_it_was = last_used.get(name) == Some(&Some(value.hash()));
            let demand = match job.cause.demand() {
                Some(Demand::Read(wants)) if wants.are_any() => Demand::Read(*wants),
                Some(Demand::Renewal(_)) if is_as_it_was && may_renew() => Demand::Renewal(value.life),
                _ => continue,
            };
            // The caller is told if the result falls short.
            context.want(name, demand).await;
        }
        Ok(())
    }

    /// The inputs as they are at one moment, once none of them is still made from an older value of another.
    async fn inputs_that_agree(&self) -> Result<Vec<Stored>, AttemptError> {
        let (driver, mut waited_for) = (&self.context.driver, Vec::<Key>::new());
        loop {
            let may_wait_for = |name: &str| waited_for.iter().filter(|it| *it == name).count() < MAX_WAITS;
            match driver.ask(|timetable| timetable.inputs_of(&self.job.spec, may_wait_for)) {
                Ok(values) => return Ok(values),
                Err(lagging) if may_wait_for(&lagging) => {
                    self.context.want(&lagging, Demand::CatchUp).await;
                    waited_for.push(lagging);
                }
                Err(lagging) => {
                    let reason = format!("`{lagging}` has yet to follow a change");
                    return Err(AttemptError::Deferred(Deferral {
                        until: driver.clock.now() + LOOK_AGAIN,
                        reason,
                    }));
                }
            }
        }
    }
}
