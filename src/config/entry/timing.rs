//! The Time keys, of an entry or of `[defaults]`.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use serde_json::Value;

use crate::common::text::nearest;
use crate::config::node::{Node, Span};
use crate::config::scalar;
use crate::config::section::{Fault, Parsed, Section};
use crate::policy::{Cron, Jitter, Mode, Timing, Window, Zone};

const CRON_REMEDY: &str =
    "write minute, hour, day, month and weekday, like \"30 6 * * MON-FRI\"; seconds may come first";

static MACHINE_ZONE: LazyLock<Zone> = LazyLock::new(|| {
    let names = [std::env::var("TZ").ok(), iana_time_zone::get_timezone().ok()];
    names.iter().flatten().find_map(|name| Zone::named(name.trim_start_matches(':'))).unwrap_or(Zone::UTC)
});

#[derive(Clone, Default)]
pub struct TimeKeys {
    ttl: Option<Duration>,
    stale_for: Option<Duration>,
    every: Option<Duration>,
    jitter: Option<Jitter>,
    cron: Option<Cron>,
    zone: Option<Zone>,
    window: Option<Window>,
    min_gap: Option<Duration>,
    mode: Option<Mode>,
    initial: Option<Value>,
}

impl TimeKeys {
    pub fn read(section: &Section<'_>) -> Self {
        let modes = [("background", Mode::Background), ("on_read", Mode::OnRead), ("manual", Mode::Manual)];
        Self {
            ttl: section.get("ttl", scalar::positive_duration),
            stale_for: section.get("stale_for", scalar::duration),
            every: section.get("every", scalar::positive_duration),
            jitter: section.get("jitter", jitter),
            cron: section.get("cron", cron),
            zone: section.get("timezone", zone),
            window: section.get("refresh_window", window),
            min_gap: section.get("min_gap", scalar::duration),
            mode: section.get("mode", |node| scalar::choice(node, &modes)),
            initial: section.get("initial", |node| Ok(node.to_json())),
        }
    }

    /// These keys, with `defaults` where they are silent; and the `initial` value.
    pub fn over(self, section: &Section<'_>, defaults: Option<&Self>) -> (Timing, Option<Value>) {
        let defaults = defaults.cloned().unwrap_or_default();
        if defaults.cron.is_none() {
            section.only_with("cron", &["timezone"]);
        }
        let zone = self.zone.or(defaults.zone);
        let cron = self.cron.or(defaults.cron).map(|mut cron| {
            cron.zone = zone.unwrap_or_else(|| MACHINE_ZONE.clone());
            Arc::new(cron)
        });
        let timing = Timing {
            ttl: self.ttl.or(defaults.ttl),
            stale_for: self.stale_for.or(defaults.stale_for).unwrap_or_default(),
            every: self.every.or(defaults.every),
            jitter: self.jitter.or(defaults.jitter),
            cron,
            window: self.window.or(defaults.window),
            min_gap: self.min_gap.or(defaults.min_gap),
            mode: self.mode.or(defaults.mode).unwrap_or_default(),
        };
        (timing, self.initial.or(defaults.initial))
    }
}

fn jitter(node: &Node) -> Parsed<Jitter> {
    if scalar::text(node).is_ok_and(|text| text.contains('%')) {
        return scalar::share(node).map(Jitter::Share);
    }
    scalar::duration(node).map(Jitter::Fixed)
}

fn cron(node: &Node) -> Parsed<Cron> {
    Cron::parse(scalar::text(node)?, Zone::UTC)
        .map_err(|cause| Fault::new(format!("it is not a cron schedule: {cause}"), CRON_REMEDY))
}

/// What is wrong with an entry's `cron`, if that fails only the entry.
pub fn cron_mistake(section: &Section<'_>, timing: &Timing) -> Option<(Span, Fault)> {
    timing.cron.as_ref().filter(|cron| cron.is_mistaken)?;
    let whose = if section.has("cron") { "`cron`" } else { "the `cron` of [defaults]" };
    let cause = format!("{whose} has a name, `L`, `W` or comma out of place");
    Some((section.span_of("cron"), Fault::new(cause, CRON_REMEDY)))
}

fn zone(node: &Node) -> Parsed<Zone> {
    let name = scalar::text(node)?;
    Zone::named(name).ok_or_else(|| {
        let remedy = match nearest(name, Zone::names().iter().map(String::as_str)) {
            Some(zone) => format!("did you mean \"{zone}\"?"),
            None => "use an IANA name, like \"Europe/Paris\" or \"UTC\"".into(),
        };
        Fault::new("it is not a time zone", remedy)
    })
}

fn window(node: &Node) -> Parsed<Window> {
    match scalar::each(node, scalar::share)?[..] {
        [from, to] if from <= to && to > 0.0 => Ok(Window { from, to }),
        _ => {
            Err(Fault::new("it needs two percentages, the smaller first", "write it like [\"50%\", \"90%\"]"))
        }
    }
}
