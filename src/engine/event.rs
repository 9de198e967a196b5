//! What has happened to a value, as subscribers and hooks are told it.

use std::sync::OnceLock;

use serde::Serialize;
use serde_json::value::RawValue;

use crate::common::content::Content;
use crate::common::failure::{Failure, FailureKind};
use crate::policy::Moment;
use crate::store::{Cell, Key};

#[derive(Clone)]
pub enum EventKind {
    Changed { before: Option<Content>, after: Content },
    Failed(Failure),
    Recovered,
    Expired,
    Removed,
}

pub struct Event {
    pub id: u64,
    pub key: Key,
    pub kind: EventKind,
    at: Moment,
    /// Made by the first listener who needs it, and not by the task that made the change.
    data: OnceLock<String>,
    secret: bool,
}

#[derive(Serialize)]
struct Data<'a> {
    event: &'a str,
    key: &'a str,
    at: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    value: Option<&'a RawValue>,
    #[serde(skip_serializing_if = "Option::is_none")]
    patch: Option<json_patch::Patch>,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<ErrorData<'a>>,
}

#[derive(Serialize)]
struct ErrorData<'a> {
    kind: FailureKind,
    #[serde(skip_serializing_if = "Option::is_none")]
    message: Option<&'a str>,
}

impl Event {
    /// `at` is by the wall clock.
    pub fn new(cell: &Cell, mut kind: EventKind, at: Moment) -> Self {
        let secret = cell.is_secret();
        if secret && matches!(kind, EventKind::Changed { .. }) {
            kind = EventKind::Changed { before: None, after: Content::text(String::new()) };
        }
        Self { id: 0, key: cell.key.clone(), kind, at, data: OnceLock::new(), secret }
    }

    pub fn name(&self) -> &'static str {
        match self.kind {
            EventKind::Changed { .. } => "changed",
            EventKind::Failed(_) => "failed",
            EventKind::Recovered => "recovered",
            EventKind::Expired => "expired",
            EventKind::Removed => "removed",
        }
    }

    pub fn weight(&self) -> usize {
        match &self.kind {
            EventKind::Changed { before, after } => {
                before.iter().chain([after]).map(|content| content.body.len()).sum()
            }
            _ => 0,
        }
    }

    /// One line of JSON. It has no value of a secret, and a secret's error message only for the `trusted`.
    pub fn data(&self, is_secret_now: bool, trusted: bool) -> String {
        if self.secret || is_secret_now {
            return self.render(false, trusted);
        }
        self.data.get_or_init(|| self.render(true, true)).clone()
    }

    fn render(&self, with_value: bool, with_message: bool) -> String {
        let mut data = Data {
            event: self.name(),
            key: &self.key,
            at: self.at.to_string(),
            value: None,
            patch: None,
            error: None,
        };
        let json;
        match &self.kind {
            EventKind::Changed { before, after } if with_value => {
                json = after.to_json();
                data.value = serde_json::from_slice(&json).ok();
                data.patch = patch(before.as_ref(), after);
            }
            EventKind::Failed(failure) => {
                data.error =
                    Some(ErrorData { kind: failure.kind, message: with_message.then_some(&failure.message) });
            }
            _ => {}
        }
        serde_json::to_string(&data).unwrap_or_default()
    }
}

fn patch(before: Option<&Content>, after: &Content) -> Option<json_patch::Patch> {
    let after = after.tree().ok()?;
    Some(match before.and_then(|before| before.tree().ok()) {
        Some(before) => json_patch::diff(&before, &after),
        None => {
            let whole = json_patch::AddOperation { path: Default::default(), value: after };
            json_patch::Patch(vec![json_patch::PatchOperation::Add(whole)])
        }
    })
}
