//! What has happened to a value, as subscribers and hooks are told it.

mod patch;

use std::sync::{Arc, OnceLock, Weak};

use bytes::Bytes;
use parking_lot::Mutex;
use serde::Serialize;
use tokio::sync::OnceCell;

use crate::common::budget::{Budget, Permit, Share, UNCOUNTED};
use crate::common::content::Content;
use crate::common::failure::{Failure, FailureKind};
use crate::common::offload::offload_if_large;
use crate::policy::Moment;
use crate::store::{Cell, Key};

/// The events that wait for subscribers keep at most this much of values, and so do those that wait for hooks.
pub const MAX_BACKLOG_BYTES: usize = 32 << 20;
/// Making the data takes up to this many times the event's weight: the value, the patch, and an index of the old value.
const RENDERING_COST: usize = 4;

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
    rendered: OnceLock<Box<Rendered>>,
    secret: bool,
}

#[derive(Default)]
struct Rendered {
    data: OnceCell<Bytes>,
    /// Counts `data` once, for as long as any subscriber is being sent it.
    being_sent: Mutex<Weak<Permit>>,
}

#[derive(Serialize)]
struct Data<'a> {
    event: &'a str,
    key: &'a str,
    at: String,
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
        Self { id: 0, key: cell.key.clone(), kind, at, rendered: OnceLock::new(), secret }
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

    /// The bytes of the values that it keeps alive.
    pub fn weight(&self) -> usize {
        match &self.kind {
            EventKind::Changed { before, after } => {
                before.iter().chain([after]).map(|content| content.body.len()).sum()
            }
            _ => 0,
        }
    }

    /// One line of JSON. It has no value of a secret, and a secret's error message only for the `trusted`.
    pub async fn data(self: &Arc<Self>, budget: &Budget, is_secret_now: bool, trusted: bool) -> Bytes {
        if self.secret || is_secret_now {
            return self.render_without_value(trusted).into();
        }
        let render = async || {
            let (event, mut permit) = (self.clone(), budget.permit(Share::Rendering));
            permit.reserve(Share::Rendering, RENDERING_COST * self.weight()).await;
            offload_if_large(self.weight(), move || {
                let _permit = permit;
                event.render().into()
            })
            .await
        };
        self.rendered().data.get_or_init(render).await.clone()
    }

    /// Counts its `data` as held by callers, until the last of them has dropped it.
    pub fn count_while_sent(&self, data: Bytes, budget: &Budget) -> Bytes {
        if data.len() <= UNCOUNTED {
            return data;
        }
        let mut being_sent = self.rendered().being_sent.lock();
        let permit = being_sent.upgrade().unwrap_or_else(|| {
            let mut permit = budget.permit(Share::Callers);
            permit.count(data.len());
            Arc::new(permit)
        });
        *being_sent = Arc::downgrade(&permit);
        permit.attach_shared(data)
    }

    fn rendered(&self) -> &Rendered {
        self.rendered.get_or_init(Box::default)
    }

    fn render(&self) -> Box<[u8]> {
        let mut json = self.render_without_value(true);
        if let EventKind::Changed { before, after } = &self.kind {
            let (before, after) = (before.as_ref().map(Content::to_json), after.to_json());
            json.reserve(2 * after.len());
            json.pop();
            json.extend_from_slice(br#","value":"#);
            json.extend_from_slice(&after);
            json.extend_from_slice(br#","patch":"#);
            patch::write(&mut json, before.as_deref(), &after);
            json.push(b'}');
        }
        json.into()
    }

    fn render_without_value(&self, with_message: bool) -> Vec<u8> {
        let error = match &self.kind {
            EventKind::Failed(failure) => {
                Some(ErrorData { kind: failure.kind, message: with_message.then_some(&failure.message) })
            }
            _ => None,
        };
        let data = Data { event: self.name(), key: &self.key, at: self.at.to_string(), error };
        serde_json::to_vec(&data).unwrap_or_default()
    }
}
