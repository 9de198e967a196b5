//! `pace`: what an entry's replies show of its quotas, and how far that stretches its next gap.

use std::time::Duration;

use crate::engine::timetable::parts::Entry;
use crate::engine::timetable::state::State;
use crate::policy::{Allowance, Mode, Moment, Pacing, Schedule};
use crate::store::Progress;
use crate::upstream::Readings;

impl State {
    /// The quotas that pace `entry` now. A token is never held up.
    pub fn pacing_of<'a>(&self, entry: &'a Entry) -> Option<&'a Pacing> {
        let pacing = entry.progress.cadence().pacing.as_ref()?;
        (!entry.cell.is_secret() && self.paced_quotas.reserve(&pacing.host).is_some()).then_some(pacing)
    }

    /// The reset that `entry` waits for, if only the reserve is left. It may be in the past.
    pub fn reserve_reached_until(&self, entry: &Entry) -> Moment {
        self.pacing_of(entry).and_then(|pacing| self.paced_quotas.exhausted_until(pacing)).unwrap_or_default()
    }

    /// The pacing for `progress`, which is the record of an attempt that has just ended with `readings`.
    pub fn next_pacing(
        &self,
        entry: &Entry,
        progress: &Progress,
        readings: Readings,
        was_scheduled: bool,
    ) -> Option<Pacing> {
        let (known, now) = (self.pacing_of(entry), self.now.at);
        let reserve = readings.host.as_deref().and_then(|host| self.paced_quotas.reserve(host));
        let Some((host, reserve)) = readings.host.zip(reserve).filter(|_| !entry.cell.is_secret()) else {
            // The last reading holds through failures, and through replies that show no quota until it is reset.
            let is_current = |pacing: &&Pacing| pacing.quotas.iter().any(|it| it.allowance.resets_at > now);
            return known.filter(|pacing| progress.error.is_some() || is_current(pacing)).cloned();
        };
        let timing = &entry.spec().timing;
        let schedule = Schedule { cadence: progress.cadence(), ..self.schedule(entry, self.now) };
        let gap = schedule.mean_gap(progress.started_at.unwrap_or(now), progress.reply_lifetime());
        // Many entries that start together are no sign that each refresh is costly.
        let is_scheduled = was_scheduled || known.is_none();
        let quotas = readings.quotas.iter().map(|reading| {
            let allowance = Allowance::after(self.paced_quotas.allowance(reading.id), reading, is_scheduled);
            let own = self.active_share(entry, allowance.resets_at.since(now)) / gap.as_secs_f64();
            let total = own + self.paced_quotas.demand_of_others(reading.id, &entry.cell);
            allowance.pace(reserve, if timing.mode == Mode::Background { own } else { 0.0 }, total)
        });
        Some(Pacing { host, quotas: quotas.collect() })
    }

    fn active_share(&self, entry: &Entry, ahead: Duration) -> f64 {
        let hours = entry.spec().timing.active.as_ref();
        hours.map_or(1.0, |hours| hours.share_of(self.now.to_wall(self.now.at), ahead))
    }
}
