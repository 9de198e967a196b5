//! Learns the times of day at which a source changes, and moves polls there.
//!
//! With a fixed number of polls, the mean delay is least when they are spread by the square root of the rate of
//! change. The rate is known only from "changed or not" at each poll.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{ActiveHours, Moment};

/// The day is that of UTC, in half hours.
const SLOTS: usize = 48;
const SLOT_MICROS: i64 = 1_800_000_000;
const DAY: Duration = Duration::from_hours(24);
const HALF_LIFE: Duration = Duration::from_hours(30 * 24);
/// No gap is longer than this many times `every`.
const MAX_STRETCH: u32 = 3;
/// The slowest pace. It leaves room for the usual jitter under `MAX_STRETCH`.
const MIN_DENSITY: f64 = 0.37;
/// The counts are believed only as far as they vary more than this many times what chance would give.
const NOISE_MARGIN: f64 = 1.4;

/// When a source has changed. This is part of the stored format.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct ChangeHours {
    /// The changes in each half hour, with older ones counting for less.
    counts: Vec<f32>,
    /// The sum of the squares of all that went into `counts`, which is how much they would vary by chance.
    noise: f32,
    /// The start of the 24 hours that are being watched now, by the wall clock.
    counted_at: Moment,
    /// The same two for those hours. They count only once the hours are over. Otherwise the part of the day that has
    /// been watched would seem to have all the changes, and polls would keep crowding into the present hour.
    pending_counts: Vec<f32>,
    pending_noise: f32,
}

/// For each half hour from midnight UTC, how many polls it gets for one of an even schedule.
pub struct Density(pub [f64; SLOTS]);

/// The slot of each part of the time from `from` on, and the length of that part in microseconds.
fn slots_from(from: Moment) -> impl Iterator<Item = (usize, i64)> {
    let first = from.micros().div_euclid(SLOT_MICROS).rem_euclid(SLOTS as i64) as usize;
    let lengths = std::iter::once(SLOT_MICROS - from.micros().rem_euclid(SLOT_MICROS));
    (first..).map(|slot| slot % SLOTS).zip(lengths.chain(std::iter::repeat(SLOT_MICROS)))
}

impl ChangeHours {
    /// Notes a change between two polls, whose times are by the wall clock.
    pub fn note_change(&mut self, last_poll: Moment, poll: Moment) {
        let gap = poll.since(last_poll);
        // A longer gap says nothing about the time of day.
        if gap.is_zero() || gap >= DAY {
            return;
        }
        if self.counted_at == Moment::default() {
            self.counted_at = last_poll;
        }
        self.count_whole_days(last_poll);
        let whole = gap.as_micros() as i64;
        let mut left = whole;
        for (slot, length) in slots_from(last_poll) {
            let share = length.min(left) as f32 / whole as f32;
            self.pending_counts[slot] += share;
            self.pending_noise += share * share;
            left -= length;
            if left <= 0 {
                break;
            }
        }
    }

    fn count_whole_days(&mut self, now: Moment) {
        self.counts.resize(SLOTS, 0.0);
        self.pending_counts.resize(SLOTS, 0.0);
        let over = Duration::from_secs(now.since(self.counted_at).as_secs() / DAY.as_secs() * DAY.as_secs());
        if over.is_zero() {
            return;
        }
        let decay = 0.5_f32.powf(over.div_duration_f32(HALF_LIFE));
        for (count, pending) in self.counts.iter_mut().zip(&mut self.pending_counts) {
            *count = (*count + std::mem::take(pending)) * decay;
        }
        self.noise = (self.noise + std::mem::take(&mut self.pending_noise)) * decay * decay;
        self.counted_at = self.counted_at + over;
    }

    /// How polls are spread on the day of `now`. With `active`, they move only within those hours.
    pub fn density(&self, active: Option<&ActiveHours>, now: Moment) -> Density {
        let midnight = now.shifted(-now.micros().rem_euclid(SLOTS as i64 * SLOT_MICROS));
        let middle = |slot: usize| midnight.shifted(slot as i64 * SLOT_MICROS + SLOT_MICROS / 2);
        let is_active = |slot: &usize| active.is_none_or(|hours| hours.contains_time_of_day(middle(*slot)));
        let slots: Vec<_> = (0..SLOTS).filter(is_active).collect();
        let count = |slot: usize| self.counts.get(slot % SLOTS).copied().map_or(0.0, f64::from);
        let mean = slots.iter().map(|&slot| count(slot)).sum::<f64>() / slots.len() as f64;
        let squares: f64 = slots.iter().map(|&slot| (count(slot) - mean).powi(2)).sum();
        let trust = 1.0 - NOISE_MARGIN * f64::from(self.noise) / squares;
        let mut density = [1.0; SLOTS];
        if trust > 0.0 {
            let smoothed = |slot| (count(slot + SLOTS - 1) + 4.0 * count(slot) + count(slot + 1)) / 6.0;
            let weight = |&slot: &usize| (trust * smoothed(slot) + (1.0 - trust) * mean).sqrt();
            let weights: Vec<_> = slots.iter().map(weight).collect();
            let scale = scale_to_mean_of_one(&weights);
            for (slot, weight) in slots.into_iter().zip(weights) {
                density[slot] = (weight * scale).max(MIN_DENSITY);
            }
        }
        Density(density)
    }
}

/// The factor that gives `weights` a mean of 1, once those under [`MIN_DENSITY`] are raised to it.
fn scale_to_mean_of_one(weights: &[f64]) -> f64 {
    let mut scale = weights.len() as f64 / weights.iter().sum::<f64>();
    // Raising some lowers the others, which may then need raising too.
    for _ in 0..weights.len() {
        let high = || weights.iter().filter(|&&weight| weight * scale >= MIN_DENSITY);
        let raised = (weights.len() - high().count()) as f64 * MIN_DENSITY;
        let next = (weights.len() as f64 - raised) / high().sum::<f64>();
        if std::mem::replace(&mut scale, next) == next {
            break;
        }
    }
    scale
}

impl Density {
    pub const EVEN: Self = Self([1.0; SLOTS]);

    /// What becomes of an even schedule's `gap`, if it begins at the wall clock's `from`.
    pub fn gap(&self, from: Moment, gap: Duration, every: Duration) -> Duration {
        // A whole day has as many polls as it would have had.
        let days = DAY * u32::try_from(gap.as_secs() / DAY.as_secs()).unwrap_or(u32::MAX);
        let (mut left, mut micros) = (gap.saturating_sub(days).as_micros() as f64, 0.0);
        for (slot, length) in slots_from(from).take(2 * SLOTS) {
            let used = (left / self.0[slot]).min(length as f64);
            micros += used;
            left -= used * self.0[slot];
            if left < 1.0 {
                break;
            }
        }
        (days + Duration::from_micros(micros as u64)).min(every * MAX_STRETCH)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::common::testing::seeded;
    use crate::policy::Zone;

    const MIDNIGHT: Moment = Moment::from_micros(20_000 * 86_400_000_000);
    const HOUR: Duration = Duration::from_hours(1);

    fn daily_at(hours: &[u32], days: std::ops::Range<u32>, learnt: &mut ChangeHours) {
        for (day, &hour) in days.flat_map(|day| hours.iter().map(move |hour| (day, hour))) {
            let from = MIDNIGHT + DAY * day + HOUR * hour;
            learnt.note_change(from, from + HOUR / 2);
        }
    }

    #[test]
    fn one_change_moves_nothing_and_a_habit_does() {
        let mut learnt = ChangeHours::default();
        daily_at(&[14], 0..1, &mut learnt);
        assert_eq!(learnt.density(None, MIDNIGHT).0, [1.0; SLOTS]);
        daily_at(&[14], 1..10, &mut learnt);
        let Density(density) = learnt.density(None, MIDNIGHT);
        assert!(density[28] > 5.0 && density[4] < 1.0, "{density:?}");
    }

    #[test]
    fn a_new_habit_replaces_an_old_one() {
        let mut learnt = ChangeHours::default();
        daily_at(&[14], 0..100, &mut learnt);
        daily_at(&[3], 100..190, &mut learnt);
        let Density(density) = learnt.density(None, MIDNIGHT);
        assert!(density[6] > 2.0 * density[28], "{density:?}");
    }

    #[test]
    fn polls_do_not_move_out_of_the_active_hours() {
        let mut learnt = ChangeHours::default();
        daily_at(&[2, 14], 0..30, &mut learnt);
        let active = ActiveHours::parse(["12:00-18:00"], Zone::UTC).unwrap();
        let Density(density) = learnt.density(Some(&active), MIDNIGHT);
        assert!(
            density[28] > 2.0 && (density[24..36].iter().sum::<f64>() - 12.0).abs() < 1e-6,
            "{density:?}"
        );
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn any_habit_keeps_the_number_of_polls(hours in prop::collection::vec(0..24u32, 0..6), days in 0..60u32) {
            let mut learnt = ChangeHours::default();
            daily_at(&hours, 0..days, &mut learnt);
            let density = learnt.density(None, MIDNIGHT);
            let gaps = (0..24).scan(MIDNIGHT, |at, _| {
                let gap = density.gap(*at, HOUR, HOUR);
                *at = *at + gap;
                Some(gap)
            });
            let gaps: Vec<_> = gaps.collect();
            prop_assert!(gaps.iter().sum::<Duration>().abs_diff(DAY) < Duration::from_secs(1));
            prop_assert!(gaps.iter().all(|&gap| gap < 3 * HOUR));
        }
    }
}
