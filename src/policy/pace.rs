//! Spends a quota evenly until its reset.
//!
//! The cost of a refresh is learnt from how far the quota falls between scheduled refreshes. That covers free
//! requests, costly ones and other programs alike, with no need to tell them apart: if refreshes are spaced for
//! that cost, the quota falls at just the rate that makes it last. Entries share that cost by the number of
//! requests that a refresh of each makes.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Moment;
use crate::policy::Fingerprint;

/// Reset times come in whole seconds, so those of one window differ by up to this much.
const RESET_TOLERANCE: Duration = Duration::from_millis(1500);
/// The cost is the mean of about this many refreshes.
const MEMORY: u32 = 48;
/// The first cost is measured over a short gap, in which other programs spend little. It counts as this many.
const FIRST_WEIGHT: u32 = 4;
/// With less left than this many refreshes cost, no gap is kept short to measure the cost.
const ROOM_TO_MEASURE: f64 = 20.0;
/// Keeps every product finite, as JSON needs.
const MAX_STRETCH: f64 = 1e9;

/// What scheduled refreshes leave of a quota.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Reserve {
    Share(f64),
    Count(u32),
}

/// What the last reply of a refresh showed of one quota.
#[derive(Clone, Debug)]
pub struct QuotaReading {
    pub id: Fingerprint,
    pub left: f64,
    pub size: Option<f64>,
    pub window: Option<Duration>,
    pub resets_at: Moment,
    pub sent_at: Moment,
    pub seen_at: Moment,
    /// How many replies of the refresh showed this quota.
    pub requests: u32,
}

/// What one refresh of one entry takes of a quota. This is part of the stored format.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Usage {
    pub requests: u32,
    /// The least that the quota has fallen by at such a refresh. It shows requests that cost more than the mean.
    least_fall: Option<f64>,
}

/// What is known of one quota. This is part of the stored format.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Allowance {
    pub id: Fingerprint,
    pub left: f64,
    /// As the upstream gives it, or else the most that it has been seen to be. Likewise `window`.
    pub size: f64,
    window: Duration,
    pub resets_at: Moment,
    /// Of two states of an allowance, the newer has the later one.
    pub seen_at: Moment,
    /// The mean and the variance of how far `left` falls from one scheduled refresh to the next.
    cost: f64,
    variance: f64,
    /// The mean number of requests in those refreshes.
    #[serde(default = "one_request")]
    requests: f64,
    samples: u32,
    /// How far `left` has fallen since the last scheduled refresh.
    spent: f64,
}

/// A quota as an entry's last reply left it, and what that does to the entry's next gap.
/// This is part of the stored format.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PacedQuota {
    pub allowance: Allowance,
    /// The requests a second that the entry's schedule asks for.
    pub demand: f64,
    #[serde(default)]
    pub usage: Usage,
    /// The factors on a gap that ends before the reset, and on one that ends after it.
    stretch: f64,
    steady_stretch: f64,
}

fn one_request() -> f64 {
    1.0
}

impl QuotaReading {
    /// Adds the replies of `other`, which are of the same refresh and quota.
    pub fn merge(&mut self, other: Self) {
        let (requests, lowest) = (self.requests.saturating_add(other.requests), self.left.min(other.left));
        // Requests that were out together can be answered in any order.
        let were_together = other.sent_at <= self.seen_at && self.sent_at <= other.seen_at;
        let is_same_window = distance(self.resets_at, other.resets_at) <= RESET_TOLERANCE;
        if self.seen_at <= other.seen_at {
            *self = other;
        }
        self.requests = requests;
        if were_together && is_same_window {
            self.left = lowest;
        }
    }
}

fn distance(a: Moment, b: Moment) -> Duration {
    a.since(b).max(b.since(a))
}

impl Default for Usage {
    fn default() -> Self {
        Self { requests: 1, least_fall: None }
    }
}

impl Usage {
    /// After a refresh that gave `reading`, where the quota had been `known`. One that `is_partial` may have made
    /// fewer requests than the next will.
    pub fn after(self, known: Option<&Allowance>, reading: &QuotaReading, is_partial: bool) -> Self {
        let known = known.filter(|known| known.is_window_of(reading));
        let fall = known.map(|known| (known.left - reading.left).max(0.0));
        Self {
            requests: if is_partial { reading.requests.max(self.requests) } else { reading.requests },
            least_fall: self.least_fall.into_iter().chain(fall).reduce(f64::min),
        }
    }

    /// A usage that costs at least as much as either.
    pub fn covering(self, other: Self) -> Self {
        let least_fall = self.least_fall.into_iter().chain(other.least_fall).reduce(f64::max);
        Self { requests: self.requests.max(other.requests), least_fall }
    }
}

impl Reserve {
    fn of(self, size: f64) -> f64 {
        match self {
            // The product of two floats can be a hair above a whole number.
            Self::Share(share) => (size * share - 1e-6).ceil().max(0.0),
            Self::Count(count) => count.into(),
        }
    }
}

impl Allowance {
    /// What is known after `reading`. `is_scheduled` says that it comes from a refresh that pacing spaces out.
    pub fn after(known: Option<&Self>, reading: &QuotaReading, is_scheduled: bool) -> Self {
        let QuotaReading { id, left, resets_at, seen_at, .. } = *reading;
        let (size, window) =
            (reading.size.unwrap_or(left + f64::from(reading.requests)), resets_at.since(seen_at));
        let window = reading.window.unwrap_or(window);
        let Some(known) = known else {
            return Self {
                id,
                left,
                size,
                window,
                resets_at,
                seen_at,
                cost: 1.0,
                variance: 0.0,
                requests: 1.0,
                samples: 0,
                spent: 0.0,
            };
        };
        let is_same_window = known.is_window_of(reading);
        // Requests that were out together can be answered in any order.
        let may_be_older = reading.sent_at <= known.seen_at;
        if may_be_older && !is_same_window && resets_at < known.resets_at {
            return known.clone();
        }
        let mut next = Self {
            left: if may_be_older && is_same_window { left.min(known.left) } else { left },
            size: reading.size.unwrap_or(size.max(known.size)),
            window: reading.window.unwrap_or(window.max(known.window)),
            resets_at,
            seen_at: seen_at.max(known.seen_at.just_after()),
            ..known.clone()
        };
        let fall = if is_same_window {
            Some((known.left - next.left).max(0.0))
        } else if seen_at + RESET_TOLERANCE >= known.resets_at {
            reading.size.map(|size| (size - left).max(0.0))
        } else {
            // A quota that refills all the time hides a part of each cost, so only a first guess is taken from it.
            Some(known.left - left).filter(|&fall| fall > 1.0 && known.is_measuring())
        };
        next.spent = (next.spent + fall.unwrap_or(0.0)).min(next.size);
        if (is_scheduled || next.is_measuring()) && fall.is_some() {
            next.learn_cost(seen_at.since(known.seen_at), reading.requests.max(1).into());
        }
        next
    }

    fn is_window_of(&self, reading: &QuotaReading) -> bool {
        distance(reading.resets_at, self.resets_at) <= RESET_TOLERANCE && reading.sent_at < self.resets_at
    }

    fn cost_of_request(&self) -> f64 {
        self.cost / self.requests.max(1.0)
    }

    /// What must be free for a refresh to begin.
    fn cost_of(&self, usage: Usage) -> f64 {
        (self.cost_of_request().max(1.0) * f64::from(usage.requests)).max(usage.least_fall.unwrap_or(0.0))
    }

    fn is_measuring(&self) -> bool {
        self.samples < FIRST_WEIGHT
    }

    fn learn_cost(&mut self, gap: Duration, requests: f64) {
        let sample = std::mem::take(&mut self.spent);
        if self.is_measuring() {
            // A first cost above 1 may include another program's request, so it is measured twice.
            (self.cost, self.samples) = match self.samples {
                0 if sample > requests => (sample, 1),
                0 => (sample, FIRST_WEIGHT),
                _ => (sample.min(self.cost_of_request() * requests), FIRST_WEIGHT),
            };
            self.requests = requests;
            return;
        }
        self.samples = (self.samples + 1).min(MEMORY);
        // Rare refreshes count for more, or a cost that has since fallen would keep them rare for days.
        let by_time = (gap.as_secs_f64() / self.window.as_secs_f64().max(1.0)).min(0.5);
        let weight = by_time.max(1.0 / f64::from(self.samples));
        let error = sample - self.cost_of_request() * requests;
        self.cost += weight * (sample - self.cost);
        self.requests += weight * (requests - self.requests);
        self.variance = (1.0 - weight) * (self.variance + weight * error * error);
    }

    /// What must be left for the next request not to be refused, if others spend more than usual before it.
    fn floor(&self, reserve: Reserve) -> f64 {
        reserve.of(self.size).max((2.0 * self.variance.sqrt()).min(0.05 * self.size))
    }

    /// The reset, if one more refresh with this `usage` would cut into the reserve.
    pub fn exhausted_until(&self, reserve: Reserve, usage: Usage) -> Option<Moment> {
        (self.left - self.floor(reserve) < self.cost_of(usage) - 0.5).then_some(self.resets_at)
    }

    /// Paces an entry that asks for `demand` requests a second, of the `total` that all on this quota ask for.
    pub fn pace(self, reserve: Reserve, usage: Usage, demand: f64, total: f64) -> PacedQuota {
        let refreshes_a_second = total / self.requests.max(1.0);
        let (window, to_reset) =
            (self.window.as_secs_f64(), self.resets_at.since(self.seen_at).as_secs_f64());
        let (budget, free) =
            ((self.size - reserve.of(self.size)).max(1.0), self.left - reserve.of(self.size));
        let stretch_at = |cost: f64, points: f64, seconds: f64| {
            (refreshes_a_second * cost * seconds / points.max(1e-9)).clamp(1.0, MAX_STRETCH)
        };
        let (cost, deviation) = (self.cost, self.variance.sqrt());
        // What others will spend is uncertain, so a margin is kept. It shrinks, and so is spent, as the reset nears.
        let refreshes_left = budget * (to_reset / window.max(1e-3)) / cost.max(1e-3);
        let margin = (3.0 * deviation * (1.0 + refreshes_left.sqrt())).min(0.2 * self.size);
        // The margin is there for bad luck, so it is drawn on before a gap gets much longer than usual. A mean of
        // few refreshes may itself be bad luck, and the refresh that ends the last gap is paid by the next window.
        let samples = f64::from(self.samples.max(1));
        let doubt = 2.0 * deviation / samples.sqrt() * (1.0 - samples / f64::from(MEMORY));
        let (low_cost, usable) =
            ((cost - doubt).max(cost / 2.0), self.left - self.floor(reserve) + cost.min(margin));
        let longest = stretch_at(low_cost, usable, to_reset).max(1.4 * stretch_at(low_cost, budget, window));
        let stretch = match self.is_measuring() && free >= ROOM_TO_MEASURE * self.cost_of(usage) {
            true => 1.0,
            false => stretch_at(cost, free - margin, to_reset).min(longest),
        };
        let steady_stretch = stretch_at(cost, budget, window);
        PacedQuota { allowance: self, demand, usage, stretch, steady_stretch }
    }
}

impl PacedQuota {
    /// What becomes of a `gap` that begins at `started`. It never gets shorter.
    pub fn stretched(&self, started: Moment, gap: Duration) -> Duration {
        let times =
            |factor: f64| Duration::try_from_secs_f64(gap.as_secs_f64() * factor).unwrap_or(Duration::MAX);
        let to_reset = self.allowance.resets_at.since(started);
        let within_window = Some(times(self.stretch)).filter(|&stretched| stretched <= to_reset);
        within_window.unwrap_or_else(|| times(self.steady_stretch).max(to_reset)).max(gap)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::common::testing::seeded;

    const START: Moment = Moment::from_micros(1_800_000_000_000_000);
    const SECOND: Duration = Duration::from_secs(1);

    fn reading(second: u32, left: f64) -> QuotaReading {
        let (id, at, resets_at) = (Fingerprint::default(), START + SECOND * second, START + SECOND * 1000);
        QuotaReading {
            id,
            left,
            size: Some(1000.0),
            window: None,
            resets_at,
            sent_at: at,
            seen_at: at,
            requests: 1,
        }
    }

    fn after(lefts: &[f64]) -> Allowance {
        let readings = lefts.iter().zip(0..).map(|(&left, second)| reading(second, left));
        readings.fold(None, |known, reading| Some(Allowance::after(known.as_ref(), &reading, true))).unwrap()
    }

    /// In seconds, for an entry that is alone on the quota and asks for a refresh each second.
    fn gap(allowance: Allowance, reserve: Reserve) -> u64 {
        let started = allowance.seen_at;
        allowance.pace(reserve, Usage::default(), 1.0, 1.0).stretched(started, SECOND).as_secs_f64().round()
            as u64
    }

    #[test]
    fn the_gap_follows_what_a_refresh_costs() {
        assert_eq!(gap(after(&[101.0, 100.0]), Reserve::Count(0)), 10);
        assert_eq!(gap(after(&[110.0, 105.0, 100.0]), Reserve::Count(0)), 50);
        assert_eq!(gap(after(&[103.0, 101.0, 100.0]), Reserve::Count(0)), 10);
        assert_eq!(gap(after(&[100.0, 100.0]), Reserve::Count(0)), 1);
    }

    #[test]
    fn the_reserve_is_left_until_the_reset() {
        assert_eq!(gap(after(&[111.0, 110.0]), Reserve::Share(0.1)), 100);
        assert_eq!(after(&[102.0, 101.0]).exhausted_until(Reserve::Share(0.1), Usage::default()), None);
        assert_eq!(
            after(&[101.0, 100.0]).exhausted_until(Reserve::Share(0.1), Usage::default()),
            Some(START + SECOND * 1000)
        );
        assert_eq!(gap(after(&[101.0, 100.0]), Reserve::Count(100)), 999);
    }

    #[test]
    fn a_late_reply_gives_nothing_back_and_a_later_request_can() {
        let known = after(&[51.0, 50.0]);
        assert_eq!(Allowance::after(Some(&known), &reading(0, 52.0), true).left, 50.0);
        assert_eq!(Allowance::after(Some(&known), &reading(2, 900.0), true).left, 900.0);
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn any_readings_can_be_saved_and_shorten_no_gap(
            lefts in prop::collection::vec(prop_oneof![0.0..3.0, 0.0..1e15], 1..9),
            total in 0.0..1e6,
            reserve: u32,
        ) {
            let paced = after(&lefts).pace(Reserve::Count(reserve % 2000), Usage::default(), total, total);
            prop_assert!(paced.stretched(START, SECOND) >= SECOND);
            prop_assert!(serde_json::from_slice::<PacedQuota>(&serde_json::to_vec(&paced).unwrap()).is_ok());
        }
    }
}
