//! `write_to`, `on_change` and `on_error`. Each entry has a queue for each, so a slow one delays nothing else.

use std::collections::hash_map::Entry::{Occupied, Vacant};
use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use http::Method;
use parking_lot::Mutex;

use super::entry::Entry;
use super::{Engine, Event, EventKind};
use crate::config::{EntrySpec, Format, Hook, Scope};
use crate::content::{blocking, weighed};
use crate::failure::Failure;
use crate::files;
use crate::process::run_command;
use crate::store::{Cell, Key};
use crate::upstream::{Call, Outgoing};

/// A hook that falls further behind than this loses its oldest events.
const MOST_WAITING: usize = 64;

type QueueId = (Key, Output);

#[derive(Default)]
pub struct Queues {
    /// `freshd try` and `freshd login` leave outputs alone.
    enabled: AtomicBool,
    waiting: Mutex<HashMap<QueueId, VecDeque<Task>>>,
    /// The last failure of each output that is failing.
    troubles: Mutex<HashMap<QueueId, String>>,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Output {
    File,
    OnChange,
    OnError,
}

struct Task {
    cell: Cell,
    spec: Arc<EntrySpec>,
    event: Option<Arc<Event>>,
}

impl Output {
    const ALL: [Self; 3] = [Self::File, Self::OnChange, Self::OnError];

    fn key(self) -> &'static str {
        match self {
            Self::File => "write_to",
            Self::OnChange => "on_change",
            Self::OnError => "on_error",
        }
    }

    fn hook(self, spec: &EntrySpec) -> Option<&Hook> {
        let outputs = spec.outputs.as_ref()?;
        if self == Self::OnError { outputs.on_error.as_ref() } else { outputs.on_change.as_ref() }
    }
}

impl Engine {
    /// Turns outputs on, and writes the files of restored values.
    pub(super) fn begin_outputs(self: &Arc<Self>) {
        self.outputs.enabled.store(true, Relaxed);
        self.state.lock().entries.values().for_each(|entry| self.write_out(entry, None));
    }

    /// In a fleet every daemon runs a command, and only the one that `fetched_here` calls a URL.
    pub(super) fn notify_outputs(self: &Arc<Self>, entry: &Entry, kind: &EventKind, fetched_here: bool) {
        let output = match kind {
            _ if entry.spec.outputs.is_none() => return,
            EventKind::Changed { .. } => Output::OnChange,
            EventKind::Failed(_) => Output::OnError,
            _ => return,
        };
        let hook = output.hook(&entry.spec).filter(|hook| fetched_here || matches!(hook, Hook::Command(_)));
        let event = hook.map(|_| Arc::new(Event::new(&entry.cell, kind.clone(), self.clock.wall())));
        if output == Output::OnChange
            && entry.spec.outputs.as_ref().is_some_and(|outputs| outputs.write_to.is_some())
        {
            self.write_out(entry, event);
        } else if event.is_some() {
            self.enqueue(output, Task { cell: entry.cell.clone(), spec: entry.spec.clone(), event });
        }
    }

    /// Writes `write_to`, and then tells `on_change` of `event`: a hook may well read that file.
    pub(super) fn write_out(self: &Arc<Self>, entry: &Entry, event: Option<Arc<Event>>) {
        if entry.spec.outputs.as_ref().is_some_and(|outputs| outputs.write_to.is_some()) {
            self.enqueue(Output::File, Task { cell: entry.cell.clone(), spec: entry.spec.clone(), event });
        }
    }

    pub(super) fn output_troubles(&self, key: &str) -> Vec<String> {
        let troubles = self.outputs.troubles.lock();
        let outputs = Output::ALL.into_iter().filter(|_| !troubles.is_empty());
        outputs.filter_map(|output| troubles.get(&(key.into(), output)).cloned()).collect()
    }

    pub(super) fn forget_output_troubles(&self, key: &str) {
        let mut troubles = self.outputs.troubles.lock();
        if !troubles.is_empty() {
            Output::ALL.into_iter().for_each(|output| drop(troubles.remove(&(key.into(), output))));
        }
    }

    fn enqueue(self: &Arc<Self>, output: Output, task: Task) {
        if !self.outputs.enabled.load(Relaxed) {
            return;
        }
        match self.outputs.waiting.lock().entry((task.cell.key.clone(), output)) {
            Occupied(mut queue) => {
                if queue.get().len() == MOST_WAITING {
                    queue.get_mut().pop_front();
                    tracing::warn!(
                        key = &*task.cell.key,
                        "`{}` is {MOST_WAITING} events behind, and the oldest was dropped",
                        output.key()
                    );
                }
                queue.get_mut().push_back(task);
            }
            Vacant(place) => {
                self.spawn(self.clone().drain(place.key().clone()));
                place.insert([task].into());
            }
        }
    }

    fn drain(self: Arc<Self>, queue: QueueId) -> futures_util::future::BoxFuture<'static, ()> {
        Box::pin(async move {
            let output = queue.1;
            while let Some(task) = self.next_task(&queue) {
                let result = if output == Output::File {
                    write_file(&task).await
                } else {
                    self.call_hook(output, &task).await
                };
                match result {
                    Ok(()) => drop(self.outputs.troubles.lock().remove(&queue)),
                    Err(cause) => {
                        let message = format!("`{}` failed: {cause}", output.key());
                        tracing::warn!(key = &*queue.0, "{message}");
                        self.outputs.troubles.lock().insert(queue.clone(), message);
                    }
                }
                if output == Output::File && task.event.is_some() {
                    self.enqueue(Output::OnChange, task);
                }
            }
        })
    }

    fn next_task(&self, queue: &QueueId) -> Option<Task> {
        let mut waiting = self.outputs.waiting.lock();
        waiting.get_mut(queue)?.pop_front().or_else(|| waiting.remove(queue).and(None))
    }

    async fn call_hook(&self, output: Output, Task { cell, spec, event }: &Task) -> Result<(), String> {
        let Some((hook, event)) = output.hook(spec).zip(event.clone()) else { return Ok(()) };
        let secret = cell.is_secret();
        let data = weighed(event.weight(), move || event.data(secret, true)).await;
        let mut call = Call::new(&self.upstream, spec, Scope::new(spec.machine.clone(), self.clock.wall()));
        let sent: Result<(), Failure> = async {
            match (hook, &spec.machine) {
                (Hook::Command(argv), Some(machine)) => {
                    let ran = run_command(machine, argv, data.into(), spec.request.timeout, None).await;
                    ran.map(drop).map_err(|error| error.failure("its command", secret))
                }
                (Hook::Command(_), None) => Ok(()),
                (Hook::Post { url, headers }, _) => {
                    let mut request = Outgoing::new(Method::POST, url.render(&call.scope)?);
                    request.add_headers(headers, &call.scope)?;
                    request.guard_url(&call.scope)?;
                    request.set_body("application/json", data);
                    call.is_third_party = true;
                    let reply = call.send(request, Format::Auto).await?;
                    if reply.status.is_success() { Ok(()) } else { Err(reply.status_failure()) }
                }
            }
        }
        .await;
        sent.map_err(|failure| call.scope.redactor().message(&failure.message))
    }
}

/// Writes the value as it is now, so a queue of writes cannot end on an old one.
async fn write_file(Task { cell, spec, .. }: &Task) -> Result<(), String> {
    let path = spec.outputs.as_ref().and_then(|outputs| outputs.write_to.clone());
    let Some((path, value)) = path.zip(cell.value()) else { return Ok(()) };
    let mode = if cell.is_secret() { files::PRIVATE } else { files::PUBLIC };
    blocking(move || {
        let written = path
            .parent()
            .map_or(Ok(()), std::fs::create_dir_all)
            .and_then(|()| files::replace(&path, &value.content().bare().body, mode));
        written.map_err(|error| format!("cannot write {}: {error}", path.display()))
    })
    .await
}
