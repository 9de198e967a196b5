//! Replays the times at which sources changed through the real schedule, to score `adaptive`.
//!
//! `CHANGE_TIMES` names a folder of traces. A trace's first line is the `every` to poll it with, such as
//! `every 1h`, and each other line is a change, in epoch seconds.

use std::time::Duration;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::{Cadence, Draws, LastAttempt, Life, Moment, Now, Schedule, Timing};

/// A trace with few changes scores differently with each phase of the polls, so it is replayed until about this
/// many changes have been scored.
const SCORED_CHANGES: usize = 1500;
/// The ratios that traces with these names must reach. Any other must reach `NO_WORSE`.
const TARGETS: [(&str, f64); 2] = [("cisa-kev", 0.5), ("nyc-health", 0.6)];
const NO_WORSE: f64 = 1.03;

/// Of the second half of a trace.
#[derive(Debug, Default)]
struct Score {
    /// The mean delay from a change to the next poll, over that of a fixed interval with as many polls.
    delay: f64,
    /// The number of polls, over the number that `every` alone gives.
    polls: f64,
    /// As a multiple of `every`.
    longest_gap: f64,
}

fn replay(every: Duration, changes: &[Moment], random: &mut SmallRng) -> Score {
    let timing = Timing { every: Some(every), adaptive: true, ..Timing::default() };
    let (first, last) = (changes[0], changes[changes.len() - 1]);
    let half_way = first + last.since(first) / 2;
    let (mut cadence, mut started) = (Cadence::default(), first - every.mul_f64(random.random()));
    let (mut unseen, mut delays, mut polls, mut longest_gap) = (changes, Vec::new(), 0, Duration::ZERO);
    while !unseen.is_empty() {
        let (draws, now) =
            (Draws { gap: random.random(), window: 0.0 }, Now { at: started, ..Now::default() });
        let schedule = Schedule { timing: &timing, cadence: &cadence, is_paced: false, draws, now };
        let poll =
            schedule.due(LastAttempt::Succeeded { started, life: Life::new(started, None) }, started).at;
        let seen;
        (seen, unseen) = unseen.split_at(unseen.partition_point(|&change| change <= poll));
        if !seen.is_empty() {
            cadence.note_change(started, poll, now);
        }
        delays.extend(seen.iter().filter(|&&change| change >= half_way).map(|&change| poll.since(change)));
        polls += u32::from(poll >= half_way);
        longest_gap = longest_gap.max(poll.since(started));
        started = poll;
    }
    let even_gap = started.since(half_way) / polls;
    Score {
        delay: (delays.iter().sum::<Duration>() / delays.len() as u32).div_duration_f64(even_gap / 2),
        polls: every.div_duration_f64(even_gap),
        longest_gap: longest_gap.div_duration_f64(every),
    }
}

/// Prints the mean score of several replays, and answers whether it meets `target` and the promises of `adaptive`.
fn meets(target: f64, name: &str, every: Duration, changes: &[Moment]) -> bool {
    let (runs, mut random) = ((2 * SCORED_CHANGES).div_ceil(changes.len()), SmallRng::seed_from_u64(1));
    let mut mean = Score::default();
    for _ in 0..runs {
        let score = replay(every, changes, &mut random);
        mean.delay += score.delay / runs as f64;
        mean.polls += score.polls / runs as f64;
        mean.longest_gap = mean.longest_gap.max(score.longest_gap);
    }
    let Score { delay, polls, longest_gap } = mean;
    println!("{name}: delay {delay:.3} (target {target}), requests {polls:.3}, longest gap {longest_gap:.2}");
    delay <= target && (polls - 1.0).abs() <= 0.03 && longest_gap <= 3.0
}

#[test]
fn random_arrivals_are_found_no_later_than_by_a_fixed_interval() {
    let mut random = SmallRng::seed_from_u64(1);
    for (hours_apart, count) in [(2, 6000), (24, 6000)] {
        let mut at = Moment::from_seconds(1.8e9);
        let changes = (0..count).map(|_| {
            at = at + Duration::from_hours(hours_apart).mul_f64(-(1.0 - random.random::<f64>()).ln());
            at
        });
        let name = format!("random, {hours_apart}h apart");
        assert!(meets(NO_WORSE, &name, Duration::from_hours(2), &changes.collect::<Vec<_>>()));
    }
}

#[test]
#[ignore = "needs the traces that CHANGE_TIMES names"]
fn recorded_changes_are_found_sooner() {
    let folder = std::env::var("CHANGE_TIMES").expect("set CHANGE_TIMES to a folder of traces");
    let mut paths: Vec<_> = std::fs::read_dir(folder).unwrap().map(|file| file.unwrap().path()).collect();
    paths.retain(|path| path.extension().is_some_and(|extension| extension == "txt"));
    paths.sort();
    assert!(!paths.is_empty(), "the folder has no .txt files");
    let mut missed = Vec::new();
    for path in paths {
        let (name, text) =
            (path.file_stem().unwrap().to_string_lossy(), std::fs::read_to_string(&path).unwrap());
        let mut lines = text.lines().map(str::trim).filter(|line| !line.is_empty());
        let every =
            humantime::parse_duration(lines.next().unwrap().trim_start_matches("every").trim()).unwrap();
        let mut changes: Vec<_> = lines.map(|line| Moment::from_seconds(line.parse().unwrap())).collect();
        changes.sort();
        let target = TARGETS.iter().find(|(known, _)| *known == name).map_or(NO_WORSE, |(_, target)| *target);
        if !meets(target, &name, every, &changes) {
            missed.push(name.into_owned());
        }
    }
    assert!(missed.is_empty(), "{missed:?}");
}
