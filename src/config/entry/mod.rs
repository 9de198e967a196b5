//! One `[api.NAME]` table, checked and typed.

mod authorization;
mod computed;
mod for_each;
mod format;
mod header_case;
mod outputs;
mod pages;
mod processing;
mod queries;
mod query_cache;
mod reader;
mod request;
mod shared;
mod timing;
mod tokens;

use std::sync::Arc;
use std::time::Duration;

pub use authorization::{Authorization, Aws};
pub use computed::Computed;
pub use for_each::{ForEach, OnFailure};
pub use format::{CsvOptions, Format, FormatOptions};
pub use header_case::HeaderCase;
pub use outputs::{Hook, Outputs};
pub use pages::{NextPage, Pages};
pub use processing::{Argv, Expires, Processing, Selection};
use reader::Offer;
pub use reader::{Context, Findings, Reader};
pub use request::{Body, Connection, Proxy, RequestDefaults, RequestSpec, certificates, private_key};
use shared::Shared;
pub use timing::TimeKeys;
pub use tokens::{Algorithm, ClientAuth, Grant, JwtSpec, OAuth2, TokenBody};

use super::fault::Fault;
use super::keys::{self, Key};
use super::section::Section;
use super::template::Reference;
use super::{Machine, scalar};
use crate::common::content::Content;
use crate::common::secret::Fingerprint;
use crate::policy::Timing;

pub const MAX_NAME_LENGTH: usize = 128;

#[derive(PartialEq)]
pub struct EntrySpec {
    pub name: Arc<str>,
    pub request: RequestSpec,
    /// As the user set it, or true if the file shows that it feeds a credential by way of something else.
    pub secret: Option<bool>,
    /// Of the request and the processors: a saved value is good only under the same one.
    pub fingerprint: Fingerprint,
    options: Arc<EntryOptions>,
}

/// What the entries of a large config tend to have in common. They share equal ones.
#[derive(PartialEq)]
pub struct EntryOptions {
    pub for_each: Option<Box<ForEach>>,
    /// With this, nothing is sent, and `request` only holds the limits.
    pub computed: Option<Box<Computed>>,
    /// Whether a template uses `previous`, which must then be parsed for each fetch.
    pub uses_previous: bool,
    pub processing: Arc<Processing>,
    pub timing: Arc<Timing>,
    pub initial: Option<Box<Content>>,
    pub family: Option<Box<Family>>,
    pub tags: Box<[String]>,
    pub outputs: Option<Box<Outputs>>,
    pub dependencies: Box<[Dependency]>,
    /// Why every fetch of it fails, if it has a mistake that does not stop the daemon.
    pub mistake: Option<Box<str>>,
    /// `None` for an entry declared at run time.
    pub machine: Option<Arc<Machine>>,
}

#[derive(Clone, PartialEq)]
pub struct Dependency {
    pub name: Arc<str>,
    /// Used in a credential, which makes it secret by default.
    pub as_credential: bool,
    /// That credential is a key or a password, so the entries that this one uses are secret by default too.
    pub as_key: bool,
    /// Gives the items of `for_each`.
    pub as_items: bool,
    /// Used elsewhere than for those.
    pub in_request: bool,
}

#[derive(PartialEq)]
pub struct Family {
    pub args: Vec<String>,
    pub idle: Duration,
    pub max_members: usize,
}

/// `[defaults]`, and the parts that the entries under it can share, be they from the file or declared at run time.
#[derive(Default)]
pub struct Defaults {
    time: TimeKeys,
    pub(super) request: RequestDefaults,
    processings: Shared<Processing>,
    timings: Shared<Timing>,
    options: Shared<EntryOptions>,
}

impl Defaults {
    pub fn read(section: &Section<'_>, context: &Context<'_>) -> Self {
        Self {
            time: TimeKeys::read(section),
            request: RequestDefaults::read(section, &Reader::new(context, &[], false)),
            ..Self::default()
        }
    }
}

impl std::ops::Deref for EntrySpec {
    type Target = EntryOptions;

    fn deref(&self) -> &EntryOptions {
        &self.options
    }
}

impl EntrySpec {
    /// Mistakes go to the section's report, and the result is then of no use.
    pub fn read(name: &str, section: &Section<'_>, defaults: &Defaults, context: &Context<'_>) -> Self {
        let args = section.get("args", argument_names).unwrap_or_default();
        section.only_with("args", &["idle", "max_members"]);
        let reader = Reader::new(context, &args, section.has("jwt"));
        let for_each = ForEach::read(section, &reader).map(Box::new);
        let offer = Offer {
            item: section.has("for_each"),
            page: section.has("pages"),
            first_page: Pages::has_first_page(section),
            previous: true,
        };
        let computed = reader.offering(offer, || Computed::read(section, &reader)).map(Box::new);
        let request = reader.offering(offer, || RequestSpec::read(section, &reader, &defaults.request));
        let processing = reader.offering(offer, || Processing::read(section, &reader));
        if let Some(for_each) = &for_each {
            for_each.guard_credentials(section, &request, &reader);
        }
        let uses_previous = reader.has_met(|met| *met == Reference::Previous);
        let Findings { mut dependencies, mut variables, mut mistakes } = reader.finish();
        if for_each.is_some() && for_each::item_is_a_credential(section) {
            dependencies.iter_mut().for_each(|used| used.as_credential |= used.as_items);
        }
        // What a hook uses does not shape the value.
        let hook_reader = Reader::new(context, &[], false);
        let outputs = Outputs::read(section, &hook_reader).map(Box::new);
        mistakes.extend(hook_reader.finish().mistakes);
        // What such an entry saved before its mistake was detected may be wrong.
        variables.extend((!mistakes.is_empty()).then(|| "mistaken".into()));

        let (mut timing, initial) = TimeKeys::read(section).over(section, &defaults.time);
        if computed.is_some() {
            // There is no upstream to spare.
            timing.min_gap.get_or_insert_default();
        }
        mistakes.extend(timing::cron_mistake(section, &timing));
        let mistake = mistakes.first().map(|(_, fault)| fault.to_string().into());
        mistakes.into_iter().for_each(|(span, fault)| section.fail_entry(&span, fault));

        let secret = section.get("secret", scalar::flag);
        let options = EntryOptions {
            for_each,
            computed,
            uses_previous,
            processing: defaults.processings.share(processing),
            timing: defaults.timings.share(timing),
            initial: initial.map(|json| Content::json(&json).into()),
            tags: section.get("tags", scalar::texts).unwrap_or_default().into(),
            outputs,
            family: (!args.is_empty()).then(|| {
                Box::new(Family {
                    args,
                    idle: section.get("idle", scalar::positive_duration).unwrap_or(Duration::from_secs(3600)),
                    max_members: section.get("max_members", scalar::count).unwrap_or(1000) as usize,
                })
            }),
            mistake,
            dependencies: dependencies.into(),
            machine: context.machine.cloned(),
        };
        Self {
            name: name.into(),
            fingerprint: fingerprint(section, &request, variables),
            request,
            secret,
            options: defaults.options.share(options),
        }
    }

    /// The lifetime of a value whose reply gives none.
    pub fn fallback_lifetime(&self) -> Option<Duration> {
        self.timing.ttl.or(self.request.oauth2.as_ref().map(|_| Duration::from_secs(3600)))
    }

    /// The entries whose values its own may repeat. It is secret by default if one of them is.
    pub fn repeated_inputs(&self) -> impl Iterator<Item = &Arc<str>> {
        let repeats = |used: &&Dependency| {
            self.computed.is_some()
                || (used.as_items && self.processing.jq.as_ref().is_some_and(|jq| jq.mentions("$item")))
        };
        self.dependencies.iter().filter(repeats).map(|used| &used.name)
    }

    /// Whether its own keys show that it is a credential.
    pub fn looks_secret(&self) -> bool {
        self.request.oauth2.is_some()
            || self.request.jwt.is_some()
            || self.computed.as_ref().is_some_and(|computed| computed.reads_machine)
            || self.processing.programs().any(|program| program.mentions("$cookies"))
            || self.processing.expires.as_deref().is_some_and(Expires::is_in_body)
    }
}

pub fn check_name(name: &str) -> Result<(), Fault> {
    let fits = name.chars().all(|c| c.is_ascii_alphanumeric() || "_-".contains(c));
    if fits && (1..=MAX_NAME_LENGTH).contains(&name.len()) {
        return Ok(());
    }
    Err(Fault::new(
        "it is not a valid name",
        format!("use 1 to {MAX_NAME_LENGTH} letters, digits, `_` and `-`"),
    ))
}

fn argument_names(node: &super::node::Node) -> Result<Vec<String>, Fault> {
    let names = scalar::texts(node)?;
    let repeats = |(index, name)| names[..index].contains(name);
    if !(1..=16).contains(&names.len()) || names.iter().enumerate().any(repeats) {
        return Err(Fault::new("it needs 1 to 16 different names", "write it like [\"city\"]"));
    }
    names.iter().try_for_each(|name| check_name(name))?;
    Ok(names)
}

/// Saved values depend on this staying the same from release to release.
fn fingerprint(section: &Section<'_>, request: &RequestSpec, mut variables: Vec<String>) -> Fingerprint {
    let shapes_value = |name: &str| {
        let is_named = |key: &Key| key.name == name;
        name != "tls" && keys::REQUEST.iter().chain(keys::PROCESSING).any(is_named)
    };
    let settings = section.fields().iter().filter(|field| shapes_value(&field.name));
    let mut parts: Vec<_> = settings
        .map(|field| {
            let mut json = field.node.to_json();
            // Only `jsonpath` passes the order of its keys on to the value.
            if field.name != "jsonpath" {
                json.sort_all_objects();
            }
            format!("{}={json}", field.name)
        })
        .collect();
    // Its test decides which reply is the value. The rest of `repeat` is timing.
    parts.extend(section.field("repeat").map(|repeat| format!("until={}", repeat.node.to_json()["until"])));
    parts.extend(request.headers.iter().map(|(name, value)| format!("{name}: {}", value.source())));
    let identity = request.connection.as_ref().and_then(|connection| connection.identity.as_ref());
    parts
        .extend(identity.and(section.field("tls")).map(|tls| format!("cert={}", tls.node.to_json()["cert"])));
    parts.append(&mut variables);
    parts.sort();
    parts.dedup();
    Fingerprint::of(parts)
}
