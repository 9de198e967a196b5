//! `freshd import`: a curl command to an entry.
//!
//! `bash` or `cmd` splits the command into words, `flags` reads them as curl would, `entry` and
//! `body` choose the keys, and `document` prints them. Nothing is run, read or requested.

mod aws;
mod bash;
mod body;
mod cmd;
mod credentials;
mod document;
mod entry;
mod flags;
mod target;
#[cfg(test)]
mod tests;
mod text;

use text::Text;

use super::exit::{Exit, Outcome};
use super::terminal;

/// Print the entry for a curl command
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  freshd import 'curl https://api.example.com/v1/rates -H \"X-Api-Key: 7f3a9c\"' >> apis.toml"
)]
pub struct Arguments {
    /// The entry's name [default: from the host]
    #[arg(long)]
    name: Option<String>,
    /// The whole command, in quotes or as separate words
    #[arg(required = true, trailing_var_arg = true, allow_hyphen_values = true, value_name = "CURL_COMMAND")]
    words: Vec<String>,
}

pub fn run(Arguments { name, words }: Arguments) -> Outcome {
    let Imported { toml, notes } = convert(&words, name.as_deref()).map_err(Exit::wrong_call)?;
    terminal::print(toml)?;
    notes.iter().for_each(|note| terminal::say(format!("note: {note}")));
    Ok(())
}

/// An entry, and what its user should know about it.
#[derive(Debug)]
struct Imported {
    pub toml: String,
    /// Variables to set and parts left out. Never the value of a credential.
    pub notes: Vec<String>,
}

/// Why no entry would send the command's request. Arguments are not quoted: they may be credentials.
#[derive(Debug, thiserror::Error)]
enum ImportError {
    #[error("this is not a curl command; try: freshd import 'curl https://api.example.com/v1/rates'")]
    NotCurl,
    #[error("a {0} is never closed; paste the whole command")]
    Unclosed(&'static str),
    #[error("`{0}` is not a curl flag that freshd knows; check its spelling, or remove it")]
    UnknownFlag(String),
    #[error("`{0}` needs a value after it")]
    MissingValue(String),
    #[error("`{flag}` cannot be carried over: {remedy}")]
    Unsupported { flag: String, remedy: &'static str },
    #[error("the command has no URL; add the address to fetch")]
    NoUrl,
    #[error("the command has {0} URLs and an entry has one; check the quoting, or import each by itself")]
    SeveralUrls(usize),
    #[error("the URL cannot be used: {0}")]
    BadUrl(String),
    #[error("`{0}` cannot name an entry; use letters, digits, `_` and `-`")]
    BadName(String),
}

impl ImportError {
    fn unsupported(flag: &str, remedy: &'static str) -> Self {
        Self::Unsupported { flag: flag.into(), remedy }
    }
}

/// Converts a curl command, given as one string or as the words that a shell made of it.
fn convert(words: &[String], name: Option<&str>) -> Result<Imported, ImportError> {
    let mut notes = Vec::new();
    let words = match words {
        [line] if cmd::is_dialect_of(line) => cmd::split(line, &mut notes)?,
        [line] => bash::split(line, &mut notes)?,
        words => words.iter().map(|word| Text::from(word.as_str())).collect(),
    };
    let command = flags::read(after_curl(&words)?, &mut notes)?;
    let toml = entry::write(command, name, &mut notes)?;
    Ok(Imported { toml, notes })
}

/// The arguments, less the program's name and a prompt copied along with it.
fn after_curl(words: &[Text]) -> Result<&[Text], ImportError> {
    let is_curl = |word: &Text| {
        let path = word.literal().unwrap_or_default().to_ascii_lowercase();
        matches!(path.rsplit(['/', '\\']).next(), Some("curl" | "curl.exe"))
    };
    let is_prompt = |word: &Text| matches!(word.literal().as_deref(), Some("$" | "%" | "sudo"));
    match words {
        [program, arguments @ ..] if is_curl(program) => Ok(arguments),
        [prompt, program, arguments @ ..] if is_prompt(prompt) && is_curl(program) => Ok(arguments),
        _ => Err(ImportError::NotCurl),
    }
}
