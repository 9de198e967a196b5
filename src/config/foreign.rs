//! Placeholders in another program's syntax, such as `${KEY}`. They are sent as typed, which is rarely meant.

use std::sync::LazyLock;

use regex::Regex;

use super::Machine;
use super::node::{Data, Field, Node};
use super::template::{outside_placeholders, pattern};
use crate::common::credential_name::names_a_credential;

/// The keys whose strings are templates, at any depth below them.
const TEMPLATED: &str =
    "url query headers json form body bearer basic digest aws oauth2 jwt proxy key redis encryption_key";

/// The shell's and Compose's, PowerShell's, Caddy's and Home Assistant's.
static UNMISTAKABLE: LazyLock<Regex> = LazyLock::new(|| {
    let name = r"([A-Za-z_]\w*)";
    pattern(&format!(
        r"\$\{{(?:env[:.])?{name}(?:[:?-][^}}]*)?\}}|\$[Ee]nv:{name}|\{{(?:\$|env[:.]){name}\}}|^!(?:secret|env_var) {name}$"
    ))
});
/// `$NAME` and `%NAME%`, which GraphQL, passwords and percent-encoding can also look like.
static DOUBTFUL: LazyLock<Regex> =
    LazyLock::new(|| pattern(r"(?:^|[^\w$])\$([A-Z][A-Z0-9_]+)\b|%([A-Z][A-Z0-9_]{2,})%"));
static FILE_CONTENTS: LazyLock<Regex> = LazyLock::new(|| pattern(r"\$\((?:cat |< ?)([^()]+)\)"));

/// A warning for each template of a file that has one.
pub fn warnings(top: &[Field], machine: &Machine) -> Vec<String> {
    let mut search = Search { machine, path: Vec::new(), warnings: Vec::new() };
    for field in top {
        match field.name.as_str() {
            "api" | "client" => {
                for table in field.node.fields() {
                    search.path = vec![&field.name, &table.name];
                    search.table(&table.node);
                }
            }
            "defaults" | "store" => {
                search.path = vec![&field.name];
                search.table(&field.node);
            }
            _ => {}
        }
    }
    search.warnings
}

struct Search<'a> {
    machine: &'a Machine,
    path: Vec<&'a str>,
    warnings: Vec<String>,
}

impl<'a> Search<'a> {
    fn table(&mut self, table: &'a Node) {
        for field in table.fields() {
            self.path.push(&field.name);
            match field.name.as_str() {
                "on_change" | "on_error" => self.table(&field.node),
                name if TEMPLATED.split(' ').any(|key| key == name) => self.templates(&field.node),
                _ => {}
            }
            self.path.pop();
        }
    }

    fn templates(&mut self, node: &'a Node) {
        match &node.data {
            Data::Text(source) => {
                if let Some(advice) = advice(source, self.machine) {
                    self.warnings.push(format!("`{}` has {advice}", self.path.join(".").escape_debug()));
                }
            }
            Data::List(items) => items.iter().for_each(|item| self.templates(item)),
            Data::Table(fields) => {
                for field in fields {
                    self.path.push(&field.name);
                    self.templates(&field.node);
                    self.path.pop();
                }
            }
            _ => {}
        }
    }
}

fn advice(source: &str, machine: &Machine) -> Option<String> {
    if !source.contains(['$', '%', '{', '!']) {
        return None;
    }
    if source.contains("${{ env.") {
        return Some("a `$` before {{ env.NAME }}, which is sent too; remove the `$`".into());
    }
    outside_placeholders(source).find_map(|text| {
        if let Some(found) = FILE_CONTENTS.captures(text) {
            return Some(format!(
                "`{}`, which is sent as typed; write {{{{ file('{}') }}}}",
                &found[0], &found[1]
            ));
        }
        let (typed, name) = variable_in(text, machine)?;
        Some(format!("`{typed}`, which is sent as typed; write {{{{ env.{name} }}}}"))
    })
}

/// The placeholder as far as it is safe to show, and the name of its variable.
fn variable_in<'t>(text: &'t str, machine: &Machine) -> Option<(String, &'t str)> {
    if let Some(found) = UNMISTAKABLE.captures(text) {
        let (whole, name) = (found.get(0)?, found.iter().skip(1).flatten().next()?);
        // What follows the name in `${KEY:-default}` may be a secret.
        let close = if whole.as_str().ends_with('}') { "}" } else { "" };
        return Some((format!("{}{close}", &text[whole.start()..name.end()]), name.as_str()));
    }
    DOUBTFUL.captures_iter(text).find_map(|found| {
        let name = found.get(1).or(found.get(2))?.as_str();
        let typed = if found.get(1).is_some() { format!("${name}") } else { format!("%{name}%") };
        let is_meant = names_a_credential(name) || machine.variable(name).is_some();
        let stands_alone = typed == text && !name.contains(|c: char| c.is_ascii_digit());
        (is_meant || stands_alone).then_some((typed, name))
    })
}
