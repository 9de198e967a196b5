//! What is allowed but probably not meant.

use std::collections::BTreeMap;

use super::Config;
use crate::policy::{Mode, Moment};
use crate::text;

impl Config {
    pub(crate) fn warnings(&self, now: Moment) -> Vec<String> {
        let missing = self
            .missing_files
            .iter()
            .map(|path| format!("the file `{path}` does not exist yet; fetches that need it will fail"));
        let failing = self.entry_mistakes.iter().map(|mistake| format!("an entry will fail: {mistake}"));
        let mut warnings: Vec<_> = failing.chain(missing).chain(self.overloaded_hosts(now)).collect();
        warnings.dedup();
        warnings
    }

    fn overloaded_hosts(&self, now: Moment) -> impl Iterator<Item = String> {
        let mut per_second = BTreeMap::<_, f64>::new();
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
            let Some((host, _)) = url.and_then(|url| super::limits_for(&self.hosts, &url)) else { continue };
            let start = entry.timing.cron.as_ref().map_or(now, |cron| cron.next_after(now));
            let gap = entry.timing.ordinary_gap(start, None).max(entry.timing.min_gap());
            *per_second.entry(host).or_default() += 1.0 / gap.as_secs_f64();
        }
        per_second.into_iter().filter_map(|(host, needed)| {
            let rate = self.hosts.get(host)?.rate?;
            let (needed, period) = (needed * rate.period.as_secs_f64(), text::duration(rate.period));
            (needed > f64::from(rate.count) + 1e-6).then(|| {
                format!(
                    "the schedule needs {needed:.1} requests each {period} from {host}, but its `rate` allows {}; \
                     refreshes will be late, so lengthen `every` or raise `rate`",
                    rate.count
                )
            })
        })
    }
}
