//! One `[forward.NAME]` table, checked and typed.

mod allow;

use std::sync::Arc;
use std::time::Duration;

use http::HeaderName;

pub use allow::Allow;

use super::entry::{Authorization, Aws, Context, Defaults, Dependency, Findings, Reader, RequestSpec};
use super::fault::Fault;
use super::section::Section;
use super::template::{Reference, Template, outside_placeholders};
use super::{Machine, keys, scalar};
use crate::common::credential_name::names_a_credential;
use crate::common::secret::Fingerprint;
use crate::policy::Timing;

pub struct ForwardSpec {
    pub name: Arc<str>,
    /// What is added to each request. The method and the body are the caller's.
    pub request: RequestSpec,
    /// From `[defaults]`, for a caller who sends none of that name.
    pub default_headers: Vec<(HeaderName, Template)>,
    pub allow: Allow,
    pub cache: Option<CacheSettings>,
    pub rewrite_links: bool,
    pub dependencies: Vec<Dependency>,
    /// Whether a template may use `file()`.
    pub reads_files: bool,
    /// Of the table, the variables and the entries that it uses. A cache is good only under the same one.
    pub fingerprint: Fingerprint,
    pub machine: Option<Arc<Machine>>,
}

#[derive(Clone)]
pub struct CacheSettings {
    pub timing: Timing,
    pub idle: Duration,
    pub max_members: usize,
}

impl ForwardSpec {
    /// Mistakes go to the section's report, and the result is then of no use.
    pub fn read(name: &str, section: &Section<'_>, defaults: &Defaults, context: &Context<'_>) -> Self {
        let reader = Reader::new(context, &[], section.has("jwt"));
        let (default_headers, defaults) = defaults.request.split();
        let request = RequestSpec::read(section, &reader, &defaults);
        check_url(section, &request);
        let Findings { mut dependencies, variables, mistakes } = reader.finish();
        for (_, Fault { cause, remedy }) in mistakes {
            section.refuse("", cause, remedy);
        }
        mark_credentials(&request, &mut dependencies);
        let settings: Vec<_> =
            section.fields().iter().map(|field| format!("{}={}", field.name, field.node.to_json())).collect();
        Self {
            name: name.into(),
            request,
            default_headers,
            allow: section.get("allow", Allow::read).unwrap_or_default(),
            cache: section.table("cache").map(|table| CacheSettings::read(&table.allowing(&[keys::CACHE]))),
            rewrite_links: section.get("rewrite_links", scalar::flag).unwrap_or(false),
            dependencies,
            reads_files: settings.iter().any(|setting| setting.contains("file")),
            fingerprint: Fingerprint::of(settings.into_iter().chain(variables)),
            machine: context.machine.cloned(),
        }
    }

    /// Whether a request cannot be made without the whole of its body, which has this length if it says so.
    pub fn needs_whole_body(&self, length: Option<u64>) -> bool {
        let request = &self.request;
        let values = request.headers.iter().map(|(_, value)| value);
        let mut values = values.chain(request.query.iter().map(|(_, value)| value));
        values.any(Template::uses_body)
            || match request.authorization.as_deref() {
                Some(Authorization::Bearer(token)) => token.uses_body(),
                // S3 takes a body that is not signed.
                Some(Authorization::Aws(aws)) => !Aws::is_s3(aws.service.source()),
                // A challenge can come at any time. A larger body takes its chance.
                Some(Authorization::Digest { .. }) => length.is_some_and(|length| length <= request.max_body),
                Some(Authorization::Basic { .. }) | None => false,
            }
    }

    /// The host, as it is written in `url`.
    pub fn host(&self) -> Option<&str> {
        self.request.url.as_ref().map(|url| url.host_source())
    }

    /// Whether `other` sends the same requests in the same way.
    pub fn is_same_as(&self, other: &Self) -> bool {
        self.fingerprint == other.fingerprint
            && self.request == other.request
            && self.default_headers == other.default_headers
    }
}

fn check_url(section: &Section<'_>, request: &RequestSpec) {
    let Some(url) = &request.url else { return };
    if outside_placeholders(url.template().source()).any(|text| text.contains(['?', '#'])) {
        section.refuse("url", "a forward's `url` cannot have a query or a fragment", "move it to `query`");
    } else if url.host_source().contains('@') {
        section.refuse("url", "a forward's `url` cannot have a user or a password", "move them to `basic`");
    }
}

/// A forward exists to add a credential, so a likely name is enough for a parameter or a part of the URL.
fn mark_credentials(request: &RequestSpec, dependencies: &mut [Dependency]) {
    let uses = |template: &Template, name: &str| {
        Template::parse(template.source())
            .is_ok_and(|(_, found)| found.contains(&Reference::Api(name.into())))
    };
    for used in dependencies {
        let mut parameters = request.query.iter();
        used.as_credential |= names_a_credential(&used.name)
            || parameters.any(|(name, value)| names_a_credential(name) && uses(value, &used.name));
    }
}

impl CacheSettings {
    fn read(section: &Section<'_>) -> Self {
        if !section.has("every") {
            section.require("ttl", "\"5m\"");
        }
        section.only_with("ttl", &["stale_for"]);
        Self {
            timing: Timing {
                ttl: section.get("ttl", scalar::positive_duration),
                every: section.get("every", scalar::positive_duration),
                stale_for: section.get("stale_for", scalar::duration).unwrap_or_default(),
                ..Timing::default()
            },
            idle: section.get("idle", scalar::positive_duration).unwrap_or(Duration::from_secs(3600)),
            max_members: section.get("max_members", scalar::count).unwrap_or(1000) as usize,
        }
    }
}
