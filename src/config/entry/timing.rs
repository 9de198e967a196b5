//! The Time keys, of an entry or of `[defaults]`.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use serde_json::Value;

use crate::common::secret::Fingerprint;
use crate::common::text::nearest;
use crate::config::fault::{Fault, Parsed};
use crate::config::node::{Data, Node, Span};
use crate::config::section::Section;
use crate::config::{keys, scalar};
use crate::policy::{ActiveHours, Cron, Jitter, Mode, Repeat, Timing, Window, Zone};

const MAX_ACTIVE_SPANS: usize = 64;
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
    active: Option<ActiveHours>,
    adaptive: Option<bool>,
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
            active: section.get("active", active_hours),
            adaptive: section.get("adaptive", scalar::flag),
        }
    }

    /// These keys of an entry, with `defaults` where they are silent; and the `initial` value.
    pub fn over(self, section: &Section<'_>, defaults: &Self) -> (Timing, Option<Value>) {
        // A token must be there whenever it is needed, so it takes no `active` from `[defaults]`.
        let has_expiry_in_body =
            section.field("expires").is_some_and(|it| matches!(it.node.data, Data::Table(_)));
        let is_polled = !(has_expiry_in_body || section.has("oauth2") || section.has("value"));
        let active =
            self.active.or_else(|| defaults.active.clone().filter(|_| is_polled)).map(|mut hours| {
                hours.zone = self.zone.as_ref().or(defaults.zone.as_ref()).unwrap_or(&MACHINE_ZONE).clone();
                Box::new(hours)
            });
        let has_own_lifetime = ["oauth2", "expires", "value"].into_iter().any(|key| section.has(key));
        let defaults = if has_own_lifetime { Self::default() } else { defaults.clone() };
        if defaults.cron.is_none() && active.is_none() && !section.has("active") {
            section.only_with("cron", &["timezone"]);
        }
        if defaults.every.is_none() && self.adaptive == Some(true) {
            section.only_with("every", &["adaptive"]);
        }
        let zone = self.zone.or(defaults.zone);
        let cron = self.cron.or(defaults.cron).map(|mut cron| {
            cron.zone = zone.unwrap_or_else(|| MACHINE_ZONE.clone());
            Arc::new(cron)
        });
        let every = self.every.or(defaults.every);
        let program = section.field("next_refresh").and_then(|field| scalar::text(&field.node).ok());
        let timing = Timing {
            ttl: self.ttl.or(defaults.ttl),
            stale_for: self.stale_for.or(defaults.stale_for).unwrap_or_default(),
            every,
            jitter: self.jitter.or(defaults.jitter),
            cron,
            window: self.window.or(defaults.window),
            min_gap: self.min_gap.or(defaults.min_gap),
            mode: self.mode.or(defaults.mode).unwrap_or_default(),
            active,
            adaptive: every.is_some() && self.adaptive.or(defaults.adaptive) == Some(true),
            repeat: repeat(section).map(Box::new),
            next_refresh_program: program.map(|program| Fingerprint::of([program])),
        };
        if timing.mode == Mode::Manual && program.is_some() {
            section.warn("`next_refresh` has no effect with `mode = \"manual\"`; remove one of them".into());
        }
        (timing, self.initial.or(defaults.initial))
    }
}

fn active_hours(node: &Node) -> Parsed<ActiveHours> {
    let remedy = "write it like \"06:00-22:00\", or [\"MON-FRI 09:00-17:30\", \"SAT 22:00-02:00\"]";
    let spans = scalar::each(node, scalar::text).map_err(|fault| Fault::new(fault.cause, remedy))?;
    if spans.len() > MAX_ACTIVE_SPANS {
        return Err(Fault::new(format!("it is limited to {MAX_ACTIVE_SPANS} spans"), "join some of them"));
    }
    ActiveHours::parse(spans, Zone::UTC).map_err(|cause| Fault::new(cause, remedy))
}

/// The timing of `repeat`. Its test is among the processors, which also report a `repeat` that is no table.
fn repeat(entry: &Section<'_>) -> Option<Repeat> {
    let field = entry.field("repeat").filter(|field| matches!(field.node.data, Data::Table(_)))?;
    let (section, usual) = (entry.enter(field)?.allowing(&[keys::REPEAT]), Repeat::default());
    let [every, timeout] = ["every", "timeout"].map(|key| section.get(key, scalar::positive_duration));
    Some(Repeat { every: every.unwrap_or(usual.every), timeout: timeout.unwrap_or(usual.timeout) })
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
