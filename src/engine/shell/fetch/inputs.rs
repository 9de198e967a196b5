//! The values of the entries that a request uses, and their renewal when an upstream refuses them.

use crate::config::{EntrySpec, Scope};
use crate::content::weighed;
use crate::engine::error::EngineError;
use crate::engine::shell::context::Context;
use crate::engine::timetable::{Demand, Job};
use crate::failure::{Failure, FailureKind};
use crate::store::{Key, Kind, Stored};

pub struct Inputs(Vec<(Key, Stored)>);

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

async fn load(context: &Context, name: &str, value: &Stored, scope: &mut Scope) -> Result<(), Failure> {
    let content = value.content();
    let tree = weighed(content.body.len(), move || content.tree()).await;
    let tree =
        tree.map_err(|error| FailureKind::Template.because(format!("`api.{name}` cannot be used: {error}")))?;
    if context.is_secret(name) {
        scope.redactor().learn_json(&tree);
    }
    scope.set_api(name, &tree);
    Ok(())
}

impl Inputs {
    /// Waits for the entries that `spec` uses, and puts their values into `scope`.
    pub async fn gather(
        context: &Context,
        spec: &EntrySpec,
        counts_as_read: bool,
        scope: &mut Scope,
    ) -> Result<Self, Failure> {
        let mut inputs = Vec::new();
        for name in spec.dependencies.iter().map(|used| &*used.name) {
            let served = context.want(name, Demand::Use { counts_as_read }).await.result;
            let served = served.and_then(|served| served.ok_or_else(|| EngineError::unmet(name, None)));
            let value = served.map_err(|error| missing(context, name, &error))?.value;
            load(context, name, &value, scope).await?;
            inputs.push((name.into(), value));
        }
        Ok(Self(inputs))
    }

    /// Puts those that have been refreshed since they were gathered into `scope` as they are now.
    pub async fn update(&mut self, context: &Context, scope: &mut Scope) -> Result<(), Failure> {
        for (name, value) in &mut self.0 {
            if let Some(newer) = live(context, name).filter(|now| now.life != value.life) {
                load(context, name, &newer, scope).await?;
                *value = newer;
            }
        }
        Ok(())
    }

    /// Renews the secrets among them, once for all who were refused them. `false` if none was renewed.
    pub async fn renew(&self, context: &Context, user: &Job) -> bool {
        let (driver, mut renewed) = (&context.driver, false);
        for (name, value) in self.0.iter().filter(|(name, _)| context.is_secret(name)) {
            if driver.ask(|timetable| timetable.may_renew(name, value.life, user, driver.clock.now())) {
                renewed |= context.want(name, Demand::Renewal(value.life)).await.result.is_ok();
            }
        }
        renewed
    }

    pub fn hashes(self) -> Vec<(Key, u64)> {
        self.0.into_iter().map(|(name, value)| (name, value.hash())).collect()
    }
}
