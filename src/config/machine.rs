//! What the file may reach on this machine, and entries declared at run time may not.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

#[derive(Default, PartialEq, Eq)]
pub struct Machine {
    /// Relative paths start here.
    pub folder: PathBuf,
    pub env_file: HashMap<String, String>,
}

impl Machine {
    pub fn variable(&self, name: &str) -> Option<String> {
        std::env::var(name).ok().or_else(|| self.env_file.get(name).cloned())
    }

    pub fn path(&self, path: impl AsRef<Path>) -> PathBuf {
        match (path.as_ref().strip_prefix("~"), std::env::home_dir()) {
            (Ok(rest), Some(home)) => home.join(rest),
            _ => self.folder.join(path),
        }
    }

    /// A user's program, run from the file's folder with the `env_file` variables.
    pub fn command(&self, program: &str, arguments: &[String]) -> tokio::process::Command {
        let program = if program.contains('/') { self.path(program) } else { program.into() };
        let mut command = tokio::process::Command::new(program);
        command.args(arguments).current_dir(&self.folder).env_remove("NOTIFY_SOCKET");
        command.envs(self.env_file.iter().filter(|(name, _)| std::env::var_os(name).is_none()));
        command
    }
}

/// Reads `NAME=value` lines. The error is the number of a line that is not one.
///
/// The dotenv crates expand `$NAME`, which would silently cut a password that has a `$` in it.
pub fn parse_env_file(text: &str) -> Result<Vec<(String, String)>, usize> {
    let mut variables = Vec::new();
    let mut rest = text.trim_start();
    while !rest.is_empty() {
        let line = rest.lines().next().unwrap_or(rest);
        let mut used = line.len();
        if !line.starts_with('#') {
            let number = || 1 + text[..text.len() - rest.len()].matches('\n').count();
            let (name, value) = line.split_once('=').ok_or_else(number)?;
            let name = name.strip_prefix("export ").unwrap_or(name).trim();
            if name.is_empty() || !name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_') {
                return Err(number());
            }
            let value_at = line.len() - value.trim_start().len();
            let value = if value.trim_start().starts_with(['"', '\'']) {
                let (value, after) = quoted(&rest[value_at..]).ok_or_else(number)?;
                used = rest.len() - after.len();
                value
            } else {
                value.split(" #").next().unwrap_or(value).trim().into()
            };
            variables.push((name.into(), value));
        }
        rest = rest[used..].trim_start();
    }
    Ok(variables)
}

/// A value that starts with a quote and may span lines, and what follows it.
fn quoted(text: &str) -> Option<(String, &str)> {
    let mut characters = text.chars();
    let (quote, mut value) = (characters.next()?, String::new());
    loop {
        match characters.next()? {
            c if c == quote => return Some((value, characters.as_str())),
            '\\' if quote == '"' => match characters.next()? {
                'n' => value.push('\n'),
                c @ ('"' | '\\' | '$') => value.push(c),
                c => value.extend(['\\', c]),
            },
            c => value.push(c),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_are_taken_as_written() {
        let text = "# keys\nexport A=pa$word # mine\nB = \"x\\n\\\"y\" # too\nC='1\n2'\nD=\nE=a=b#c";
        let expected = [("A", "pa$word"), ("B", "x\n\"y"), ("C", "1\n2"), ("D", ""), ("E", "a=b#c")];
        assert_eq!(parse_env_file(text).unwrap(), expected.map(|(name, value)| (name.into(), value.into())));
    }

    #[test]
    fn a_wrong_line_is_named() {
        assert_eq!(parse_env_file("A=1\n\nnonsense\n"), Err(3));
        assert_eq!(parse_env_file("A=\"open"), Err(1));
    }
}
