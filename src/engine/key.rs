//! What a key may be, and the arguments in the key of a family's member.

use std::collections::BTreeMap;

use super::error::EngineError;
use crate::config::{EntrySpec, Family};

const MAX_KEY_LENGTH: usize = 512;

pub fn check_key(key: &str) -> Result<(), EngineError> {
    let problem = if key.is_empty() || key.len() > MAX_KEY_LENGTH {
        format!("a key must have 1 to {MAX_KEY_LENGTH} bytes")
    } else if key.contains(char::is_control) {
        "a key cannot have control characters in it".into()
    } else if matches!(key, "." | "..") {
        "a key cannot be `.` or `..`, since no URL could name it".into()
    } else {
        return Ok(());
    };
    Err(EngineError::invalid("key", problem))
}

/// The part of a key that could name an entry.
pub fn entry_name(key: &str) -> &str {
    key.split('/').next().unwrap_or(key)
}

/// The arguments in a member's key. The last takes the rest, slashes and all.
pub fn arguments(spec: &EntrySpec, key: &str) -> BTreeMap<String, String> {
    let names = spec.family.as_ref().map_or(&[][..], |family| &family.args);
    names.iter().cloned().zip(key.splitn(names.len() + 1, '/').skip(1).map(String::from)).collect()
}

pub fn needs_arguments(name: &str, family: &Family) -> EngineError {
    let example = family.args.join(">/<");
    EngineError::NotFound(format!(
        "`{name}` is a family, and needs its arguments: ask for `{name}/<{example}>`"
    ))
}

pub fn check_arguments(spec: &EntrySpec, family: &Family, key: &str) -> Result<(), EngineError> {
    check_key(key)?;
    let arguments = arguments(spec, key);
    if arguments.len() < family.args.len() {
        return Err(needs_arguments(&spec.name, family));
    }
    // Some servers decode `%2F` before they resolve `..`, so encoding is not enough.
    let climbs = |argument: &str| {
        argument.split(['/', '\\']).any(|part| matches!(part.split(';').next(), Some("." | "..")))
    };
    match arguments.iter().find(|(_, argument)| argument.is_empty() || climbs(argument)) {
        Some((name, _)) => {
            Err(EngineError::invalid("key", format!("the argument `{name}` cannot be empty, `.` or `..`")))
        }
        None => Ok(()),
    }
}
