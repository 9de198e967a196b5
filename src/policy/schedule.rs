use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Cron, Life, Moment};

/// The gap when no rule gives one.
const FALLBACK_GAP: Duration = Duration::from_secs(3600);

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
        let halves = [self.every, self.ttl].into_iter().flatten().map(|gap| gap / 2);
        self.min_gap.unwrap_or_else(|| halves.fold(Duration::from_secs(1), Duration::min))
    }

    /// The window that applies: a pure `cron` entry has one only if it asks for it.
    pub fn window(&self) -> Option<Window> {
        let cron_only = self.cron.is_some() && self.every.is_none();
        self.window.or((!cron_only).then_some(Window::USUAL))
    }

    fn jittered(&self, every: Duration, draw: f32) -> Duration {
        let spread = match self.jitter.unwrap_or(Jitter::Share(0.1)) {
            Jitter::Share(share) => every.mul_f64(share),
            Jitter::Fixed(spread) => spread.min(every),
        };
        every - spread + spread.mul_f64(2.0 * f64::from(draw).clamp(0.0, 1.0))
    }

    /// When `every` or the window asks for the refresh after one that began at `started`.
    /// Cron times are on the calendar, and the caller takes the earlier of the two.
    pub fn next_refresh(&self, started: Moment, life: Life, draws: Draws) -> Moment {
        let by_gap = self.every.map(|every| started + self.jittered(every, draws.gap));
        let by_window = (self.window().zip(life.length()))
            .map(|(window, lifetime)| life.fetched_at + window.point(lifetime, draws.window));
        let otherwise = if self.cron.is_some() { Moment::NEVER } else { started + FALLBACK_GAP };
        by_gap.into_iter().chain(by_window).min().unwrap_or(otherwise)
    }

    /// The usual time between refreshes, which no retry exceeds.
    pub fn ordinary_gap(&self, started: Moment, lifetime: Option<Duration>) -> Duration {
        let by_window =
            (self.window().zip(lifetime.or(self.ttl))).map(|(window, lifetime)| window.point(lifetime, 0.5));
        let by_cron = self.cron.as_ref().map(|cron| cron.next_after(started).since(started));
        [self.every, by_window, by_cron].into_iter().flatten().min().unwrap_or(FALLBACK_GAP)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use rand::{RngExt, SeedableRng, rngs::StdRng};

    use super::*;
    use crate::common::testing::seeded;

    const START: Moment = Moment::from_micros(1_800_000_000_000_000);
    const MINUTE: Duration = Duration::from_secs(60);

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn a_gap_stays_within_its_jitter(seconds in 1..1_000_000u64, share in 0.0..1.0, gap in 0.0..1.0f32) {
            let every = Duration::from_secs(seconds);
            let timing = Timing { every: Some(every), jitter: Some(Jitter::Share(share)), ..Timing::default() };
            let next = timing.next_refresh(START, Life::new(START, None), Draws { gap, window: 0.0 });
            prop_assert!(next.since(START).abs_diff(every) <= every.mul_f64(share) + Duration::from_micros(1));
        }

        #[test]
        fn a_value_is_refreshed_before_it_expires(every: Option<u32>, ttl in 1..u32::MAX, window in 0.0..1.0f32) {
            let timing = Timing { every: every.map(|s| Duration::from_secs(s.into())), ..Timing::default() };
            let life = Life::new(START, Some(Duration::from_secs(ttl.into())));
            let next = timing.next_refresh(START, life, Draws { gap: 0.5, window });
            prop_assert!(next < life.expires_at);
        }
    }

    #[test]
    fn a_thousand_refreshes_spread_evenly_over_the_window() {
        let mut random = StdRng::seed_from_u64(1);
        let life = Life::new(START, Some(Duration::from_secs(100)));
        let mut tenths = [0; 10];
        for _ in 0..1000 {
            let draws = Draws { gap: random.random(), window: random.random() };
            let seconds = Timing::default().next_refresh(START, life, draws).since(START).as_secs();
            tenths[(seconds as usize - 50) / 4] += 1;
        }
        assert!(tenths.iter().all(|count| (70..=130).contains(count)), "{tenths:?}");
    }

    #[test]
    fn cron_alone_ignores_the_window_unless_it_is_set() {
        let cron = Some(Arc::new(Cron::parse("0 6 * * *", crate::policy::Zone::UTC).unwrap()));
        let life = Life::new(START, Some(MINUTE));
        let mut timing = Timing { cron, ..Timing::default() };
        assert_eq!(timing.next_refresh(START, life, Draws::default()), Moment::NEVER);
        timing.window = Some(Window::USUAL);
        assert_eq!(timing.next_refresh(START, life, Draws::default()), START + MINUTE / 2);
    }

    #[test]
    fn with_no_rule_the_gap_is_an_hour() {
        let next = Timing::default().next_refresh(START, Life::new(START, None), Draws::default());
        assert_eq!(next, START + 60 * MINUTE);
    }
}
