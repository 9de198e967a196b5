//! From files to a [`Config`], with every mistake reported at once.

use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use toml::de::DeTable;

use super::diagnostic::{ConfigError, Diagnostic, Report};
use super::entry::{Context, Defaults, EntrySpec, Reader, check_name};
use super::fault::Fault;
use super::machine::parse_env_file;
use super::node::{Field, Span, fields_of};
use super::section::Section;
use super::settings::{ClientSettings, HostLimits, ServerSettings, StoreSettings, authority};
use super::sources::{self, Sources};
use super::{Config, ForwardSpec, Machine, foreign, graph, keys, scalar, secrecy};
use crate::common::text;

pub const MAX_FILE_BYTES: u64 = 64 << 20;

struct Document {
    report: Report,
    fields: Vec<Field>,
}

/// `sources` gets every file that was tried, also when there are mistakes.
pub fn load(path: &Path, sources: &mut Sources) -> Result<Config, ConfigError> {
    let unreadable = |error| {
        Diagnostic::new(
            format!("cannot read {}: {error}", path.display()),
            "name the config with `-c FILE`, or write one with `freshd init`",
        )
    };
    let absolute = std::path::absolute(path).map_err(unreadable)?;
    sources.note_file(&absolute);
    let main = Document::parse(path.into(), text::read_file(path, MAX_FILE_BYTES).map_err(unreadable)?);
    let path = absolute;
    let top = Section::top(&main.fields, &main.report).allowing(&[keys::TOP]);

    let machine = Arc::new(read_machine(&top, path.parent().unwrap_or(&path), sources));
    let included = read_includes(&top, &machine, &path, sources);
    let context = Context::on(&machine);
    let reader = Reader::new(&context, &[], false);
    let table = |key, known| top.table(key).map(|table| table.allowing(known));
    let mut config = Config {
        server: table("server", &[keys::SERVER])
            .map(|table| ServerSettings::read(&table, &reader))
            .unwrap_or_default(),
        store: table("store", &[keys::STORE])
            .map(|table| StoreSettings::read(&table, &reader))
            .unwrap_or_default(),
        defaults: table("defaults", keys::DEFAULTS)
            .map(|table| Defaults::read(&table, &context))
            .unwrap_or_default()
            .into(),
        hosts: HashMap::new(),
        clients: Vec::new(),
        entries: Vec::new(),
        forwards: Vec::new(),
        missing_files: Vec::new(),
        remarks: Vec::new(),
        entry_mistakes: Vec::new(),
        path,
        sources: sources.clone(),
    };

    let mut places = HashMap::new();
    let documents = || [&main].into_iter().chain(&included);
    for document in documents() {
        read_named_tables(document, &mut config, &context, &mut places);
    }
    for document in documents() {
        read_forwards(document, &mut config, &context);
        config.remarks.extend(foreign::warnings(&document.fields, &machine));
        config.remarks.extend(document.report.take_warnings());
    }
    secrecy::mark_forwarded_credentials(&mut config.entries, &config.forwards);
    secrecy::mark_indirect_sources(&mut config.entries, &context.credential_files.take());
    let all = config.entries.iter().map(|entry| (&*entry.name, &**entry)).collect();
    for (name, mistake) in graph::check(&config.entries, &all).into_iter().chain(harmful_outputs(&config)) {
        if let Some((report, span)) = places.get(&*name) {
            report.add(span, mistake);
        }
    }
    sources.add(context.loaded_files.take());
    config.sources = sources.clone();
    config.missing_files = context.missing_files.take();
    config.entry_mistakes = documents().flat_map(|document| document.report.take_entry_mistakes()).collect();
    let mut diagnostics: Vec<_> = documents().flat_map(|document| document.report.take()).collect();
    if diagnostics.is_empty() {
        return Ok(config);
    }
    diagnostics.append(&mut config.entry_mistakes);
    Err(ConfigError { diagnostics })
}

/// Each `write_to` that would overwrite the config, the state or another entry's file.
fn harmful_outputs(config: &Config) -> Vec<(Arc<str>, Diagnostic)> {
    let (state_dir, mut taken) = (config.state_dir(), HashSet::new());
    let check = |entry: &Arc<EntrySpec>| {
        let path = entry.outputs.as_ref()?.write_to.as_ref()?;
        let victim = if config.sources.has(path) {
            "a file of the config"
        } else if path.parent() == Some(&state_dir)
            && path.file_name().is_some_and(crate::common::state_files::is_reserved)
        {
            "a file of the state folder"
        } else if !taken.insert(path.clone()) {
            "another entry's file"
        } else {
            return None;
        };
        Some((
            entry.name.clone(),
            Diagnostic::new(
                format!("`write_to` in [api.{}] would overwrite {victim}", entry.name),
                "choose another path",
            ),
        ))
    };
    config.entries.iter().filter_map(check).collect()
}

impl Document {
    fn parse(path: PathBuf, text: String) -> Self {
        let report = Report::for_file(path, text);
        let (table, errors) = DeTable::parse_recoverable(report.text());
        let mut last_line = None;
        for error in &errors {
            let span = error.span().unwrap_or_default();
            let line_start =
                report.text().get(..span.start).map(|before| before.rfind('\n').map_or(0, |at| at + 1));
            // One slip confuses the parser for the rest of its line.
            if last_line.replace(line_start) != Some(line_start) {
                let line = report.text()[line_start.unwrap_or(0)..].lines().next().unwrap_or("");
                let message = format!("this is not valid TOML: {}", error.message());
                report.add(&span, Diagnostic::new(message, syntax_remedy(error.message(), line)));
            }
        }
        // After a syntax error the tree is a guess, and mistakes found in it would mislead.
        let fields = if errors.is_empty() { fields_of(table.into_inner()) } else { Vec::new() };
        Self { report, fields }
    }
}

fn syntax_remedy(message: &str, line: &str) -> &'static str {
    if message.contains("duplicate") {
        "remove or rename one of the two"
    } else if line.contains(['“', '”', '‘', '’']) {
        "replace the curly quotes with straight ones"
    } else if line.contains(['\u{a0}', '\u{200b}', '\u{feff}']) {
        "retype the spaces on this line: one of them is an invisible special character"
    } else if message.contains("escape") {
        "use 'single quotes' around text with backslashes"
    } else {
        "write `key = \"value\"` with text in quotes, and tables like [api.NAME]"
    }
}

fn read_machine(top: &Section<'_>, folder: &Path, sources: &mut Sources) -> Machine {
    let mut machine = Machine { folder: folder.into(), ..Machine::default() };
    let files = top.get("env_file", |node| {
        scalar::each(node, |item| {
            let name = scalar::filled_text(item)?;
            sources.note_file(&machine.path(name));
            let text = text::read_file(&machine.path(name), 1 << 20).map_err(|error| {
                Fault::new(format!("cannot read {name}: {error}"), "create it, or correct the path")
            })?;
            parse_env_file(&text).map_err(|line| {
                Fault::new(
                    format!("line {line} of {name} is not NAME=value"),
                    "correct that line, and close its quotes",
                )
            })
        })
    });
    machine.env_file = files.into_iter().flatten().flatten().collect();
    machine
}

fn read_includes(top: &Section<'_>, machine: &Machine, main: &Path, sources: &mut Sources) -> Vec<Document> {
    let mut seen = vec![main.to_owned()];
    let mut documents = Vec::new();
    top.get("include", |node| {
        scalar::each(node, |item| {
            let written = scalar::filled_text(item)?;
            let pattern = if written.starts_with('~') {
                machine.path(written)
            } else {
                sources::escaped(&machine.folder).join(written)
            };
            sources.note_glob(&pattern);
            let paths = sources::matches(&pattern.to_string_lossy())
                .map_err(|error| Fault::new(error.msg, "write it like \"apis.d/*.toml\""))?;
            let unreadable =
                |what: &dyn std::fmt::Display| Fault::new(format!("cannot read {what}"), "correct the path");
            let paths = paths.collect::<Result<Vec<_>, _>>().map_err(|error| unreadable(&error))?;
            if paths.is_empty() && !written.contains(['*', '?', '[']) {
                return Err(unreadable(&format_args!("{written}: there is no such file")));
            }
            for path in paths {
                if !seen.contains(&path) {
                    let name = path.strip_prefix(&machine.folder).unwrap_or(&path);
                    let text = text::read_file(&path, MAX_FILE_BYTES)
                        .map_err(|error| unreadable(&format_args!("{}: {error}", name.display())))?;
                    documents.push(Document::parse(name.into(), text));
                    seen.push(path);
                }
            }
            Ok(())
        })
    });
    for document in &documents {
        let section = Section::top(&document.fields, &document.report).allowing(&[keys::TOP]);
        for key in
            ["include", "env_file", "server", "defaults", "store"].into_iter().filter(|key| section.has(key))
        {
            section.refuse(key, format!("an included file cannot have `{key}`"), "move it to the main file");
        }
    }
    documents
}

fn read_named_tables<'a>(
    document: &'a Document,
    config: &mut Config,
    context: &Context<'_>,
    places: &mut HashMap<&'a str, (&'a Report, Span)>,
) {
    let top = Section::top(&document.fields, &document.report);
    let twice = || Fault::new("it is declared twice", "remove or rename one of the two");
    if let Some(entries) = top.table("api") {
        for field in entries.fields() {
            entries.check_name(field, || {
                let earlier = places.insert(&field.name, (&document.report, field.span.clone()));
                earlier.map_or_else(|| check_name(&field.name), |_| Err(twice()))
            });
            let Some(section) = entries.enter(field) else { continue };
            let spec =
                EntrySpec::read(&field.name, &section.allowing(keys::ENTRY), &config.defaults, context);
            config.entries.push(spec.into());
        }
    }
    if let Some(hosts) = top.table("host") {
        for field in hosts.fields() {
            let Some(section) = hosts.enter(field) else { continue };
            let limits = HostLimits::read(&section.allowing(&[keys::HOST]));
            hosts.check_name(field, || {
                config.hosts.insert(authority(&field.name)?, limits).map_or(Ok(()), |_| Err(twice()))
            });
        }
    }
    if let Some(clients) = top.table("client") {
        for field in clients.fields() {
            let Some(section) = clients.enter(field).map(|section| section.allowing(&[keys::CLIENT])) else {
                continue;
            };
            let Some(client) = ClientSettings::read(&field.name, &section, &Reader::new(context, &[], false))
            else {
                continue;
            };
            if let Some(other) = config.clients.iter().find(|other| other.key == client.key) {
                section.refuse(
                    "key",
                    format!("the key of client `{}` is used again", other.name),
                    "give each client its own key",
                );
            }
            config.clients.push(client);
        }
    }
}

/// The entries of all files must have been read.
fn read_forwards(document: &Document, config: &mut Config, context: &Context<'_>) {
    let Some(forwards) = Section::top(&document.fields, &document.report).table("forward") else { return };
    let entries = config.entries.iter().map(|entry| (&*entry.name, &**entry)).collect();
    for field in forwards.fields() {
        forwards.check_name(field, || {
            if config.forwards.iter().any(|other| *other.name == *field.name) {
                return Err(Fault::new("it is declared twice", "remove or rename one of the two"));
            }
            check_name(&field.name)
        });
        let Some(section) = forwards.enter(field) else { continue };
        let mut spec =
            ForwardSpec::read(&field.name, &section.allowing(keys::FORWARD), &config.defaults, context);
        let table = format!("forward.{}", field.name);
        for mistake in graph::missing_inputs(&table, &spec.dependencies, &entries) {
            document.report.add(&field.span, mistake);
        }
        spec.fingerprint = graph::fingerprint_with_inputs(spec.fingerprint, &spec.dependencies, &entries);
        config.forwards.push(spec.into());
    }
}
