use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{ActiveHours, Cron, Moment, Now, Repeat};
use crate::policy::Fingerprint;

/// The gap when no rule gives one.
pub(super) const FALLBACK_GAP: Duration = Duration::from_secs(3600);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Mode {
    #[default]
    Background,
    OnRead,
    Manual,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Jitter {
    Share(f64),
    Fixed(Duration),
}

/// A part of a lifetime, as shares of it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Window {
    pub from: f64,
    pub to: f64,
}

/// Random numbers in 0..1, drawn once for each attempt and saved with it. The next deadline is then the
/// same before and after a restart, and on every daemon of a fleet.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Draws {
    pub gap: f32,
    pub window: f32,
}

/// An entry's Time keys. `None` means that the user was silent.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Timing {
    pub ttl: Option<Duration>,
    pub stale_for: Duration,
    pub every: Option<Duration>,
    pub jitter: Option<Jitter>,
    pub cron: Option<Arc<Cron>>,
    pub window: Option<Window>,
    pub min_gap: Option<Duration>,
    pub mode: Mode,
    pub active: Option<Box<ActiveHours>>,
    pub adaptive: bool,
    pub repeat: Option<Box<Repeat>>,
    /// Of the `next_refresh` program, so that what an earlier one gave does not outlast an edit.
    pub next_refresh_program: Option<Fingerprint>,
}

impl Window {
    const USUAL: Self = Self { from: 0.5, to: 0.9 };

    /// When to refresh a value that lives for `lifetime`; `draw` is uniform in 0..1.
    pub fn point(self, lifetime: Duration, draw: f32) -> Duration {
        lifetime.mul_f64(self.from + (self.to - self.from) * f64::from(draw).clamp(0.0, 1.0))
    }
}

impl Timing {
    pub fn min_gap(&self) -> Duration {
        let gaps = [self.every, self.ttl, self.repeat.as_ref().map(|repeat| repeat.every)];
        let halves = gaps.into_iter().flatten().map(|gap| gap / 2);
        self.min_gap.unwrap_or_else(|| halves.fold(Duration::from_secs(1), Duration::min))
    }

    /// The window that applies: a pure `cron` entry has one only if it asks for it.
    pub fn window(&self) -> Option<Window> {
        let cron_only = self.cron.is_some() && self.every.is_none();
        self.window.or((!cron_only).then_some(Window::USUAL))
    }

    /// How far jitter may move the end of `gap`.
    pub(super) fn spread(&self, gap: Duration) -> Duration {
        match self.jitter.unwrap_or(Jitter::Share(0.1)) {
            Jitter::Share(share) => gap.mul_f64(share),
            Jitter::Fixed(spread) => spread.min(gap),
        }
    }

    pub fn follows_wall_clock(&self) -> bool {
        self.cron.is_some() || self.active.is_some() || self.adaptive
    }

    /// The start of the next active hours, if `now` is outside them.
    pub fn resumes_at(&self, now: Now) -> Option<Moment> {
        let start = now.to_steady(self.active.as_ref()?.first_from(now.to_wall(now.at)));
        (start > now.at).then_some(start)
    }

    /// The usual time between refreshes, which no retry exceeds.
    pub fn ordinary_gap(&self, started: Moment, lifetime: Option<Duration>) -> Duration {
        let by_window =
            (self.window().zip(lifetime.or(self.ttl))).map(|(window, lifetime)| window.point(lifetime, 0.5));
        let by_cron = self.cron.as_ref().map(|cron| cron.next_after(started).since(started));
        [self.every, by_window, by_cron].into_iter().flatten().min().unwrap_or(FALLBACK_GAP)
    }
}
