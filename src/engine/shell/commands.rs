//! What callers can have the engine do: writes, refreshes and logins.

use std::time::Duration;

use serde_json::{Map, Value};
use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;

use super::engine::Engine;
use super::fetch;
use crate::engine::error::EngineError;
use crate::engine::read::Served;
use crate::engine::timetable::{Answer, Demand};
use crate::engine::write::{Condition, Done, Operation, PlainValue, Selector};
use crate::store::Stored;
use crate::upstream::{Prompt, Step};

impl Engine {
    /// Stores all or none.
    pub async fn put(&self, values: Vec<PlainValue>, condition: Condition) -> Result<Done, EngineError> {
        self.context.driver.write(Operation::Put(values, condition)).await
    }

    pub async fn retime(
        &self,
        key: &str,
        ttl: Option<Duration>,
        condition: Condition,
    ) -> Result<Done, EngineError> {
        self.context.driver.write(Operation::Retime(key.into(), ttl, condition)).await
    }

    /// Removes a value and gives it. Of several callers, one gets it.
    pub async fn take(&self, key: &str, condition: Condition) -> Result<Stored, EngineError> {
        let taken = self.context.driver.write(Operation::Take(key.into(), condition)).await?.value;
        taken.ok_or_else(|| EngineError::NotFound(format!("`{key}` has no value")))
    }

    pub async fn invalidate(&self, selector: Selector) -> Result<usize, EngineError> {
        self.context.driver.write(Operation::Invalidate(selector)).await.map(|done| done.count)
    }

    /// Declares all or none.
    pub async fn declare(
        &self,
        entries: Map<String, Value>,
        merge: bool,
        condition: Condition,
    ) -> Result<Done, EngineError> {
        self.context.driver.write(Operation::Declare { entries, merge, condition }).await
    }

    pub async fn undeclare(&self, name: &str, condition: Condition) -> Result<(), EngineError> {
        self.context.driver.write(Operation::Undeclare(name.into(), condition)).await.map(drop)
    }

    /// Refreshes now, whatever the backoff. With `force`, a pause ends too.
    pub async fn refresh(&self, key: &str, force: bool) -> Result<(), EngineError> {
        self.refresh_and_save(key, Demand::Refresh { force }).await.result.map(drop)
    }

    /// Refreshes now, and gives the steps too.
    pub async fn trial(&self, key: &str) -> (Vec<Step>, Result<Served, EngineError>) {
        let Answer { result, steps } = self.refresh_and_save(key, Demand::Trial).await;
        (steps, result.and_then(|served| served.ok_or_else(|| EngineError::unmet(key, Some(Duration::ZERO)))))
    }

    async fn refresh_and_save(&self, key: &str, demand: Demand) -> Answer {
        let answer = self.want(key, demand).await;
        if matches!(answer.result, Ok(_) | Err(EngineError::Failed(_))) {
            // With a failing disk the refresh has still happened, and the status says what has not.
            self.context.driver.storage.commit(Vec::new()).wait().await.ok();
        }
        answer
    }

    /// `abandoned` ends the wait for the person, and never an exchange that has begun.
    pub async fn login(
        &self,
        name: &str,
        prompt: impl FnOnce(Prompt) + Send + 'static,
        abandoned: CancellationToken,
    ) -> Result<(), EngineError> {
        let spec = self
            .context
            .driver
            .ask(|timetable| timetable.spec(name))
            .ok_or_else(|| EngineError::unknown(name))?;
        let Some(oauth2) = spec.request.oauth2.as_deref().filter(|_| spec.family.is_none()) else {
            return Err(EngineError::Conflict(format!(
                "`{name}` is not an `oauth2` entry that can log in; `freshd refresh` fetches it"
            )));
        };
        if !oauth2.grant.lives_on_refresh_token() {
            return self.refresh(name, true).await;
        }
        let ((answer, answered), context) = (oneshot::channel(), self.context.clone());
        self.context.tasks.spawn_to_end(async move {
            answer.send(fetch::log_in(&context, &spec, prompt, &abandoned).await).ok();
        });
        let reply = answered.await.map_err(|_| EngineError::stopping())?.map_err(EngineError::Failed)?;
        self.refresh_and_save(name, Demand::Login(reply.into())).await.result.map(drop)
    }
}
