//! Reloads in steps, entries with very many inputs, and entries that outgrow `max_memory`.

use std::time::Duration;

use super::{NOTHING, Table, config};
use crate::engine::timetable::message::Edit;
use crate::engine::timetable::{Demand, Input, Snapshot};
use crate::engine::write::{Condition, Operation};
use crate::policy::Freshness;

const TOKEN: &str = "api.token.url = 'http://issuer/'\n";

/// The entries `e0`, `e1` and so on, each with these keys.
fn entries(count: usize, keys: &str) -> String {
    (0..count).map(|n| format!("api.e{n} = {{ {keys} }}\n")).collect()
}

impl Table {
    /// Calls `between` after each step, and returns the names that each step has declared or removed.
    fn reload(&mut self, text: &str, between: impl Fn(&Self)) -> Vec<Vec<String>> {
        let (config, mut snapshot) = (config(text), Snapshot::default());
        self.send(Input::ReloadBegan(&config));
        while self.timetable.extend_snapshot(&mut snapshot) {}
        let mut names = Vec::new();
        for edits in snapshot.steps_to(&config) {
            let name = |edit: &Edit| match edit {
                Edit::Declare(name, _) => Some(name.to_string()),
                Edit::RemoveMember(cell) => Some(cell.key.to_string()),
                Edit::CheckRefreshToken(_) => None,
            };
            let mut step: Vec<_> = edits.iter().filter_map(name).collect();
            step.sort();
            names.push(step);
            self.send(Input::Edited(edits));
            between(self);
        }
        self.send(Input::ReloadEnded(&config));
        names
    }

    fn refresh(&mut self, key: &str, text: Option<&str>) -> Vec<String> {
        self.want(key, 0, Demand::Refresh { force: false });
        self.fetch(key, text, None)
    }
}

#[test]
fn a_reload_removes_users_a_few_at_a_time_and_their_token_last() {
    let mut table = Table::new(&(entries(4, "url = 'http://a/', bearer = '{{ api.token }}'") + TOKEN));
    let steps = table.reload("", |table| assert_eq!(table.timetable.clashes(), NOTHING));
    assert_eq!(steps, [&["e0", "e1"][..], &["e2", "e3"], &["token"]]);
    assert_eq!(table.memory.len(), 0);
}

#[test]
fn a_reload_adds_users_a_few_at_a_time_and_their_token_is_never_public() {
    let mut table = Table::new("");
    let text = entries(7, "url = 'http://a/', bearer = '{{ api.token }}'") + TOKEN;
    let steps = table.reload(&text, |table| assert!(table.cell("token").is_secret()));
    assert_eq!(steps.iter().map(Vec::len).collect::<Vec<_>>(), [2; 4]);
}

#[test]
fn users_change_in_the_same_step_as_their_token_only_if_the_token_changes() {
    let users = |host| entries(4, &format!("url = 'http://{host}/', bearer = '{{{{ api.token }}}}'"));
    let mut table = Table::new(&(users("a") + TOKEN));
    assert!(table.reload(&(users("a") + TOKEN), |_| {}).is_empty());
    assert_eq!(table.reload(&(users("b") + TOKEN), |_| {}).len(), 2);
    let text = users("c") + &TOKEN.replace("issuer", "other");
    assert_eq!(table.reload(&text, |_| {}), [["e0", "e1", "e2", "e3", "token"]]);
}

#[test]
fn a_reload_removes_members_ahead_of_their_family() {
    let mut table = Table::new("api.city = { url = 'http://a/{{ args.name }}', args = ['name'] }");
    for key in ["city/a", "city/b", "city/c"] {
        table.refresh(key, Some("1"));
    }
    assert_eq!(table.reload("", |_| {}), [["city/a", "city/b"], ["city", "city/c"]]);
    assert!(table.disk.is_empty());
}

#[test]
fn a_reload_gives_run_time_entries_the_new_defaults() {
    let mut table = Table::new("defaults.every = '1m'");
    let entries = serde_json::from_str(r#"{ "extra": { "url": "http://a/" } }"#).unwrap();
    table.write(Operation::Declare { entries, merge: false, condition: Condition::default() });
    assert!(table.reload("defaults.every = '1m'", |_| {}).is_empty());
    assert_eq!(table.reload("defaults.every = '2m'", |_| {}), [["extra"]]);
    assert_eq!(table.timetable.spec("extra").unwrap().timing.every, Some(Duration::from_mins(2)));
}

#[test]
fn a_value_with_many_inputs_follows_a_change_soon_and_a_failure_at_once() {
    const INPUTS: usize = 256;
    let placeholders: Vec<_> = (0..INPUTS).map(|n| format!("{{{{ api.e{n} }}}}")).collect();
    let text =
        entries(INPUTS, "url = 'http://a/', mode = 'manual'") + &format!("api.all.value = {placeholders:?}");
    let mut table = Table::new(&text);
    // The invariants cost too much to check after each of these.
    table.checks_invariants = false;
    for n in 0..INPUTS {
        table.refresh(&format!("e{n}"), Some("1"));
    }
    table.checks_invariants = true;
    table.refresh("all", Some("ones"));
    assert_eq!(table.after(10), NOTHING);

    table.refresh("e1", Some("2"));
    assert_eq!(table.after(0), NOTHING);
    assert_eq!(table.after(1), ["fetch all"]);
    table.fetch("all", Some("a two"), None);

    let freshness = |table: &Table| table.cell("all").servable(table.now.at).unwrap().1;
    assert_eq!(freshness(&table), Freshness::Fresh);
    table.refresh("e2", None);
    assert_eq!(freshness(&table), Freshness::Stale);
}

#[test]
fn entries_that_outgrow_max_memory_are_reported_once_until_they_fit_again() {
    let mut table = Table::new("server.max_memory = 2000\napi.a = { url = 'http://a/', mode = 'manual' }");
    for (size, is_reported) in [(1000, false), (3000, true), (4000, false), (1000, false), (3000, true)] {
        table.after(10);
        let actions = table.refresh("a", Some(&"x".repeat(size)));
        assert_eq!(actions.contains(&"overfull".into()), is_reported, "{size}");
    }
}
