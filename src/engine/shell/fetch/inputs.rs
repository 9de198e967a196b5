//! The values of the entries that a request uses, and their renewal when an upstream refuses them.

use crate::common::failure::{Failure, FailureKind};
use crate::common::secret::Fingerprint;
use crate::config::{Dependency, EntrySpec, Scope};
use crate::engine::error::EngineError;
use crate::engine::shell::context::Context;
use crate::engine::timetable::{Demand, Job, Refused};
use crate::store::{Key, Kind, Stored};

#[derive(Clone)]
pub struct Inputs {
    values: Vec<(Dependency, Stored)>,
    is_pinned: bool,
}

/// A fetched value that has not expired.
fn live(context: &Context, name: &str) -> Option<Stored> {
    let value = context.driver.memory.get(name).filter(|cell| cell.kind == Kind::Entry)?.value()?;
    (!value.is_initial && context.driver.clock.now() < value.life.expires_at).then_some(value)
}

fn missing(context: &Context, name: &str, error: &EngineError) -> Failure {
    let why = match error {
        EngineError::Unavailable { cause: Some(cause), .. } if cause.kind == FailureKind::NeedsLogin => {
            format!("run `freshd login {name}`")
        }
        // A secret's errors are for those who may read it.
        _ if context.is_secret(name) => format!("see `freshd status {name}`"),
        error => error.to_string(),
    };
    FailureKind::Dependency.because(format!("it uses `api.{name}`, which has no value: {why}"))
}

pub async fn load(context: &Context, name: &str, value: &Stored, scope: &mut Scope) -> Result<(), Failure> {
    let content = value.content();
    let input = context.outlines.input(name, value.hash(), &content).await;
    let input = input
        .map_err(|error| FailureKind::Template.because(format!("`api.{name}` cannot be used: {error}")))?;
    if context.is_secret(name) {
        scope.redactor().learn_content(content);
    }
    scope.set_api(name, input);
    Ok(())
}

/// Waits until `name` has a value.
pub async fn wait_for(context: &Context, name: &str, demand: Demand) -> Result<Stored, Failure> {
    let served = context.want(name, demand).await.result;
    let served = served.and_then(|served| served.ok_or_else(|| EngineError::unmet(name, None)));
    Ok(served.map_err(|error| missing(context, name, &error))?.value)
}

/// Renews the credential `name`, once for all who were refused this `value`. Returns whether it has a successor.
pub async fn renew(context: &Context, name: &str, value: &Stored, refused: Refused<'_>) -> bool {
    let driver = &context.driver;
    driver.ask(|timetable| timetable.may_renew(name, value.life, refused, driver.clock.now()))
        && context.want(name, Demand::Renewal(value.life)).await.result.is_ok()
}

/// Whether `used` may be renewed in the middle of a fetch. A list is not, even a secret one.
fn is_credential(context: &Context, used: &Dependency) -> bool {
    !used.as_items && context.is_secret(&used.name)
}

impl Inputs {
    /// Waits for the entries that `spec` uses, and puts their values into `scope`.
    pub async fn gather(
        context: &Context,
        spec: &EntrySpec,
        counts_as_read: bool,
        scope: &mut Scope,
    ) -> Result<Self, Failure> {
        let mut values = Vec::new();
        for used in &spec.dependencies {
            values.push(wait_for(context, &used.name, Demand::Use { counts_as_read }).await?);
        }
        Self::of(context, spec, values, scope).await
    }

    /// `values` are in the order of the entries that `spec` uses.
    pub async fn of(
        context: &Context,
        spec: &EntrySpec,
        values: Vec<Stored>,
        scope: &mut Scope,
    ) -> Result<Self, Failure> {
        let values: Vec<_> = spec.dependencies.iter().cloned().zip(values).collect();
        for (used, value) in &values {
            load(context, &used.name, value, scope).await?;
            // There may be thousands, and small ones are loaded without ever yielding.
            tokio::task::coop::consume_budget().await;
        }
        Ok(Self { values, is_pinned: false })
    }

    /// From here on only credentials are updated, so that all pages or items are asked for in the same way.
    pub fn pin(&mut self) {
        self.is_pinned = true;
    }

    /// Puts those that have been refreshed since they were gathered into `scope` as they are now.
    pub async fn update(&mut self, context: &Context, scope: &mut Scope) -> Result<(), Failure> {
        for (used, value) in &mut self.values {
            let may_change = !self.is_pinned || is_credential(context, used);
            let is_newer =
                |now: &Stored| may_change && (now.life != value.life || now.etag() != value.etag());
            if let Some(newer) = live(context, &used.name).filter(is_newer) {
                load(context, &used.name, &newer, scope).await?;
                *value = newer;
            }
        }
        Ok(())
    }

    /// Waits for the successors of credentials that have expired. The caller must not hold a place in a host's
    /// queue, since the issuer may be on that host.
    pub async fn outlast_expiry(&self, context: &Context) -> Result<(), Failure> {
        for (used, _) in &self.values {
            if is_credential(context, used) && live(context, &used.name).is_none() {
                wait_for(context, &used.name, Demand::Use { counts_as_read: true }).await?;
            }
        }
        Ok(())
    }

    /// Renews the credentials among them, once for all who were refused them. `false` if none was renewed.
    pub async fn renew(&self, context: &Context, user: &Job) -> bool {
        let mut is_renewed = false;
        for (used, value) in self.values.iter().filter(|(used, _)| is_credential(context, used)) {
            is_renewed |= renew(context, &used.name, value, Refused::Entry(user)).await;
        }
        is_renewed
    }

    /// Of those that can change what a request gives. A renewed token cannot.
    pub fn fingerprint_of_data(&self, context: &Context) -> Fingerprint {
        let shapes_request =
            |used: &Dependency| used.in_request && (used.as_key || !is_credential(context, used));
        Fingerprint::of(
            self.values.iter().filter(|(used, _)| shapes_request(used)).map(|(_, value)| value.etag()),
        )
    }

    pub fn size(&self) -> usize {
        self.values.iter().map(|(_, value)| value.size()).sum()
    }

    pub fn hashes(self) -> Vec<(Key, u64)> {
        self.values.into_iter().map(|(used, value)| ((*used.name).into(), value.hash())).collect()
    }
}
