//! Rules as lists of inputs, and the actions that they must give. There is no runtime and no clock.

mod scale;

use std::sync::Arc;
use std::time::Duration;

use rand::SeedableRng;
use rand::rngs::SmallRng;

use super::{
    Action, Demand, FetchResult, Fetched, Input, NoExchange, Outcome, Output, Report, Source, Timetable,
    WaiterId,
};
use crate::common::content::Content;
use crate::common::failure::FailureKind;
use crate::common::secret::Fingerprint;
use crate::config::Config;
use crate::engine::read::Wants;
use crate::engine::write::{Condition, Operation, PlainValue};
use crate::policy::{Life, Moment, Now, Pause, PauseScope};
use crate::process::Product;
use crate::store::{Cell, Change, Memory, Position, Record, RecordId};

struct Table {
    timetable: Timetable,
    memory: Arc<Memory>,
    now: Now,
    /// The last state of each record that it has asked to save.
    disk: Vec<Change>,
    checks_invariants: bool,
}

fn config(text: &str) -> Config {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, text).unwrap();
    Config::load(&file).unwrap()
}

fn position(epoch: &str) -> Position {
    Position { epoch: epoch.into(), term: epoch.into(), sequence: 0 }
}

impl Table {
    fn start(text: &str, is_in_fleet: bool, seconds: u64, disk: Vec<Change>) -> Self {
        let memory = Arc::<Memory>::default();
        let timetable =
            Timetable::new(memory.clone(), "here".into(), is_in_fleet, SmallRng::seed_from_u64(0));
        let now =
            Now { at: Moment::from_seconds(1.8e9) + Duration::from_secs(seconds), wall_clock_offset: 0 };
        let mut table = Self { timetable, memory, now, disk: disk.clone(), checks_invariants: true };
        table.send(Input::Configured(&config(text)));
        disk.into_iter().for_each(|record| drop(table.send(Input::Restored(vec![record]))));
        table.send(Input::RestoreEnded);
        table.send(Input::PollingStarted);
        table
    }

    fn new(text: &str) -> Self {
        Self::start(text, false, 0, Vec::new())
    }

    fn cell(&self, key: &str) -> Cell {
        self.memory.get(key).unwrap()
    }

    /// Gives the actions that others would notice, in words.
    fn send(&mut self, input: Input<'_>) -> Vec<String> {
        let mut actions = Vec::new();
        self.timetable.handle(input, self.now, &mut actions);
        if self.checks_invariants {
            self.timetable.check_invariants().unwrap();
        }
        let spell = |action| match action {
            Action::Fetch(ticket) => Some(format!("fetch {}", ticket.cell.key)),
            Action::Abandon(cell) => Some(format!("abandon {}", cell.key)),
            Action::Answer(WaiterId(id), answer) => {
                Some(format!("{} {id}", if answer.result.is_ok() { "serve" } else { "refuse" }))
            }
            Action::Deliver(cell, _) => Some(format!("deliver {}", cell.key)),
            Action::Report(Report::Overfull { .. }) => Some("overfull".into()),
            Action::Save(change) => {
                self.disk.retain(|old| old.id != change.id);
                self.disk.extend(change.record.is_some().then_some(change));
                None
            }
            _ => None,
        };
        actions.into_iter().filter_map(spell).collect()
    }

    fn after(&mut self, seconds: u64) -> Vec<String> {
        self.now.at = self.now.at + Duration::from_secs(seconds);
        self.send(Input::Woke)
    }

    fn want(&mut self, key: &str, id: u64, demand: Demand) -> Vec<String> {
        self.send(Input::Wanted { key, waiter: WaiterId(id), demand })
    }

    fn begin(&mut self, key: &str) {
        assert!(self.timetable.begin_fetch(&self.cell(key), self.now, &mut Vec::new()).is_some());
    }

    /// Takes the key's flight from its beginning to its landing. `None` is a failure.
    fn fetch(&mut self, key: &str, text: Option<&str>, account: Option<Fingerprint>) -> Vec<String> {
        self.begin(key);
        let outcome = text.map_or(Outcome::Failed(FailureKind::Network.because("down"), None), |text| {
            let (content, life) = (Content::text(text.into()), Life::new(self.now.at, None));
            let product = Product { content, life, reply_lifetime: None, notes: None, next_refresh: None };
            Outcome::Fetched(Fetched {
                product,
                shape: None,
                is_final: true,
                validators: None,
                principal: None,
            })
        });
        let (cell, ended) =
            (self.cell(key), FetchResult { account, ..FetchResult::new(self.now.at, outcome) });
        [self.send(Input::FetchEnded(&cell, ended.into())), self.send(Input::Landed(&cell))].concat()
    }

    fn write(&mut self, operation: Operation) -> Vec<Change> {
        let (plan, _) = self.timetable.plan([&operation].into_iter(), self.now, &mut Vec::new());
        let changes = plan.changes.clone();
        self.send(Input::Written(plan, Source::Committed));
        changes
    }
}

const NOTHING: [&str; 0] = [];
const A_AND_ITS_USER: &str =
    "api.a.url = 'http://a/'\napi.b = { url = 'http://b/{{ api.a }}', every = '1h' }";

#[test]
fn readers_share_one_fetch_and_one_who_hangs_up_gets_no_answer() {
    let mut table = Table::new("api.a = { url = 'http://a/', mode = 'on_read' }");
    assert_eq!(table.want("a", 1, Demand::Read(Wants::default())), ["fetch a"]);
    assert_eq!(table.want("a", 2, Demand::Read(Wants::default())), NOTHING);
    assert_eq!(table.want("a", 3, Demand::Read(Wants::default())), NOTHING);
    table.send(Input::GaveUp { key: "a", waiter: WaiterId(2) });
    assert_eq!(table.fetch("a", Some("1"), None), ["serve 1", "serve 3"]);
}

#[test]
fn a_waiter_is_refused_at_its_timeout_or_when_its_entry_goes() {
    let mut table = Table::new("api.a = { url = 'http://a/', mode = 'on_read', timeout = '5s' }");
    table.want("a", 1, Demand::Read(Wants::default()));
    assert_eq!(table.after(6), ["refuse 1"]);
    table.want("a", 2, Demand::Read(Wants::default()));
    assert_eq!(table.send(Input::Configured(&config(""))), ["abandon a", "refuse 2"]);
}

#[test]
fn a_user_with_newer_inputs_is_due_in_whichever_order_the_records_are_restored() {
    let mut table = Table::new(A_AND_ITS_USER);
    assert_eq!(table.after(0), ["fetch a", "fetch b"]);
    table.fetch("a", Some("1"), None);
    table.fetch("b", Some("from 1"), None);
    table.after(10);
    table.want("a", 1, Demand::Refresh { force: false });
    table.fetch("a", Some("2"), None);
    for disk in [table.disk.clone(), table.disk.iter().rev().cloned().collect()] {
        assert_eq!(Table::start(A_AND_ITS_USER, false, 20, disk).after(0), ["fetch b"]);
    }
}

#[test]
fn a_paused_entry_does_not_delay_readiness_in_whichever_order_the_records_are_restored() {
    let (text, account) = ("api.a.url = 'http://a/'", Fingerprint::of(["account"]));
    let mut table = Table::new(text);
    table.after(0);
    let pause = Pause { length: Duration::from_hours(1), scope: PauseScope::Account };
    table.send(Input::PauseAsked { key: &table.cell("a"), pause, covered: account });
    table.fetch("a", None, Some(account));
    for disk in [table.disk.clone(), table.disk.iter().rev().cloned().collect()] {
        let mut restarted = Table::start(text, false, 60, disk);
        assert!(restarted.timetable.is_ready());
        assert_eq!(restarted.after(0), NOTHING);
    }
}

#[test]
fn a_use_waits_for_an_on_read_input_that_is_due_and_falls_back_on_its_last_value() {
    let mut table = Table::new("api.a = { url = 'http://a/', mode = 'on_read', every = '10s' }");
    assert_eq!(table.want("a", 1, Demand::Use { counts_as_read: true }), ["fetch a"]);
    assert_eq!(table.fetch("a", Some("1"), None), ["serve 1"]);
    assert_eq!(table.want("a", 2, Demand::Use { counts_as_read: true }), ["serve 2"]);
    assert_eq!(table.after(20), NOTHING);
    assert_eq!(table.want("a", 3, Demand::Use { counts_as_read: true }), ["fetch a"]);
    assert_eq!(table.fetch("a", None, None), ["serve 3"]);
}

#[test]
fn an_on_read_entry_is_polled_only_while_it_is_watched() {
    let mut table = Table::new("api.a = { url = 'http://a/', mode = 'on_read', every = '10s' }");
    table.send(Input::Watched("a"));
    assert_eq!(table.after(0), ["fetch a"]);
    table.fetch("a", Some("1"), None);
    table.send(Input::Unwatched("a"));
    assert_eq!(table.after(60), NOTHING);
}

#[test]
fn on_change_waits_for_the_file_and_runs_again_after_a_late_write() {
    let mut table = Table::new("api.a = { url = 'http://a/', write_to = 'a', on_change.command = ['true'] }");
    let end =
        |table: &mut Table, output, result| table.send(Input::OutputEnded(&table.cell("a"), output, result));
    table.after(0);
    assert_eq!(table.fetch("a", Some("1"), None), ["deliver a"]);
    assert_eq!(end(&mut table, Output::WriteTo, Err("full".into())), ["deliver a"]);
    assert_eq!(end(&mut table, Output::OnChange, Ok(())), NOTHING);
    assert_eq!(table.after(1), ["deliver a"]);
    assert_eq!(end(&mut table, Output::WriteTo, Ok(())), ["deliver a"]);
    assert_eq!(end(&mut table, Output::OnChange, Ok(())), NOTHING);
    assert_eq!(table.after(60), NOTHING);
}

#[test]
fn a_refresh_token_belongs_to_one_flight_until_that_lands() {
    let mut table = Table::new("api.a.url = 'http://a/'\napi.b.url = 'http://b/'");
    table.after(0);
    let exchange = |table: &mut Table, key: &str| {
        let (id, seed) = (RecordId::Credential(key.into(), Fingerprint::default()), "seed".to_owned().into());
        table.timetable.begin_exchange(&table.cell(key), (&id, Some(seed)), table.now, &mut Vec::new()).err()
    };
    assert_eq!([exchange(&mut table, "a"), exchange(&mut table, "b")], [None, Some(NoExchange::Busy)]);
    table.send(Input::Landed(&table.cell("a")));
    assert_eq!(exchange(&mut table, "b"), None);
}

#[test]
fn an_older_store_gets_the_tombstone_and_loses_what_was_taken() {
    let mut table = Table::start("", true, 0, Vec::new());
    table.send(Input::Joined { records: Vec::new(), position: position("first"), epoch_age: Duration::ZERO });
    let value =
        PlainValue { key: "job".into(), content: Content::text("7".into()), ttl: None, sliding: false };
    let backup = table.write(Operation::Put(vec![value], Condition::default()));
    table.write(Operation::Take("job".into(), Condition::default()));
    table.send(Input::Shared(table.timetable.unshared().unwrap().receipt));

    table.send(Input::Joined { records: backup, position: position("second"), epoch_age: Duration::ZERO });
    assert!(table.memory.get("job").is_none());
    let repairs = table.timetable.unshared().unwrap().changes;
    let repairs: Vec<_> =
        repairs.iter().map(|change| (change.id.to_string(), change.record.is_some())).collect();
    assert_eq!(repairs, [("value:job".into(), false), ("tombstone:key:job".into(), true)]);
}

#[test]
fn a_later_failure_elsewhere_does_not_take_back_a_newer_value() {
    let text = "api.a = { url = 'http://a/', every = '10s' }";
    let mut fetcher = Table::start(text, true, 0, Vec::new());
    fetcher.after(0);
    fetcher.fetch("a", Some("old"), None);
    let mut cut_off = Table::start(text, true, 0, fetcher.disk.clone());
    fetcher.after(20);
    fetcher.fetch("a", Some("new"), None);
    cut_off.after(22);
    cut_off.fetch("a", None, None);

    let is_entry = |change: &&Change| matches!(change.record, Some(Record::Entry(_)));
    let [newer, failed] =
        [&fetcher, &cut_off].map(|table| table.disk.iter().filter(is_entry).cloned().collect());
    fetcher.now = cut_off.now;
    for (table, theirs) in [(&mut fetcher, failed), (&mut cut_off, newer)] {
        table.send(Input::FleetChanged(theirs, None));
        assert_eq!(table.cell("a").value().unwrap().content().body, "new");
    }
}

#[test]
fn a_fetch_that_only_follows_its_inputs_does_not_read_them() {
    let mut table = Table::new(A_AND_ITS_USER);
    table.after(0);
    table.fetch("a", Some("1"), None);
    table.fetch("b", Some("from 1"), None);
    for (seconds, only_follows_inputs) in [(10, true), (5000, false)] {
        table.after(seconds);
        table.want("a", seconds, Demand::Refresh { force: false });
        table.fetch("a", Some(&seconds.to_string()), None);
        table.after(0);
        let job = table.timetable.begin_fetch(&table.cell("b"), table.now, &mut Vec::new()).unwrap();
        assert_eq!(job.only_follows_inputs, only_follows_inputs);
        table.send(Input::Landed(&job.cell));
    }
}

#[test]
fn what_goes_into_the_request_for_a_key_is_secret_and_still_followed() {
    let token = "api.t = { url = 'http://t/', mode = 'on_read', oauth2 = { client_id = 'c', client_secret = '{{ api.b }}' } }";
    let mut table = Table::new(&format!("{A_AND_ITS_USER}\n{token}"));
    table.after(0);
    table.fetch("a", Some("1"), None);
    table.fetch("b", Some("from 1"), None);
    table.after(10);
    table.want("a", 1, Demand::Refresh { force: false });
    table.fetch("a", Some("2"), None);
    assert!(table.cell("a").is_secret());
    assert_eq!(table.after(0), ["fetch b"]);
}

#[test]
fn its_own_record_in_the_log_is_not_shared_again_after_the_clock_was_set_back() {
    let mut table = Table::start("api.a.url = 'http://a/'", true, 0, Vec::new());
    table.send(Input::Joined { records: Vec::new(), position: position("first"), epoch_age: Duration::ZERO });
    table.now.wall_clock_offset = 1_000_000;
    table.after(0);
    table.fetch("a", Some("1"), None);
    let shared = table.timetable.unshared().unwrap();
    table.send(Input::Shared(shared.receipt));
    table.send(Input::FleetChanged(shared.changes, None));
    assert!(table.timetable.unshared().is_none());
}

#[test]
fn an_old_epoch_that_lacks_a_value_has_deleted_it_only_if_the_value_is_older_still() {
    for (epoch_days, is_kept) in [(1, true), (8, false), (30, true)] {
        let mut table = Table::start("", true, 0, Vec::new());
        table.send(Input::Joined {
            records: Vec::new(),
            position: position("ours"),
            epoch_age: Duration::ZERO,
        });
        let value =
            PlainValue { key: "k".into(), content: Content::text("7".into()), ttl: None, sliding: false };
        let changes = table.write(Operation::Put(vec![value], Condition::default()));
        table.send(Input::FleetChanged(changes, None));
        table.after(10 * 86_400);
        let epoch_age = Duration::from_hours(24 * epoch_days);
        table.send(Input::Joined { records: Vec::new(), position: position("other"), epoch_age });
        assert_eq!(table.memory.get("k").is_some(), is_kept, "{epoch_days}");
    }
}

#[test]
fn counts_follow_a_value_from_pending_to_expired_with_no_fetch_to_prompt_them() {
    let mut table = Table::new("[api.a]\nurl = 'http://a.test'\nttl = 60\nstale_for = 30\nmode = 'manual'");
    let counts = |table: &Table| {
        let counts = table.timetable.health_index().counts();
        [counts.pending, counts.fresh, counts.stale, counts.expired]
    };
    assert_eq!(counts(&table), [1, 0, 0, 0]);
    table.after(0);
    table.fetch("a", Some("one"), None);
    for (seconds, expected) in [(59, [0, 1, 0, 0]), (1, [0, 0, 1, 0]), (29, [0, 0, 1, 0]), (1, [0, 0, 0, 1])]
    {
        table.after(seconds);
        assert_eq!(counts(&table), expected);
    }
    table.send(Input::Configured(&config("")));
    assert_eq!(counts(&table), [0; 4]);
}

#[test]
fn rare_polls_are_paced_at_the_start_only_beside_a_busy_schedule() {
    let rare = |n| format!("[api.rare{n}]\nurl = 'http://{n}.test'\nevery = '1h'\n");
    let started_at_once = |others: &str| {
        let mut table = Table::new(&((0..80).map(rare).collect::<String>() + others));
        (0..4).flat_map(|_| table.after(0)).count()
    };
    assert_eq!(started_at_once(""), 80);
    let busy = |n| format!("[api.busy{n}]\nurl = 'http://a.test'\nevery = '100ms'\nmin_gap = 0\n");
    assert_eq!(started_at_once(&(0..100).map(busy).collect::<String>()), 50);
}
