//! Checks that the entries which an entry uses exist, and that none uses itself.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use super::diagnostic::Diagnostic;
use super::entry::{Dependency, EntrySpec};
use crate::common::secret::Fingerprint;
use crate::common::text::nearest;

/// A fetch waits for the entries below it, so a chain must end somewhere.
const MAX_CHAIN_LENGTH: usize = 32;

/// The mistakes in `checked`, each with the name of its entry. `all` has every entry, these included.
pub fn check<'a>(
    checked: impl IntoIterator<Item = &'a Arc<EntrySpec>>,
    all: &HashMap<&'a str, &'a EntrySpec>,
) -> Vec<(Arc<str>, Diagnostic)> {
    let mut depths = HashMap::new();
    let mut mistakes = Vec::new();
    for entry in checked.into_iter().filter(|entry| !entry.dependencies.is_empty()) {
        let name = &entry.name;
        let table = format!("api.{name}");
        let missing = missing_inputs(&table, &entry.dependencies, all);
        mistakes.extend(missing.into_iter().map(|mistake| (name.clone(), mistake)));
        let mut trail = Vec::new();
        if depth(entry, all, &mut trail, &mut depths).is_none() {
            let message = match trail.split_last() {
                Some((last, before)) if before.contains(last) => {
                    format!("entries use each other in a cycle: {}", trail.join(" -> "))
                }
                _ => format!("[api.{name}] heads a chain of more than {MAX_CHAIN_LENGTH} entries"),
            };
            let mistake = Diagnostic::new(message, "remove one of the `api.` references");
            mistakes.push((name.clone(), mistake.about(table)));
            // One report for a cycle is enough.
            depths.extend(trail.into_iter().map(|name| (name, 0)));
        }
    }
    mistakes
}

/// The mistakes in what `table`, such as `api.orders`, uses.
pub fn missing_inputs(table: &str, uses: &[Dependency], all: &HashMap<&str, &EntrySpec>) -> Vec<Diagnostic> {
    let check = |used: &str| match all.get(used) {
        None => Some(Diagnostic::new(
            format!("[{table}] uses `api.{used}`, which is not declared"),
            nearest(used, all.keys().copied())
                .map_or(format!("add [api.{used}]"), |other| format!("did you mean `api.{other}`?")),
        )),
        Some(spec) if spec.family.is_some() => Some(Diagnostic::new(
            format!("[{table}] uses `api.{used}`, which is a family and has no value of its own"),
            "declare the member that you need as an entry",
        )),
        Some(_) => None,
    };
    uses.iter().filter_map(|used| check(&used.name)).map(|mistake| mistake.about(table)).collect()
}

/// One fingerprint of `own` and of the entries that are used, at any distance.
pub fn fingerprint_with_inputs(
    own: Fingerprint,
    uses: &[Dependency],
    all: &HashMap<&str, &EntrySpec>,
) -> Fingerprint {
    let (mut found, mut unvisited) = (BTreeMap::new(), Vec::from_iter(uses));
    while let Some(used) = unvisited.pop() {
        let Some(entry) = all.get(&*used.name) else { continue };
        if found.insert(&used.name, entry.fingerprint).is_none() {
            unvisited.extend(&entry.dependencies);
        }
    }
    Fingerprint::of(found.into_values().chain([own]).map(|fingerprint| fingerprint.to_string()))
}

/// The length of the longest chain below `entry`. On `None`, `trail` shows the cycle or the long chain.
fn depth<'a>(
    entry: &'a EntrySpec,
    all: &HashMap<&'a str, &'a EntrySpec>,
    trail: &mut Vec<&'a str>,
    depths: &mut HashMap<&'a str, usize>,
) -> Option<usize> {
    if let Some(&known) = depths.get(&*entry.name) {
        return (known + trail.len() <= MAX_CHAIN_LENGTH).then_some(known);
    }
    let seen = trail.contains(&&*entry.name);
    trail.push(&entry.name);
    if seen || trail.len() > MAX_CHAIN_LENGTH {
        return None;
    }
    let mut deepest = 0;
    for used in entry.dependencies.iter().filter_map(|dependency| all.get(&*dependency.name)) {
        deepest = deepest.max(depth(used, all, trail, depths)?);
    }
    trail.pop();
    depths.insert(&entry.name, deepest + 1);
    Some(deepest + 1)
}
