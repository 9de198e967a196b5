//! Text to a validated, typed [`Config`], with templates and queries checked. Nothing here uses the network.

mod advice;
mod diagnostic;
mod entry;
mod fault;
mod foreign;
mod forward;
mod graph;
mod keys;
mod load;
mod location;
mod machine;
mod node;
mod redis_url;
mod scalar;
mod schema;
mod secrecy;
mod section;
mod settings;
mod sources;
mod template;

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use serde_json::Value;

pub use diagnostic::{ConfigError, Diagnostic};
pub use entry::{
    Algorithm, Argv, Authorization, Aws, Body, ClientAuth, Connection, CsvOptions, Defaults, Dependency,
    EntrySpec, Expires, Family, ForEach, Format, FormatOptions, Grant, HeaderCase, Hook, JwtSpec, NextPage,
    OAuth2, OnFailure, Pages, Proxy, RequestSpec, Selection, TokenBody,
};
pub use fault::Fault;
pub use forward::{Allow, CacheSettings, ForwardSpec};
pub use graph::check as check_dependencies;
pub use load::load;
pub use location::{find_file, state_dir_of};
pub use machine::Machine;
pub use redis_url::{RedisAddress, RedisServer, RedisUrl, Topology};
pub use scalar::{Rate, nonzero, parse_duration};
pub use schema::file_schema;
#[cfg(test)]
pub use schema::run_time_entry_schema;
pub use secrecy::secret_names;
pub use settings::{
    ClientSettings, HostLimits, Listen, RedisSettings, ServerSettings, ServerTls, StoreSettings,
};
pub use sources::Sources;
pub use template::{JsonTemplate, Outlines, RequestView, Scope, Template, TemplateInput, parse_url, pattern};

/// A checked `apis.toml`, with the files that it includes.
pub struct Config {
    pub(crate) path: PathBuf,
    pub(crate) sources: Sources,
    pub(crate) server: ServerSettings,
    pub(crate) store: StoreSettings,
    pub(crate) defaults: Arc<Defaults>,
    pub(crate) hosts: HashMap<String, HostLimits>,
    pub(crate) clients: Vec<ClientSettings>,
    pub(crate) entries: Vec<Arc<EntrySpec>>,
    pub(crate) forwards: Vec<Arc<ForwardSpec>>,
    /// Those that fail `check` and their own entries, and do not stop the daemon.
    pub(crate) entry_mistakes: Vec<Diagnostic>,
    missing_files: Vec<String>,
    /// Warnings about how the files are written.
    remarks: Vec<String>,
}

impl Config {
    /// Reads and checks a file, without making any request.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, ConfigError> {
        load(path.as_ref(), &mut Sources::default())
    }

    /// Refuses the mistakes that a daemon would start with, too.
    pub(crate) fn strict(self) -> Result<Self, ConfigError> {
        if self.entry_mistakes.is_empty() {
            Ok(self)
        } else {
            Err(ConfigError { diagnostics: self.entry_mistakes })
        }
    }

    pub(crate) fn state_dir(&self) -> PathBuf {
        self.server.state_dir.clone().unwrap_or_else(|| location::usual_state_dir(&self.path))
    }
}

/// An entry declared at run time.
pub struct RunTimeEntry {
    pub spec: Arc<EntrySpec>,
    pub remove_after: Option<Duration>,
}

/// Reads `{NAME: entry}`, confined: no environment, files or programs.
pub fn read_run_time_entries<'a>(
    definitions: impl IntoIterator<Item = (&'a str, &'a Value)>,
    defaults: &Defaults,
) -> Result<Vec<RunTimeEntry>, ConfigError> {
    let (report, context) = (diagnostic::Report::default(), entry::Context::default());
    let field = |(name, json): (&str, _)| node::Field {
        name: name.into(),
        span: 0..0,
        node: node::Node::from_json(json),
    };
    let fields: Vec<_> = definitions.into_iter().map(field).collect();
    let top = section::Section::top(&fields, &report);
    let entries = fields.iter().filter_map(|field| {
        top.check_name(field, || entry::check_name(&field.name));
        let section = top.enter(field)?.allowing(keys::RUN_TIME_ENTRY);
        let spec = EntrySpec::read(&field.name, &section, defaults, &context).into();
        Some(RunTimeEntry { spec, remove_after: section.get("remove_after", scalar::positive_duration) })
    });
    let entries = entries.collect();
    if report.count() == 0 { Ok(entries) } else { Err(ConfigError { diagnostics: report.take() }) }
}

/// The `[host]` table for `url`: the one with its port, else the one without.
pub fn limits_for<'a>(
    hosts: &'a HashMap<String, HostLimits>,
    url: &url::Url,
) -> Option<(&'a str, HostLimits)> {
    let with_port = hosts.get_key_value(&host_of(url));
    with_port.or_else(|| hosts.get_key_value(url.host_str()?)).map(|(name, limits)| (name.as_str(), *limits))
}

/// `NAME:PORT`.
pub fn host_of(url: &url::Url) -> String {
    format!("{}:{}", url.host_str().unwrap_or_default(), url.port_or_known_default().unwrap_or_default())
}
