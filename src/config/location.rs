//! Where the config file and the state folder are.

use std::path::{Path, PathBuf};

use super::Machine;
use super::diagnostic::{ConfigError, Diagnostic};
use crate::common::text;

const FILE_NAME: &str = "apis.toml";

fn user_folder(variable: &str, below_home: &str) -> Option<PathBuf> {
    let set = std::env::var_os(variable).map(PathBuf::from).filter(|path| path.is_absolute());
    Some(set.or_else(|| Some(std::env::home_dir()?.join(below_home)))?.join("freshd"))
}

fn user_file() -> Option<PathBuf> {
    Some(user_folder("XDG_CONFIG_HOME", ".config")?.join(FILE_NAME))
}

/// `named`, else `./apis.toml`, else the per-user file.
pub fn find_file(named: Option<&Path>) -> Result<PathBuf, ConfigError> {
    let usual = || [Some(FILE_NAME.into()), user_file()].into_iter().flatten().find(|path| path.exists());
    named.map(PathBuf::from).or_else(usual).ok_or_else(|| {
        let user_file = user_file().map_or(String::new(), |path| format!(" and no {}", path.display()));
        let remedy = "write one with `freshd init`, name one with `-c FILE`, or try `freshd demo`";
        Diagnostic::new(format!("there is no {FILE_NAME} here{user_file}"), remedy).into()
    })
}

/// The state folder of a file that does not set one.
pub fn usual_state_dir(file: &Path) -> PathBuf {
    let file = std::path::absolute(file).unwrap_or_else(|_| file.into());
    let per_user =
        user_folder("XDG_STATE_HOME", ".local/state").filter(|_| user_file().as_ref() == Some(&file));
    per_user.unwrap_or_else(|| file.with_file_name(".freshd"))
}

/// The state folder, for a command that only talks to the daemon: it must work while the file has a
/// mistake in it, and without the daemon's environment.
pub fn state_dir_of(file: Option<&Path>) -> PathBuf {
    let file = file.unwrap_or(Path::new(FILE_NAME));
    let configured = || {
        let text = text::read_file(file, super::load::MAX_FILE_BYTES)
            .ok()
            .filter(|text| text.contains("state_dir"))?;
        let (table, _) = toml::de::DeTable::parse_recoverable(&text);
        let table = toml::de::DeValue::Table(table.into_inner());
        let state_dir = table.get("server")?.get_ref().get("state_dir")?.get_ref().as_str()?;
        let folder = std::path::absolute(file).ok()?.parent()?.into();
        Some(Machine { folder, ..Machine::default() }.path(state_dir))
    };
    configured().unwrap_or_else(|| usual_state_dir(file))
}
