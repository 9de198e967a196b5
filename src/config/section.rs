//! Reads the keys of one table, reporting each mistake and carrying on.

use super::diagnostic::{Diagnostic, Report};
use super::fault::{Fault, Parsed};
use super::keys::{self, Key};
use super::node::{Data, Field, Node, Span};
use crate::common::text::nearest;

pub struct Section<'a> {
    /// Such as `api.rates.oauth2`; empty for the top level.
    path: String,
    span: Span,
    fields: &'a [Field],
    report: &'a Report,
}

impl<'a> Section<'a> {
    pub fn top(fields: &'a [Field], report: &'a Report) -> Self {
        Self { path: String::new(), span: 0..0, fields, report }
    }

    /// Reports every key that is not in `known`.
    pub fn allowing(self, known: &[&[Key]]) -> Self {
        let names = || known.iter().copied().flatten().map(|key| key.name);
        for field in self.fields.iter().filter(|field| !names().any(|name| name == field.name)) {
            let remedy = match (keys::home_of(&field.name), nearest(&field.name, names())) {
                _ if self.path.starts_with("forward.")
                    && keys::CACHE.iter().any(|key| key.name == field.name) =>
                {
                    format!("it belongs in the forward's `cache`, like cache = {{ {} = ... }}", field.name)
                }
                (Some(home), _) => format!("it belongs in {home}"),
                _ if self.path.starts_with("host.") && matches!(field.node.data, Data::Table(_)) => {
                    "put a name with dots in quotes, like [host.\"api.example.com\"]".into()
                }
                (None, Some(name)) => format!("did you mean `{name}`?"),
                (None, None) => {
                    format!("remove it; the keys here are {}", names().collect::<Vec<_>>().join(", "))
                }
            };
            let message = format!("unknown key `{}` {}", field.name.escape_debug(), self.place());
            self.report.add(&field.span, Diagnostic::new(message, remedy).about(self.path_to(&field.name)));
        }
        self
    }

    pub fn fields(&self) -> &'a [Field] {
        self.fields
    }

    pub fn field(&self, key: &str) -> Option<&'a Field> {
        self.fields.iter().find(|field| field.name == key)
    }

    pub fn has(&self, key: &str) -> bool {
        self.field(key).is_some()
    }

    /// `None` when the key is absent, or wrong and reported.
    pub fn get<T>(&self, key: &str, parse: impl FnOnce(&'a Node) -> Parsed<T>) -> Option<T> {
        self.read(self.field(key)?, parse)
    }

    pub fn read<T>(&self, field: &'a Field, parse: impl FnOnce(&'a Node) -> Parsed<T>) -> Option<T> {
        let report = |fault: Fault| {
            let message = format!("wrong `{}` {}: {}", field.name.escape_debug(), self.place(), fault.cause);
            self.report.add(
                &field.node.span,
                Diagnostic::new(message, fault.remedy).about(self.path_to(&field.name)),
            );
        };
        parse(&field.node).map_err(report).ok()
    }

    /// Reports a fault in the name of `field` rather than in its value.
    pub fn check_name(&self, field: &Field, check: impl FnOnce() -> Parsed<()>) {
        if let Err(fault) = check() {
            let path = self.path_to(&field.name);
            let message = format!("wrong name [{path}]: {}", fault.cause);
            self.report.add(&field.span, Diagnostic::new(message, fault.remedy).about(path));
        }
    }

    /// Reports `key` if it is missing.
    pub fn require(&self, key: &str, example: &str) {
        let misspelt = |field: &Field| strsim::damerau_levenshtein(&field.name.to_lowercase(), key) <= 1;
        if !self.fields.iter().any(misspelt) {
            self.refuse(key, format!("`{key}` is missing"), format!("add {key} = {example}"));
        }
    }

    /// The table under `key`.
    pub fn table(&self, key: &str) -> Option<Self> {
        self.enter(self.field(key)?)
    }

    pub fn enter(&self, field: &'a Field) -> Option<Self> {
        let path = self.path_to(&field.name);
        let fields = self.read(field, |node| match &node.data {
            Data::Table(fields) => Ok(fields),
            _ => Err(Fault::expected("a table", node, &format!("[{path}] or {} = {{ ... }}", field.name))),
        })?;
        Some(Self { path, span: field.span.clone(), fields, report: self.report })
    }

    /// Reports a mistake that involves more than one value: at `key`, or else at the table.
    pub fn refuse(&self, key: &str, cause: impl AsRef<str>, remedy: impl Into<String>) {
        let message = format!("{} {}", cause.as_ref(), self.place());
        self.report.add(&self.span_of(key), Diagnostic::new(message, remedy).about(self.path_to(key)));
    }

    /// Where `key` is, or else the table.
    pub fn span_of(&self, key: &str) -> Span {
        self.field(key).map_or(&self.span, |field| &field.span).clone()
    }

    /// Reports a mistake that fails this entry alone.
    pub fn fail_entry(&self, span: &Span, fault: Fault) {
        let message = format!("{} {}", fault.cause, self.place());
        self.report.add_entry_mistake(span, Diagnostic::new(message, fault.remedy).about(&self.path));
    }

    /// Reports what is allowed, but may not do what was meant.
    pub fn warn(&self, warning: String) {
        self.report.add_warning(self.place(), warning);
    }

    pub fn at_most_one_of(&self, keys: &[&str]) {
        if let [first, second, ..] = keys.iter().filter(|key| self.has(key)).collect::<Vec<_>>()[..] {
            self.refuse(second, format!("both `{first}` and `{second}` are set"), "keep one of them");
        }
    }

    /// Reports each of `keys` that is set although `needed` is not.
    pub fn only_with(&self, needed: &str, keys: &[&str]) {
        for key in keys.iter().filter(|key| self.has(key) && !self.has(needed)) {
            let remedy = format!("add `{needed}`, or remove `{key}`");
            self.refuse(key, format!("`{key}` does nothing without `{needed}`"), remedy);
        }
    }

    fn place(&self) -> String {
        if self.path.is_empty() { "at the top level".into() } else { format!("in [{}]", self.path) }
    }

    fn path_to(&self, key: &str) -> String {
        let bare = key.chars().all(|c| c.is_ascii_alphanumeric() || "_-".contains(c));
        let key = if bare { key.into() } else { format!("{key:?}") };
        if self.path.is_empty() { key } else { format!("{}.{key}", self.path) }
    }
}
