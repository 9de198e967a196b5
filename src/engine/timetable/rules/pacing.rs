//! `pace`: what an entry's replies show of its quotas, and how far that stretches its next gap.

use std::time::Duration;

use crate::engine::timetable::parts::Entry;
use crate::engine::timetable::state::State;
use crate::policy::{Allowance, Mode, Moment, Pacing, Schedule};
use crate::store::{Kind, Progress};
use crate::upstream::Readings;

/// Whether the attempt that led from `before` to `after` may have asked for only some of its items or pages.
fn is_partial(before: &Progress, after: &Progress) -> bool {
    let is_unfinished =
        |progress: &Progress| progress.error.is_some() || progress.cadence().waiting.is_some();
    let rounds = before.round.as_ref().zip(after.round.as_ref());
    is_unfinished(before)
        || is_unfinished(after)
        || rounds.is_some_and(|(old, new)| old.started_at == new.started_at)
}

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

    /// The same for a member that has had no value yet, by the quotas that its siblings' replies have shown.
    pub fn family_reserve_reached_until(&self, entry: &Entry) -> Moment {
        let is_new = entry.cell.kind == Kind::Member && entry.progress.shape.is_none();
        let family = self.entries.owner_of(&entry.cell.key).filter(|_| is_new);
        family.map(|family| self.reserve_reached_until(family)).unwrap_or_default()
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
        let is_partial = is_partial(&entry.progress, progress);
        let quotas = readings.quotas.iter().map(|reading| {
            let shared = self.paced_quotas.allowance(reading.id);
            let allowance = Allowance::after(shared, reading, is_scheduled);
            let last =
                entry.progress.cadence().paced_quotas().iter().find(|it| it.allowance.id == reading.id);
            let usage = last.map(|last| last.usage).unwrap_or_default().after(shared, reading, is_partial);
            let requests =
                f64::from(usage.requests) * self.active_share(entry, allowance.resets_at.since(now));
            let own = requests / gap.as_secs_f64();
            let total = own + self.paced_quotas.demand_of_others(reading.id, &entry.cell);
            allowance.pace(reserve, usage, if timing.mode == Mode::Background { own } else { 0.0 }, total)
        });
        Some(Pacing { host, quotas: quotas.collect() })
    }

    fn active_share(&self, entry: &Entry, ahead: Duration) -> f64 {
        let hours = entry.spec().timing.active.as_ref();
        hours.map_or(1.0, |hours| hours.share_of(self.now.to_wall(self.now.at), ahead))
    }
}
