//! What is allowed but probably not meant.

use std::collections::BTreeMap;

use globset::GlobSet;

use super::template::{Reference, Template};
use super::{Authorization, Body, Config, EntrySpec, secret_names};
use crate::common::credential_name::names_a_credential;
use crate::common::text;
use crate::policy::{Mode, Moment};

impl Config {
    pub(crate) fn warnings(&self, now: Moment) -> Vec<String> {
        let missing = self
            .missing_files
            .iter()
            .map(|path| format!("the file `{path}` does not exist yet; fetches that need it will fail"));
        let failing = self.entry_mistakes.iter().map(|mistake| format!("an entry will fail: {mistake}"));
        let mut warnings: Vec<_> = failing.chain(missing).chain(self.remarks.iter().cloned()).collect();
        warnings.extend(self.idle_renewals());
        warnings.extend(self.idle_rights());
        warnings.extend(self.rewritten_objects());
        warnings.extend(self.overloaded_hosts(now));
        warnings.dedup();
        warnings
    }

    fn idle_rights(&self) -> impl Iterator<Item = String> {
        let is_idle =
            |globs: &GlobSet| !globs.is_empty() && !self.forwards.iter().any(|it| globs.is_match(&*it.name));
        let idle = self.clients.iter().filter(move |client| is_idle(&client.forward));
        idle.map(|client| {
            format!("`forward` in [client.{}] matches no [forward.NAME]; check its spelling", client.name)
        })
    }

    fn rewritten_objects(&self) -> impl Iterator<Item = String> {
        let rewriting = self.forwards.iter().filter(|forward| forward.rewrite_links);
        let to_aws =
            rewriting.filter(|it| matches!(it.request.authorization.as_deref(), Some(Authorization::Aws(_))));
        to_aws.map(|forward| {
            format!(
                "`rewrite_links` in [forward.{}] can change stored JSON and hides its length from HEAD, which breaks \
                 downloads by AWS's SDKs; remove it",
                forward.name
            )
        })
    }

    /// `renew_if` renews only secret entries, and use in a parameter does not make one secret.
    fn idle_renewals(&self) -> Vec<String> {
        let entries = || self.entries.iter().map(|entry| &**entry);
        let renewing: Vec<_> = entries().filter(|entry| entry.processing.renew_if.is_some()).collect();
        if renewing.is_empty() {
            return Vec::new();
        }
        let secrets = secret_names(entries());
        let warning = |entry: &EntrySpec| {
            let used = || entry.dependencies.iter().map(|used| &*used.name);
            let renews_nothing = !used().any(|name| secrets.contains(name));
            let passed_over: Vec<_> = used()
                .filter(|&name| {
                    !secrets.contains(name) && (renews_nothing || is_sent_as_session(entry, name))
                })
                .map(|name| format!("[api.{name}]"))
                .collect();
            let names = Some(passed_over.join(" or ")).filter(|names| !names.is_empty())?;
            Some(format!(
                "`renew_if` in [api.{}] renews only secret entries, so it never renews {names}; \
                 set `secret = true` in the entry that holds the session",
                entry.name
            ))
        };
        renewing.into_iter().filter_map(warning).collect()
    }

    fn overloaded_hosts(&self, now: Moment) -> impl Iterator<Item = String> {
        let (mut per_second, mut uncounted) = (BTreeMap::<_, f64>::new(), Vec::new());
        let polled = self
            .entries
            .iter()
            .filter(|entry| entry.timing.mode == Mode::Background && entry.family.is_none());
        for entry in polled.filter(|_| !self.hosts.is_empty()) {
            let scope = super::Scope::new(entry.machine.clone(), now);
            let url = entry
                .request
                .url
                .as_ref()
                .and_then(|url| url.fixed_origin().or_else(|| url.render(&scope).ok()));
            let Some((host, limits)) = url.and_then(|url| super::limits_for(&self.hosts, &url)) else {
                continue;
            };
            let start = entry.timing.cron.as_ref().map_or(now, |cron| cron.next_after(now));
            let gap = entry.timing.ordinary_gap(start, None).max(entry.timing.min_gap());
            let requests = entry.for_each.as_ref().map_or(Some(1), |for_each| for_each.fixed_count());
            *per_second.entry(host).or_default() += requests.unwrap_or(1) as f64 / gap.as_secs_f64();
            if let Some(rate) = limits.rate.filter(|_| requests.is_none()) {
                uncounted.push(format!(
                    "`check` cannot count the items of [api.{}]; the `rate` of {host} allows {:.0} requests in \
                     the {} between its refreshes, and with more they will be late",
                    entry.name,
                    gap.div_duration_f64(rate.interval()).floor(),
                    text::duration(gap)
                ));
            }
        }
        let overloaded = per_second.into_iter().filter_map(|(host, needed)| {
            let rate = self.hosts.get(host)?.rate?;
            let (needed, period) = (needed * rate.period.as_secs_f64(), text::duration(rate.period));
            (needed > f64::from(rate.count) + 1e-6).then(|| {
                format!(
                    "the schedule needs {needed:.1} requests each {period} from {host}, but its `rate` allows {}; \
                     refreshes will be late, so lengthen `every` or raise `rate`",
                    rate.count
                )
            })
        });
        overloaded.chain(uncounted)
    }
}

/// Whether `entry` puts the value of `used` into a parameter that is named like a credential.
fn is_sent_as_session(entry: &EntrySpec, used: &str) -> bool {
    let form = match entry.request.body.as_deref() {
        Some(Body::Form(form)) => form.as_slice(),
        _ => &[],
    };
    let uses_it = |template: &Template| {
        Template::parse(template.source())
            .is_ok_and(|(_, found)| found.contains(&Reference::Api(used.into())))
    };
    let mut parameters = entry.request.query.iter().chain(form);
    parameters.any(|(name, value)| (names_a_credential(name) || name.ends_with("sid")) && uses_it(value))
}
