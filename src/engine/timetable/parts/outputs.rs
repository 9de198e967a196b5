//! `write_to`, `on_change` and `on_error`: what each has yet to be given, and which runs next.

use std::collections::VecDeque;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::collections::Map;
use super::entry::Entry;
use crate::config::{EntrySpec, Hook};
use crate::engine::event::{Event, EventKind, MAX_BACKLOG_BYTES};
use crate::engine::timetable::message::{Action, Delivery, Output, Report};
use crate::policy::{Moment, Now};
use crate::store::{Cell, Change, Record, RecordId};

pub const MAX_RUNNING_HOOKS: usize = 32;
/// A hook that falls further behind than this loses its oldest events.
const MAX_WAITING_FOR_ONE: usize = 64;
/// Past this many events in all, or past `MAX_BACKLOG_BYTES`, each hook keeps only its newest.
const MAX_WAITING: usize = 4096;
const MAX_RETRY: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Outputs {
    /// By key, so that an entry's outputs never overlap with those of the entry that it replaced.
    by_key: Map<Cell, OutputsOfKey>,
    /// Hooks that have an event to take, in the order in which they will run.
    ready: VecDeque<(Cell, Output)>,
    running_hooks: usize,
    waiting_events: usize,
    /// Of the values that the waiting events keep alive.
    waiting_bytes: usize,
    next_serial: u64,
}

#[derive(Default)]
struct OutputsOfKey {
    file: File,
    on_change: HookQueue,
    on_error: HookQueue,
    /// Whether the disk says that `on_change` has yet to run.
    is_owed: bool,
}

#[derive(Default)]
struct File {
    /// What the last write was to leave there.
    attempted: Option<FileContents>,
    /// While a write runs: the serial of the first event that came after it began.
    running_since: Option<u64>,
    /// `on_change` may well read the file, so only events before this serial may go to it.
    written_until: u64,
    failures: u32,
    retry_at: Option<Moment>,
    error: Option<String>,
}

#[derive(Clone, PartialEq)]
struct FileContents {
    path: PathBuf,
    hash: u64,
    is_secret: bool,
}

#[derive(Default)]
struct HookQueue {
    waiting: VecDeque<(u64, Arc<EntrySpec>, Event)>,
    is_queued: bool,
    is_running: bool,
    error: Option<String>,
}

pub fn hook_of(spec: &EntrySpec, output: Output) -> Option<&Hook> {
    let outputs = spec.outputs.as_ref()?;
    match output {
        Output::WriteTo => None,
        Output::OnChange => outputs.on_change.as_ref(),
        Output::OnError => outputs.on_error.as_ref(),
    }
}

fn wanted_file(entry: &Entry) -> Option<FileContents> {
    let path = entry.spec.outputs.as_ref()?.write_to.clone()?;
    Some(FileContents { path, hash: entry.cell.value()?.hash(), is_secret: entry.cell.is_secret() })
}

fn warning(cell: &Cell, message: String) -> Action {
    Action::Report(Report::Warning { key: cell.key.clone(), message })
}

impl HookQueue {
    fn is_idle(&self) -> bool {
        self.waiting.is_empty() && !self.is_running
    }
}

impl OutputsOfKey {
    fn queue(&mut self, output: Output) -> &mut HookQueue {
        if output == Output::OnError { &mut self.on_error } else { &mut self.on_change }
    }

    /// Whether a hook could take its next event now.
    fn is_ready(&mut self, output: Output) -> bool {
        let limit = if output == Output::OnChange { self.file.written_until } else { u64::MAX };
        let queue = self.queue(output);
        !queue.is_running && queue.waiting.front().is_some_and(|(serial, ..)| *serial < limit)
    }

    fn errors(&self) -> impl Iterator<Item = &String> {
        [&self.file.error, &self.on_change.error, &self.on_error.error].into_iter().flatten()
    }

    fn is_blank(&self) -> bool {
        let has_file = self.file.attempted.is_some() || self.file.running_since.is_some();
        self.on_change.is_idle() && self.on_error.is_idle() && !has_file && self.errors().next().is_none()
    }

    /// Keeps a record for as long as `on_change` is behind, so that a restart makes up for it.
    fn save_whether_owed(&mut self, cell: &Cell, actions: &mut Vec<Action>) {
        let is_owed = !self.on_change.is_idle();
        if std::mem::replace(&mut self.is_owed, is_owed) != is_owed {
            let (id, record) = (RecordId::OwedHook(cell.key.clone()), is_owed.then_some(Record::OwedHook));
            actions.push(Action::Save(Change { id, record }));
        }
    }
}

impl Outputs {
    /// In a fleet every daemon runs a command, and only the one that `fetched_here` calls a URL.
    pub fn notify(
        &mut self,
        entry: &Entry,
        kind: &EventKind,
        fetched_here: bool,
        now: Now,
        actions: &mut Vec<Action>,
    ) {
        let output = match kind {
            EventKind::Changed { .. } => Output::OnChange,
            EventKind::Failed(_) => Output::OnError,
            EventKind::Recovered | EventKind::Expired | EventKind::Removed => return,
        };
        if !hook_of(&entry.spec, output).is_some_and(|hook| fetched_here || matches!(hook, Hook::Command(_)))
        {
            return;
        }
        let own = self.by_key.entry(entry.cell.clone()).or_default();
        let waiting = &mut own.queue(output).waiting;
        let is_full = self.waiting_events >= MAX_WAITING || self.waiting_bytes > MAX_BACKLOG_BYTES;
        let dropped = (waiting.len() + 1).saturating_sub(if is_full { 1 } else { MAX_WAITING_FOR_ONE });
        self.waiting_bytes -= waiting.drain(..dropped).map(|(.., event)| event.weight()).sum::<usize>();
        if dropped > 0 {
            let message = format!("`{}` is too far behind, and its oldest events were dropped", output.key());
            actions.push(warning(&entry.cell, message));
        }
        let event = Event::new(&entry.cell, kind.clone(), now.to_wall(now.at));
        self.waiting_bytes += event.weight();
        waiting.push_back((self.next_serial, entry.spec.clone(), event));
        self.next_serial += 1;
        self.waiting_events = self.waiting_events + 1 - dropped;
        own.save_whether_owed(&entry.cell, actions);
    }

    pub fn is_behind(&self, cell: &Cell) -> bool {
        self.by_key.get(cell).is_some_and(|own| own.is_owed)
    }

    /// Starts a write if the file is behind, and queues the hooks that can run. Returns when to look again.
    pub fn review(&mut self, entry: &Entry, now: Moment, actions: &mut Vec<Action>) -> Moment {
        let (cell, wanted) = (&entry.cell, wanted_file(entry));
        if wanted.is_none() && (self.by_key.is_empty() || !self.by_key.contains_key(cell)) {
            return Moment::NEVER;
        }
        let own = self.by_key.entry(cell.clone()).or_default();
        let file = &mut own.file;
        if file.running_since.is_none() {
            let is_behind = file.attempted != wanted || file.retry_at.is_some_and(|at| at <= now);
            if is_behind {
                (file.attempted, file.retry_at) = (wanted.clone(), None);
            }
            match wanted.zip(cell.value()) {
                Some((FileContents { path, is_secret, .. }, value)) if is_behind => {
                    file.running_since = Some(self.next_serial);
                    let delivery = Delivery::File { path, content: value.content(), is_secret };
                    actions.push(Action::Deliver(cell.clone(), delivery));
                }
                Some(_) => file.written_until = self.next_serial,
                None => *file = File { written_until: self.next_serial, ..File::default() },
            }
        }
        let retry_at = file.retry_at.unwrap_or(Moment::NEVER);
        for output in [Output::OnChange, Output::OnError] {
            if own.is_ready(output) && !std::mem::replace(&mut own.queue(output).is_queued, true) {
                self.ready.push_back((cell.clone(), output));
            }
        }
        retry_at
    }

    pub fn start_hooks(&mut self, actions: &mut Vec<Action>) {
        while self.running_hooks < MAX_RUNNING_HOOKS
            && let Some((cell, output)) = self.ready.pop_front()
        {
            let Some(own) = self.by_key.get_mut(&cell) else { continue };
            let is_ready = own.is_ready(output);
            let queue = own.queue(output);
            queue.is_queued = false;
            if let Some((_, spec, event)) = queue.waiting.pop_front_if(|_| is_ready) {
                queue.is_running = true;
                self.running_hooks += 1;
                self.waiting_events -= 1;
                self.waiting_bytes -= event.weight();
                actions.push(Action::Deliver(cell, Delivery::Hook { output, spec, event }));
            }
        }
    }

    /// Returns whether a file has just been written after failing.
    pub fn ended(
        &mut self,
        cell: &Cell,
        output: Output,
        result: Result<(), String>,
        now: Moment,
        actions: &mut Vec<Action>,
    ) -> bool {
        let Some(own) = self.by_key.get_mut(cell) else { return false };
        let error = result.err().map(|cause| format!("`{}` failed: {cause}", output.key()));
        let is_repeat = output == Output::WriteTo && error == own.file.error;
        actions.extend(error.clone().filter(|_| !is_repeat).map(|message| warning(cell, message)));
        let mut has_recovered = false;
        if output == Output::WriteTo {
            let file = &mut own.file;
            has_recovered = file.failures > 0 && error.is_none();
            file.written_until = file.running_since.take().unwrap_or_default();
            file.failures = if error.is_some() { file.failures.saturating_add(1) } else { 0 };
            file.retry_at =
                error.as_ref().map(|_| now + (Duration::from_secs(1) * file.failures).min(MAX_RETRY));
            file.error = error;
        } else {
            self.running_hooks -= 1;
            let queue = own.queue(output);
            (queue.is_running, queue.error) = (false, error);
        }
        own.save_whether_owed(cell, actions);
        if own.is_blank() {
            self.by_key.remove(cell);
        }
        has_recovered
    }

    /// The entry has gone. What is running goes on to its end.
    pub fn forget(&mut self, cell: &Cell, actions: &mut Vec<Action>) {
        let Some(own) = self.by_key.get_mut(cell) else { return };
        own.file = File { running_since: own.file.running_since, ..File::default() };
        for queue in [&mut own.on_change, &mut own.on_error] {
            self.waiting_events -= queue.waiting.len();
            self.waiting_bytes -= queue.waiting.drain(..).map(|(.., event)| event.weight()).sum::<usize>();
            queue.error = None;
        }
        own.save_whether_owed(cell, actions);
        if own.is_blank() {
            self.by_key.remove(cell);
        }
    }

    pub fn errors(&self, cell: &Cell) -> impl Iterator<Item = String> {
        self.by_key.get(cell).into_iter().flat_map(OutputsOfKey::errors).cloned()
    }

    /// Whether each output of `entry` has caught up with it, or something will make it.
    #[cfg(test)]
    pub fn will_catch_up(&self, entry: &Entry) -> bool {
        let Some(own) = self.by_key.get(&entry.cell) else { return wanted_file(entry).is_none() };
        let File { attempted, running_since, error, retry_at, .. } = &own.file;
        let is_written = *attempted == wanted_file(entry)
            && (error.is_none() || retry_at.is_some_and(|at| entry.deadline <= at));
        let waits_for_room = |queue: &HookQueue| queue.is_queued && self.running_hooks == MAX_RUNNING_HOOKS;
        let moves = |queue: &HookQueue| queue.waiting.is_empty() || queue.is_running || waits_for_room(queue);
        let file_and_its_hook = running_since.is_some() || (is_written && moves(&own.on_change));
        file_and_its_hook && moves(&own.on_error) && self.running_hooks <= MAX_RUNNING_HOOKS
    }
}
