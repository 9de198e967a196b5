//! How much replies say is left of their quotas: for pacing, the metrics and the log.

use std::collections::HashMap;
use std::time::Duration;

use parking_lot::Mutex;
use url::Url;

use crate::common::secret::Fingerprint;
use crate::common::text;
use crate::policy::{Moment, Quota, QuotaReading, RateLimit};
use crate::upstream::Upstream;

/// The most quotas of one entry that pace it.
const MAX_READINGS: usize = 8;
/// Bounds the labels of the metrics.
const MAX_GAUGES: usize = 256;
const MIN_WARNING_GAP: Duration = Duration::from_hours(1);
const MAX_NAME_LENGTH: usize = 100;

/// What the replies of one refresh have shown, at a host with `pace`.
#[derive(Default)]
pub struct Readings {
    /// The name of the `[host]` table. `None` until there is a reading.
    pub host: Option<String>,
    /// The last of each quota.
    pub quotas: Vec<QuotaReading>,
}

/// The last reading of one account's quota.
#[derive(Clone)]
pub struct QuotaGauge {
    pub host: String,
    pub name: String,
    pub left: f64,
    pub resets_at: Moment,
    /// Until then, the log is not told again that it is spent.
    quiet_until: Moment,
}

#[derive(Default)]
pub struct QuotaGauges(Mutex<HashMap<Fingerprint, QuotaGauge>>);

impl Upstream {
    /// Notes what a reply from `url` has shown of `limits`, each of which comes with its quota's fingerprint.
    pub(super) fn read_meters<'a>(
        &self,
        url: &Url,
        limits: impl Iterator<Item = (&'a RateLimit, &'a Fingerprint)>,
        sent_at: Moment,
    ) -> Readings {
        let mut limits = limits.filter(|(limit, _)| !limit.meters.is_empty()).peekable();
        if limits.peek().is_none() {
            return Readings::default();
        }
        let ((host, settings), seen_at) = (self.hosts.limits(url), self.clock.now());
        let mut quotas = Vec::new();
        for (limit, quota) in limits {
            for meter in &limit.meters {
                let id = Fingerprint::of([&quota.to_string(), &meter.name]);
                let (left, size, window, resets_at) =
                    (meter.left, meter.size, meter.window, seen_at + meter.resets_in);
                let reading =
                    QuotaReading { id, left, size, window, resets_at, sent_at, seen_at, requests: 1 };
                self.gauges.note(&reading, &host, &label(&limit.quota, &meter.name), settings.pace.is_some());
                quotas.push(reading);
            }
        }
        settings.pace.map_or_else(Readings::default, |_| Readings { host: Some(host), quotas })
    }
}

/// A policy's partition key, which follows its name, can identify the account and is left out.
fn label(quota: &Quota, meter: &str) -> String {
    let label = match quota {
        Quota::Named(name) => format!("{} {meter}", name.split(';').next().unwrap_or_default()),
        _ => meter.into(),
    };
    label.chars().filter(|c| !"\"\\".contains(*c)).take(MAX_NAME_LENGTH).collect()
}

impl Readings {
    /// An entry is paced by one host. Of several, that is the first to show a quota.
    pub fn merge(&mut self, other: Self) {
        let Some(host) = other.host else { return };
        if *self.host.get_or_insert_with(|| host.clone()) != host {
            return;
        }
        for reading in other.quotas {
            match self.quotas.iter().position(|known| known.id == reading.id) {
                Some(index) => self.quotas[index].merge(reading),
                None if self.quotas.len() < MAX_READINGS => self.quotas.push(reading),
                None => {}
            }
        }
    }
}

impl QuotaGauges {
    /// Logs a quota that has just been spent, once until its reset and at most once an hour.
    fn note(&self, reading: &QuotaReading, host: &str, name: &str, is_paced: bool) {
        let (mut gauges, now) = (self.0.lock(), reading.seen_at);
        if gauges.len() >= MAX_GAUGES && !gauges.contains_key(&reading.id) {
            gauges.retain(|_, gauge| gauge.resets_at > now);
            if gauges.len() >= MAX_GAUGES {
                return;
            }
        }
        let (left, resets_at) = (reading.left, reading.resets_at);
        let quiet_until = gauges.get(&reading.id).map(|last| last.quiet_until).unwrap_or_default();
        let is_news = left < 1.0 && now >= quiet_until;
        let quiet_until = if is_news { resets_at.max(now + MIN_WARNING_GAP) } else { quiet_until };
        gauges.insert(
            reading.id,
            QuotaGauge { host: host.into(), name: name.into(), left, resets_at, quiet_until },
        );
        drop(gauges);
        if is_news {
            let remedy = match is_paced {
                true => "to keep some for other requests, raise the `reserve` of its `pace`".into(),
                false => format!("to make it last, set `pace = true` in [host.\"{host}\"]"),
            };
            let wait = text::duration(reading.resets_at.since(now));
            tracing::warn!(quota = name, "a quota at {host} is spent until its reset in {wait}; {remedy}");
        }
    }

    /// Those that have not been reset since they were read.
    pub fn current(&self, now: Moment) -> Vec<QuotaGauge> {
        self.0.lock().values().filter(|gauge| gauge.resets_at > now).cloned().collect()
    }
}
