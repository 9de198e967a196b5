//! `/metrics`, read off the engine at each scrape.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use axum::Extension;
use axum::response::IntoResponse;
use http::header::CONTENT_TYPE;
use prometheus_client::encoding::{EncodeMetric, MetricEncoder, prometheus_text};
use prometheus_client::metrics::MetricType;
use prometheus_client::metrics::counter::{ConstCounter, Counter};
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::metrics::histogram::Histogram;
use prometheus_client::registry::Registry;

use super::State;
use crate::common::budget::{Share, Usage};
use crate::common::failure::{FailureKind, wire_name};
use crate::common::offload::blocking;
use crate::engine::{Engine, Status, Time};
use crate::forward::Forward;
use crate::server::connections::Activity;
use crate::server::slow_callers::Holding;
use crate::upstream::QuotaGauge;

/// Bounds the number of series. Members and plain values have none, since callers choose their names.
const MAX_LABELLED_ENTRIES: usize = 1000;

type Labels = Vec<(&'static str, String)>;

/// Get metrics for Prometheus
#[cfg_attr(test, utoipa::path(get, path = "/metrics", tag = "daemon", responses((status = 200, description = "The text format", body = String))))]
pub async fn metrics(app: State, Extension(activity): Extension<Arc<Activity>>) -> impl IntoResponse {
    activity.hold(Some(Holding::Counted));
    let text = blocking(move || {
        let (mut registry, mut text) = (Registry::with_prefix("freshd"), String::new());
        register_totals(&mut registry, &app.engine);
        register_working_memory(&mut registry, app.engine.budget().usage());
        register_entries(&mut registry, &app.engine.notable_statuses(MAX_LABELLED_ENTRIES));
        register_quotas(&mut registry, &app.engine);
        register_forwards(&mut registry, &app.forwards.all());
        prometheus_text::encode(&mut text, &registry).ok();
        // It is counted but never refused, since it is needed most when memory is short.
        let mut permit = app.engine.budget().permit(Share::Callers);
        permit.count(text.len());
        permit.attach(text.into())
    });
    ([(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text.await)
}

fn counters(
    label: &'static str,
    counts: impl IntoIterator<Item = (impl Into<String>, u64)>,
) -> Family<Labels, Counter> {
    let family = Family::<Labels, Counter>::default();
    for (name, count) in counts {
        family.get_or_create(&vec![(label, name.into())]).inc_by(count);
    }
    family
}

fn gauges(samples: impl IntoIterator<Item = (Labels, f64)>) -> Family<Labels, Gauge<f64, AtomicU64>> {
    let family = Family::<Labels, Gauge<f64, AtomicU64>>::default();
    for (labels, value) in samples {
        family.get_or_create(&labels).set(value);
    }
    family
}

fn register_totals(registry: &mut Registry, engine: &Engine) {
    let (stats, (keys, bytes), states) = (&engine.stats, engine.size(), engine.state_counts());
    let failures = stats.failures_by_kind.lock().clone();
    let failures = FailureKind::ALL.map(|kind| (wire_name(&kind), failures.get(&kind).copied().unwrap_or(0)));
    let states = [
        ("pending", states.pending),
        ("fresh", states.fresh),
        ("stale", states.stale),
        ("expired", states.expired),
        ("needs_login", states.needs_login),
    ];

    registry.register(
        "reads",
        "Reads of values",
        counters("result", [("hit", stats.hits.total()), ("miss", stats.misses.total())]),
    );
    registry.register("fetches", "Refreshes that have ended", ConstCounter::new(stats.fetches.total()));
    registry.register("fetch_failures", "Refreshes that failed", counters("kind", failures));
    registry.register("fetch_duration_seconds", "How long refreshes take", stats.fetch_seconds.clone());
    registry.register(
        "refresh_lateness_seconds",
        "How long after its deadline a refresh starts",
        stats.lateness.clone(),
    );
    registry.register("evictions", "Values dropped at a limit", ConstCounter::new(stats.evictions.total()));
    registry.register("keys", "Keys held", ConstGauge::new(keys as u64));
    registry.register("value_bytes", "Size of the keys and values held", ConstGauge::new(bytes));
    registry.register(
        "entries",
        "Entries and members in each state",
        gauges(states.map(|(state, count)| (vec![("state", state.into())], count as f64))),
    );
    registry.register(
        "storage_ok",
        "Whether state can be saved",
        ConstGauge::new(u64::from(engine.storage_trouble().is_none())),
    );
    if let Some((_, trouble)) = engine.link() {
        registry.register(
            "fleet_link_up",
            "Whether Redis is in reach",
            ConstGauge::new(u64::from(trouble.is_none())),
        );
    }
}

fn register_working_memory(registry: &mut Registry, usage: Usage) {
    for (name, help, value) in [
        ("working_memory_bytes", "How much of max_working_memory is in use", usage.bytes),
        ("working_memory_limit_bytes", "The setting max_working_memory", usage.limit),
        ("working_memory_waiting", "Refreshes and other jobs that wait for memory", usage.waiting),
    ] {
        registry.register(name, help, ConstGauge::new(value as u64));
    }
    let refusals = ConstCounter::new(usage.refusals);
    registry.register("working_memory_refusals", "Callers refused for lack of memory", refusals);
}

fn register_entries(registry: &mut Registry, statuses: &[Status]) {
    let entry = |status: &Status| ("entry", status.key.clone());
    let times = |time: fn(&Status) -> Option<Time>| {
        gauges(statuses.iter().filter_map(|status| {
            let millis = time(status)?.0.micros() / 1000;
            Some((vec![entry(status), ("secret", status.secret.to_string())], millis as f64 / 1e3))
        }))
    };
    let states =
        statuses.iter().map(|status| (vec![entry(status), ("state", wire_name(&status.state))], 1.0));
    let failures = statuses.iter().map(|status| (vec![entry(status)], status.failures.into()));
    registry.register("entry_state", "1 for the state that an entry is in", gauges(states));
    registry.register(
        "entry_fetched_timestamp_seconds",
        "When an entry last succeeded",
        times(|status| status.fetched_at),
    );
    registry.register(
        "entry_expires_timestamp_seconds",
        "When an entry's value expires",
        times(|status| status.expires_at),
    );
    registry.register("entry_consecutive_failures", "An entry's failures in a row", gauges(failures));
    let paused =
        statuses.iter().map(|status| (vec![entry(status)], f64::from(status.paused_until.is_some())));
    registry.register("entry_paused", "1 while an upstream's pause covers an entry", gauges(paused));
}

fn register_quotas(registry: &mut Registry, engine: &Engine) {
    let mut quotas = engine.upstream().gauges.current(engine.clock.now());
    // Accounts at one host share their labels. The last sample wins, so that is the account with the least left.
    quotas.sort_by(|a, b| b.left.total_cmp(&a.left));
    let labels = |quota: &QuotaGauge| vec![("host", quota.host.clone()), ("quota", quota.name.clone())];
    let left = quotas.iter().map(|quota| (labels(quota), quota.left));
    let resets =
        quotas.iter().map(|quota| (labels(quota), engine.clock.to_wall(quota.resets_at).seconds().round()));
    registry.register("quota_remaining", "What is left of an upstream's quota", gauges(left));
    registry.register("quota_reset_timestamp_seconds", "When an upstream's quota is reset", gauges(resets));
}

fn register_forwards(registry: &mut Registry, forwards: &[Arc<Forward>]) {
    if forwards.is_empty() {
        return;
    }
    let label = |forward: &Forward| vec![("forward", forward.spec.name.to_string())];
    let totals = |total: fn(&Forward) -> u64| {
        counters("forward", forwards.iter().map(|it| (&*it.spec.name, total(it))))
    };
    for (name, help, family) in [
        ("forward_requests", "Requests to a forward", totals(|it| it.stats.requests.total())),
        ("forward_errors", "Those that got a 5xx or no whole reply", totals(|it| it.stats.errors.total())),
        ("forward_refusals", "Those that freshd turned down", totals(|it| it.stats.refusals.total())),
        ("forward_hits", "Those answered from the cache", totals(|it| it.stats.hits.total())),
        ("forward_misses", "Those that the cache had no reply for", totals(|it| it.stats.misses.total())),
    ] {
        registry.register(name, help, family);
    }
    let sizes = forwards.iter().map(|forward| (label(forward), forward.status(false).cached_bytes as f64));
    registry.register("forward_cached_bytes", "Size of a forward's cached replies", gauges(sizes));
    let durations = Durations(forwards.iter().map(|it| (label(it), it.stats.seconds.clone())).collect());
    registry.register("forward_duration_seconds", "How long the head of an uncached reply takes", durations);
}

/// A family of histograms that exist already, which [`Family`] cannot hold.
#[derive(Debug)]
struct Durations(Vec<(Labels, Histogram)>);

impl EncodeMetric for Durations {
    fn encode(&self, mut encoder: MetricEncoder<'_>) -> std::fmt::Result {
        self.0.iter().try_for_each(|(labels, histogram)| histogram.encode(encoder.encode_family(labels)?))
    }

    fn metric_type(&self) -> MetricType {
        MetricType::Histogram
    }
}
