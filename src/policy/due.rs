//! The one function that says when an entry is due.

use std::time::Duration;

use super::backoff::doubled;
use super::schedule::FALLBACK_GAP;
use super::{Cadence, Draws, Life, Moment, Now, PacedQuota, Timing};

/// The first gap after a `next_refresh` that is already past, unless `min_gap` is longer.
const FIRST_GAP_WHEN_PAST: Duration = Duration::from_secs(1);
/// Unless `jitter` is set, it delays a time that a reply has asked for by no more than this.
const MAX_DEFAULT_DELAY: Duration = Duration::from_secs(10);

/// All that decides when an entry is due, besides how its last attempt went.
#[derive(Clone, Copy)]
pub struct Schedule<'a> {
    pub timing: &'a Timing,
    pub cadence: &'a Cadence,
    /// The host whose quotas `cadence` has seen still has `pace`.
    pub is_paced: bool,
    pub draws: Draws,
    pub now: Now,
}

#[derive(Clone, Copy)]
pub enum LastAttempt {
    /// There was none, its value is gone, or something has changed since.
    Outdated,
    NotYet {
        next_at: Moment,
    },
    /// A cron time brings the retry forward, unless that could lock an account.
    Failed {
        started: Moment,
        retry_at: Moment,
        risks_lockout: bool,
    },
    Succeeded {
        started: Moment,
        life: Life,
    },
    /// It gave a computed value that has no gap of its own, since its inputs have their schedules.
    Computed {
        started: Moment,
    },
}

pub struct Due {
    pub at: Moment,
    pub by_cron: bool,
    /// It is due because it has no value, or something has changed, and so cannot be late.
    pub is_at_once: bool,
}

impl Due {
    pub const NEVER: Self = Self { at: Moment::NEVER, by_cron: false, is_at_once: false };
}

impl Timing {
    /// When `every` or the window asks for the next refresh, where there is no cron time and no [`Cadence`].
    pub fn next_refresh(&self, started: Moment, life: Life, draws: Draws) -> Moment {
        let now = Now { at: started, ..Now::default() };
        Schedule { timing: self, cadence: Cadence::EMPTY, is_paced: false, draws, now }
            .after_success(started, life)
            .0
    }
}

impl Schedule<'_> {
    /// `not_before` is the end of whatever holds the entry back, such as a pause or `min_gap`.
    pub fn due(&self, last: LastAttempt, not_before: Moment) -> Due {
        let (by_gap, by_cron) = match last {
            LastAttempt::Outdated => (Moment::default(), Moment::NEVER),
            LastAttempt::NotYet { next_at } => (next_at, Moment::NEVER),
            LastAttempt::Failed { retry_at, risks_lockout: true, .. } => (retry_at, Moment::NEVER),
            LastAttempt::Failed { started, retry_at, .. } => {
                (self.paced(started, retry_at), self.by_cron(started))
            }
            LastAttempt::Computed { started } => (Moment::NEVER, self.by_cron(started)),
            LastAttempt::Succeeded { started, life } => {
                let (by_gap, by_cron) = self.after_success(started, life);
                (self.paced(started, by_gap), by_cron)
            }
        };
        let at = self.within_active_hours(by_gap.min(by_cron).max(not_before));
        Due {
            at,
            by_cron: by_cron < by_gap && by_cron == at,
            is_at_once: matches!(last, LastAttempt::Outdated),
        }
    }

    /// `at`, unless a request at that time, or now if that is later, would be outside the active hours.
    pub fn within_active_hours(&self, at: Moment) -> Moment {
        self.timing.resumes_at(Now { at: at.max(self.now.at), ..self.now }).unwrap_or(at)
    }

    /// The mean gap that the schedule asks for, before pacing.
    pub fn mean_gap(&self, started: Moment, lifetime: Option<Duration>) -> Duration {
        let ordinary = || self.timing.ordinary_gap(started, lifetime);
        let gap = match self.requested() {
            Some((at, true)) => at.since(started).min(ordinary()),
            Some((at, false)) => at.since(started),
            None => ordinary(),
        };
        gap.max(self.timing.min_gap()).max(Duration::from_millis(1))
    }

    /// The quota that stretches `gap` the most, and what it makes of it.
    pub fn tightest_quota(&self, started: Moment, gap: Duration) -> Option<(&PacedQuota, Duration)> {
        let quotas = self.cadence.paced_quotas().iter().filter(|_| self.is_paced);
        quotas.map(|quota| (quota, quota.stretched(started, gap))).max_by_key(|(_, gap)| *gap)
    }

    fn paced(&self, started: Moment, at: Moment) -> Moment {
        let gap = at.since(started).max(self.timing.min_gap());
        let stretched = self.tightest_quota(started, gap).filter(|(_, stretched)| *stretched > gap);
        stretched.filter(|_| at != Moment::NEVER).map_or(at, |(_, stretched)| started + stretched)
    }

    /// When a gap ends, and when `cron` fires.
    fn after_success(&self, started: Moment, life: Life) -> (Moment, Moment) {
        let by_window = (self.timing.window().zip(life.length()))
            .map(|(window, lifetime)| life.fetched_at + window.point(lifetime, self.draws.window));
        let requested = match self.requested() {
            Some((at, false)) => return (at.min(by_window.unwrap_or(Moment::NEVER)), Moment::NEVER),
            Some((at, true)) => at,
            None => Moment::NEVER,
        };
        let by_every = self.timing.every.map(|every| started + self.gap(started, every));
        let otherwise = if self.timing.cron.is_some() { Moment::NEVER } else { started + FALLBACK_GAP };
        let ordinary = by_every.into_iter().chain(by_window).min().unwrap_or(otherwise);
        (ordinary.min(requested), self.by_cron(started))
    }

    fn gap(&self, started: Moment, every: Duration) -> Duration {
        let spread = self.timing.spread(every);
        let gap = every - spread + spread.mul_f64(2.0 * self.draw());
        let started = self.now.to_wall(started);
        self.cadence.density(self.timing, started).map_or(gap, |density| density.gap(started, gap, every))
    }

    /// When `next_refresh` asks for the next refresh, and whether the time that it gave was already past.
    fn requested(&self) -> Option<(Moment, bool)> {
        let (time, times_past) = self.cadence.requested(self.timing)?;
        let gap = match times_past.checked_sub(1) {
            Some(earlier) => doubled(FIRST_GAP_WHEN_PAST.max(self.timing.min_gap()), earlier.min(30)),
            None => time.at.since(time.received_at),
        };
        let longest_delay = if self.timing.jitter.is_some() { Duration::MAX } else { MAX_DEFAULT_DELAY };
        let delay = self.timing.spread(gap.min(Duration::from_secs(u32::MAX.into()))).min(longest_delay);
        Some((time.received_at + gap + delay.mul_f64(self.draw()), times_past > 0))
    }

    /// Pacing skips cron times, and does not move them.
    fn by_cron(&self, started: Moment) -> Moment {
        let Some(cron) = &self.timing.cron else { return Moment::NEVER };
        let first_after = |moment| self.now.to_steady(cron.next_after(self.now.to_wall(moment)));
        let next = first_after(started);
        let paced = self.paced(started, next);
        if paced > next { first_after(paced.shifted(-1)) } else { next }
    }

    fn draw(&self) -> f64 {
        f64::from(self.draws.gap).clamp(0.0, 1.0)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use proptest::prelude::*;
    use rand::{RngExt, SeedableRng, rngs::StdRng};

    use super::*;
    use crate::common::testing::seeded;
    use crate::policy::Fingerprint;
    use crate::policy::{ActiveHours, Cron, Jitter, RequestedTime, Window, Zone};

    const START: Moment = Moment::from_micros(1_800_000_000_000_000);
    const MINUTE: Duration = Duration::from_secs(60);

    fn due(timing: &Timing, cadence: &Cadence, life: Life, draws: Draws) -> Moment {
        let schedule =
            Schedule { timing, cadence, is_paced: true, draws, now: Now { at: START, ..Now::default() } };
        schedule.due(LastAttempt::Succeeded { started: START, life }, START).at
    }

    /// An entry with `every = "10m"` and `next_refresh`, and what replies that asked for these times leave.
    fn asked_for(times: &[Moment]) -> (Timing, Cadence) {
        let program = Some(Fingerprint::of(["program"]));
        let timing = Timing { every: Some(10 * MINUTE), next_refresh_program: program, ..Timing::default() };
        let mut cadence = Cadence::default();
        for &at in times {
            cadence.note_success(&timing, Some(Ok(RequestedTime { at, received_at: START })));
        }
        (timing, cadence)
    }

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
        let cron = Some(Arc::new(Cron::parse("0 6 * * *", Zone::UTC).unwrap()));
        let life = Life::new(START, Some(MINUTE));
        let mut timing = Timing { cron, ..Timing::default() };
        assert_eq!(timing.next_refresh(START, life, Draws::default()), Moment::NEVER);
        timing.window = Some(Window { from: 0.5, to: 0.9 });
        assert_eq!(timing.next_refresh(START, life, Draws::default()), START + MINUTE / 2);
    }

    #[test]
    fn with_no_rule_the_gap_is_an_hour() {
        let next = Timing::default().next_refresh(START, Life::new(START, None), Draws::default());
        assert_eq!(next, START + 60 * MINUTE);
    }

    #[test]
    fn a_requested_time_replaces_every_and_cron_and_jitter_only_delays_it() {
        let (mut timing, cadence) = asked_for(&[START + 60 * MINUTE]);
        timing.cron = Some(Arc::new(Cron::parse("* * * * *", Zone::UTC).unwrap()));
        let with = |gap| due(&timing, &cadence, Life::new(START, None), Draws { gap, window: 0.0 });
        assert_eq!([0.0, 1.0].map(with), [START + 60 * MINUTE, START + 60 * MINUTE + MAX_DEFAULT_DELAY]);
    }

    #[test]
    fn an_earlier_window_wins_over_a_requested_time() {
        let (timing, cadence) = asked_for(&[START + 60 * MINUTE]);
        let life = Life::new(START, Some(40 * MINUTE));
        assert_eq!(due(&timing, &cadence, life, Draws::default()), START + 20 * MINUTE);
    }

    #[test]
    fn what_an_edited_program_gave_no_longer_counts() {
        let (timing, cadence) = asked_for(&[START + 60 * MINUTE]);
        let edited = Timing { next_refresh_program: Some(Fingerprint::of(["another"])), ..timing };
        assert_eq!(due(&edited, &cadence, Life::new(START, None), Draws::default()), START + 9 * MINUTE);
    }

    #[test]
    fn a_past_time_gives_gaps_that_double_up_to_the_ordinary_one() {
        let seconds = |replies| {
            let (timing, cadence) = asked_for(&vec![START - MINUTE; replies]);
            due(&timing, &cadence, Life::new(START, None), Draws::default()).since(START).as_secs()
        };
        assert_eq!([1, 2, 3, 10, 11, 99].map(seconds), [1, 2, 4, 512, 540, 540]);
    }

    #[test]
    fn what_is_due_outside_the_active_hours_waits_for_them() {
        let active = ActiveHours::parse(["06:00-08:30"], Zone::UTC).ok().map(Box::new);
        let timing = Timing { active, ..Timing::default() };
        let next_morning = START + 22 * 60 * MINUTE;
        assert_eq!(due(&timing, Cadence::EMPTY, Life::new(START, None), Draws::default()), next_morning);

        let at_once = |at| {
            let (cadence, now) = (&Cadence::default(), Now { at, ..Now::default() });
            let schedule =
                Schedule { timing: &timing, cadence, is_paced: false, draws: Draws::default(), now };
            schedule.due(LastAttempt::Outdated, START).at
        };
        assert_eq!([START + MINUTE, START + 30 * MINUTE].map(at_once), [START, next_morning]);
    }
}
