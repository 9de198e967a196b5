//! Which entries are secret when the file does not say.

use std::collections::{HashMap, HashSet};
use std::path::PathBuf;
use std::sync::Arc;

use super::{EntrySpec, ForwardSpec};

/// The names of the entries that are secret by their own keys or by their use in others.
pub fn secret_names<'a>(entries: impl Iterator<Item = &'a EntrySpec> + Clone) -> HashSet<Arc<str>> {
    let (computed, uses) = (entries.clone().filter(|entry| entry.computed.is_some()), entries.clone());
    let uses = uses.flat_map(|entry| &entry.dependencies);
    let mut credentials: HashSet<_> = uses.filter(|used| used.as_credential).map(|used| &used.name).collect();
    let computed: Vec<_> = computed.filter(|entry| entry.secret != Some(false)).collect();
    // What a credential is computed from is a credential too.
    while let Some(source) = (computed.iter().filter(|entry| credentials.contains(&entry.name)))
        .flat_map(|entry| &entry.dependencies)
        .find(|used| !credentials.contains(&used.name))
    {
        credentials.insert(&source.name);
    }
    let is_secret = |entry: &&EntrySpec| {
        entry.secret.unwrap_or_else(|| entry.looks_secret() || credentials.contains(&entry.name))
    };
    let repeats_inputs =
        |entry: &&EntrySpec| entry.secret.is_none() && entry.repeated_inputs().next().is_some();
    let repeaters: Vec<_> = entries.clone().filter(repeats_inputs).collect();
    let mut secrets: HashSet<_> = entries.filter(is_secret).map(|entry| entry.name.clone()).collect();
    loop {
        let has_secret_input = |entry: &EntrySpec| entry.repeated_inputs().any(|name| secrets.contains(name));
        let found =
            repeaters.iter().filter(|entry| !secrets.contains(&entry.name) && has_secret_input(entry));
        let found: Vec<_> = found.map(|entry| entry.name.clone()).collect();
        if found.is_empty() {
            return secrets;
        }
        secrets.extend(found);
    }
}

/// Makes secret what forwards use as credentials, and what those are computed from or made with.
pub fn mark_forwarded_credentials(entries: &mut [Arc<EntrySpec>], forwards: &[Arc<ForwardSpec>]) {
    let uses = forwards.iter().flat_map(|forward| &forward.dependencies).filter(|used| used.as_credential);
    let mut unvisited: Vec<_> = uses.map(|used| (used.name.clone(), used.as_key)).collect();
    let mut visited = HashSet::new();
    while let Some((name, is_key)) = unvisited.pop() {
        let Some(entry) = entries.iter_mut().find(|entry| entry.name == name).and_then(Arc::get_mut) else {
            continue;
        };
        let is_secret = *entry.secret.get_or_insert(true);
        if is_secret && (is_key || entry.computed.is_some()) && visited.insert((name, is_key)) {
            unvisited.extend(entry.dependencies.iter().map(|used| (used.name.clone(), is_key)));
        }
    }
}

/// Makes secret what feeds a credential by way of a file or of other entries, which no single entry shows.
pub fn mark_indirect_sources(entries: &mut [Arc<EntrySpec>], credential_files: &HashSet<PathBuf>) {
    let behind_keys = behind_keys(entries);
    for entry in entries.iter_mut().filter_map(Arc::get_mut) {
        let file = entry.outputs.as_ref().and_then(|outputs| outputs.write_to.as_ref());
        if behind_keys.contains(&entry.name) || file.is_some_and(|path| credential_files.contains(path)) {
            entry.secret.get_or_insert(true);
        }
    }
}

/// The entries that go into the request for a key, at any distance. `secret = false` ends a trail.
fn behind_keys(entries: &[Arc<EntrySpec>]) -> HashSet<Arc<str>> {
    let users = entries.iter().filter(|entry| !entry.dependencies.is_empty());
    let users: HashMap<_, _> = users.map(|entry| (&entry.name, entry)).collect();
    let uses = users.values().flat_map(|entry| &entry.dependencies);
    let mut unvisited: Vec<_> = uses.filter(|used| used.as_key).map(|used| &used.name).collect();
    let mut found = HashSet::new();
    while let Some(name) = unvisited.pop() {
        let Some(entry) = users.get(name).filter(|entry| entry.secret != Some(false)) else { continue };
        let inputs = entry.dependencies.iter().map(|used| &used.name);
        unvisited.extend(inputs.filter(|&input| found.insert(input.clone())));
    }
    found
}
