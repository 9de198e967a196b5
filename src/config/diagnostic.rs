//! What is wrong with a config, where, and what to do about it.

use std::cell::{OnceCell, RefCell};
use std::collections::BTreeMap;
use std::fmt;
use std::path::PathBuf;
use std::sync::LazyLock;

use regex::{Captures, Regex};
use serde::{Deserialize, Serialize};

use super::node::Span;

/// One mistake in a config.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(test, derive(utoipa::ToSchema))]
pub struct Diagnostic {
    pub message: String,
    pub remedy: String,
    /// The dotted path of the key at fault.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub field: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub file: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub line: Option<usize>,
    #[serde(skip)]
    excerpt: Option<Excerpt>,
}

#[derive(Clone, Debug)]
struct Excerpt {
    text: String,
    column: usize,
    width: usize,
}

/// Every mistake found in a config. It prints them all, each with its line and a remedy.
#[derive(Clone, Debug)]
pub struct ConfigError {
    pub(crate) diagnostics: Vec<Diagnostic>,
}

/// Gathers the mistakes of one file, or of one JSON body.
#[derive(Default)]
pub struct Report {
    source: Option<(PathBuf, String)>,
    line_starts: OnceCell<Vec<usize>>,
    found: RefCell<Vec<Diagnostic>>,
    entry_mistakes: RefCell<Vec<Diagnostic>>,
    /// Each warning, with the first place that it applies to and the number of further ones.
    warnings: RefCell<BTreeMap<String, (String, usize)>>,
}

impl Diagnostic {
    pub fn new(message: impl Into<String>, remedy: impl Into<String>) -> Self {
        Self {
            message: message.into(),
            remedy: remedy.into(),
            field: None,
            file: None,
            line: None,
            excerpt: None,
        }
    }

    pub fn about(self, field: impl Into<String>) -> Self {
        Self { field: Some(field.into()), ..self }
    }
}

impl Report {
    pub fn for_file(path: PathBuf, text: String) -> Self {
        Self { source: Some((path, text)), ..Self::default() }
    }

    pub fn text(&self) -> &str {
        self.source.as_ref().map_or("", |(_, text)| text)
    }

    pub fn add(&self, span: &Span, diagnostic: Diagnostic) {
        self.found.borrow_mut().push(self.locate(span, diagnostic));
    }

    /// One that fails its entry, and leaves the config usable.
    pub fn add_entry_mistake(&self, span: &Span, diagnostic: Diagnostic) {
        self.entry_mistakes.borrow_mut().push(self.locate(span, diagnostic));
    }

    pub fn take_entry_mistakes(&self) -> Vec<Diagnostic> {
        self.entry_mistakes.take()
    }

    pub fn add_warning(&self, place: String, warning: String) {
        self.warnings
            .borrow_mut()
            .entry(warning)
            .and_modify(|(_, further)| *further += 1)
            .or_insert((place, 0));
    }

    pub fn take_warnings(&self) -> Vec<String> {
        let line = |(warning, (place, further))| match further {
            0 => format!("{place}, {warning}"),
            _ => format!("{place} and {further} more, {warning}"),
        };
        self.warnings.take().into_iter().map(line).collect()
    }

    pub fn locate(&self, span: &Span, mut diagnostic: Diagnostic) -> Diagnostic {
        let Some((path, text)) = &self.source else { return diagnostic };
        let starts = self
            .line_starts
            .get_or_init(|| [0].into_iter().chain(text.match_indices('\n').map(|(at, _)| at + 1)).collect());
        let number = starts.partition_point(|&start| start <= span.start);
        let start = starts[number - 1];
        let line = text[start..].lines().next().unwrap_or("");
        let characters_before = |at: usize| line.char_indices().take_while(|(i, _)| start + i < at).count();
        let column = characters_before(span.start);
        let width = characters_before(span.end).saturating_sub(column).max(1);
        diagnostic.excerpt =
            Some(Excerpt { text: without_secrets(&super::template::without_keys(line)), column, width });
        diagnostic.file = Some(path.display().to_string());
        diagnostic.line = Some(number);
        diagnostic
    }

    pub fn count(&self) -> usize {
        self.found.borrow().len()
    }

    /// In the order of the file.
    pub fn take(&self) -> Vec<Diagnostic> {
        let mut found = self.found.take();
        found.sort_by_key(|found| (found.line, found.excerpt.as_ref().map(|excerpt| excerpt.column)));
        found
    }
}

/// A wrong line may hold a secret under any key, a misspelt one above all, and errors reach the log. So
/// values are starred out, except where they cannot be secret.
fn without_secrets(line: &str) -> String {
    static HARMLESS_LINE: LazyLock<Option<Regex>> = LazyLock::new(|| {
        let keys = "ttl|stale_for|every|jitter|cron|timezone|refresh_window|min_gap|mode|timeout|max_\\w+|idle|\
                    method|format|jsonpath|jq|accept_\\w+|renew_if|expires|pages|args|tags|write_to|tls|listen|\
                    state_dir|socket_mode|include|env_file|rate|burst|concurrency|allow_\\w+|require_key|read|write";
        Regex::new(&format!(r"^\s*(\[[^=,]*$|({keys})\s*=)")).ok()
    });
    static WORD: LazyLock<Option<Regex>> = LazyLock::new(|| {
        let text = r#""(?:[^"\\]|\\.)*"?|'[^']*'?"#;
        Regex::new(&format!(
            r#"((?:^|[{{,])\s*(?:[\w.-]+|"[\w-]+")\s*=(?:\s|["'\[]|$))|{text}|[^\s,=\[\]{{}}]+"#
        ))
        .ok()
    });
    static HARMLESS_PART: LazyLock<Option<Regex>> = LazyLock::new(|| {
        Regex::new(
            r#"^"?(\d{1,3}(ms|[smhd%])|true|false)"?$|\{\{[^}]*\}*|^.https?://[\w.-]+(:\d+)?[/"']|(.)"#,
        )
        .ok()
    });
    let (Some(harmless_line), Some(word), Some(part)) = (&*HARMLESS_LINE, &*WORD, &*HARMLESS_PART) else {
        return String::new();
    };
    if harmless_line.is_match(line) {
        return line.into();
    }
    let star = |part: &Captures<'_>| match part.get(4).map(|other| other.as_str()) {
        Some("\"" | "'" | " ") | None => part[0].to_owned(),
        Some(_) => "*".into(),
    };
    let spaced = line.replacen("=\"", "=\u{a0}\"", usize::MAX).replace("='", "=\u{a0}'");
    let spaced = spaced.replace("={", "=\u{a0}{");
    let masked = word.replace_all(&spaced, |word: &Captures<'_>| match word.get(1) {
        Some(key) => key.as_str().to_owned(),
        None => part.replace_all(&word[0].replace('\u{a0}', ""), star).into(),
    });
    masked.replace('\u{a0}', "")
}

impl fmt::Display for Diagnostic {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        const WIDEST: usize = 120;
        let (Some(file), Some(line), Some(excerpt)) = (&self.file, self.line, &self.excerpt) else {
            return write!(out, "{}; {}", self.message, self.remedy);
        };
        let skipped = if excerpt.column < WIDEST - 20 { 0 } else { excerpt.column - 40 };
        let visible = excerpt.text.chars().skip(skipped).take(WIDEST);
        let text: String = visible.map(|c| if c.is_control() { ' ' } else { c }).collect();
        let (margin, indent) = (" ".repeat(line.to_string().len()), excerpt.column - skipped);
        writeln!(out, "{}", self.message)?;
        writeln!(out, "{margin} ╭─[{file}:{line}:{}]", excerpt.column + 1)?;
        writeln!(out, "{line} │ {text}")?;
        writeln!(out, "{margin} · {}{}", " ".repeat(indent), "─".repeat(excerpt.width.min(WIDEST - indent)))?;
        write!(out, "{margin} ╰── {}", self.remedy)
    }
}

impl From<Diagnostic> for ConfigError {
    fn from(diagnostic: Diagnostic) -> Self {
        Self { diagnostics: vec![diagnostic] }
    }
}

impl fmt::Display for ConfigError {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let errors: Vec<_> =
            self.diagnostics.iter().map(|diagnostic| format!("error: {diagnostic}")).collect();
        out.write_str(&errors.join("\n\n"))
    }
}

impl std::error::Error for ConfigError {}

#[cfg(test)]
mod tests {
    use super::without_secrets;

    #[test]
    fn values_that_could_be_secret_are_starred_in_place() {
        for (line, shown) in [
            (r#"evry = "10m""#, r#"evry = "10m""#),
            (r#"jq = "map(.a""#, r#"jq = "map(.a""#),
            (r#"baerer="hunter2""#, r#"baerer="*******""#),
            (r#"form={a="b",c={d='e'}}"#, r#"form={a="*",c={d='*'}}"#),
            ("password = hunter2", "password = *******"),
            (
                r#"basic = { user = "me", pasword = 'a, b = c' }"#,
                r#"basic = { user = "**", pasword = '** * * *' }"#,
            ),
            (r#"url = "https://a.example/k?{{ env.K }}""#, r#"url = "https://a.example/**{{ env.K }}""#),
            ("MIIEvQIBADAN==", "************=="),
        ] {
            assert_eq!(without_secrets(line), shown);
        }
    }
}
