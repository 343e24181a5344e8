//! Overtaking between kinds: one with a backlog may not fill the window while others need the CPUs.
//!
//! Workers take the kinds' jobs in turn, but a turn of 50 ms and a turn of 0.2 ms are not equal. So
//! each kind with a backlog is held to an equal part of the CPUs that the other kinds leave, and the
//! window gets one more place, which only those others can take.
//!
//! A kind whose jobs are mostly long is treated so even with no backlog. Each of its jobs is overtaken,
//! which makes room for its next, so otherwise they would pile up on the CPUs and never queue.
//!
//! A kind that uses less than its part is never held. Its jobs may be runnable only because they wait
//! for a CPU, and holding them would free nothing.

use super::BRIEF_JOB;
use super::mean::{GLIMPSE, Mean, fade};
use super::overtaking::Majority;
use super::sample::{KindSample, Limits, Sample, forget};
use super::window::staffing;
use std::time::Duration;

/// A kind that has had a job queued for this long wants all the CPU time that it can get.
const HUNGRY: Duration = Duration::from_millis(25);
/// After a job of some kind, another is expected for this long.
const EXPECTED: Duration = Duration::from_millis(750);
/// The time constant of a kind's use of the CPUs.
const LATELY: Duration = Duration::from_millis(100);
/// A kind that is held to its part uses nearly all of that, so only one below this share of it is let be.
const LIGHT: f64 = 0.75;
/// A kind that uses less than this share of the CPUs does not even give way to an executor.
const NEGLIGIBLE: f64 = 0.1;

#[derive(Clone, Debug, Default)]
struct Rival {
    running: Mean,
    blocked: Mean,
    majority: Majority,
    /// The CPUs that its jobs have lately used.
    usage: f64,
    /// For how long it has had a job queued.
    standing: Duration,
    expected_until: Duration,
}

impl Rival {
    /// A long job's CPU time shows only at its end.
    fn uses_less_than(&self, cpus: f64) -> bool {
        self.usage < cpus && !self.majority.is_long()
    }
}

#[derive(Clone, Debug, Default)]
pub(super) struct Rivals {
    kinds: Vec<Rival>,
}

/// What there is to divide.
#[derive(Clone, Copy, Debug)]
pub(super) struct Offer {
    pub window: usize,
    /// Slack keeps a CPU from idling when a job blocks. Beside other busy threads it only crowds them,
    /// so then it is kept for the kinds that mostly sleep.
    pub has_slack: bool,
}

/// Whether it is the kind's back end, and not the CPUs, that keeps its jobs queued.
fn is_held(kind: &KindSample, limit: Option<usize>) -> bool {
    let automatic = limit.filter(|_| 2.0 * kind.blocked >= kind.in_flight as f64);
    kind.named.or(automatic).is_some_and(|limit| super::is_at_limit(kind.in_flight, limit))
}

impl Rivals {
    /// Lowers the limits in `most`. Returns whether the `window` should have one more place.
    pub fn update(
        &mut self,
        (now, elapsed): (Duration, Duration),
        sample: &Sample,
        limits: &Limits,
        Offer { window, has_slack }: Offer,
        most: &mut [Option<usize>],
    ) -> bool {
        forget(&mut self.kinds, sample.retired);
        self.kinds.resize_with(sample.kinds.len(), Rival::default);
        let active = self.kinds.iter().filter(|rival| now < rival.expected_until).count();
        let light = LIGHT * limits.share as f64 / active.max(1) as f64;
        let (mut hungry, mut others, mut used) = (Vec::new(), 0, 0.0);
        for (index, (rival, kind)) in self.kinds.iter_mut().zip(sample.kinds).enumerate() {
            let running = rival.running.add(kind.in_flight as f64 - kind.blocked, elapsed);
            rival.blocked.add(kind.blocked, elapsed);
            rival.standing = if kind.queued > 0 {
                rival.standing + elapsed.min(GLIMPSE)
            } else {
                Duration::ZERO
            };
            if kind.in_flight + kind.queued > 0 || kind.completed > 0 {
                rival.expected_until = now + EXPECTED;
            }
            rival.majority.count(kind.completed, kind.new_long, limits);
            rival.usage =
                fade(rival.usage, elapsed, LATELY) + kind.cpu_time.div_duration_f64(LATELY);
            let is_heavy = rival.majority.is_long() && kind.in_flight > 0;
            if (is_heavy || rival.standing >= HUNGRY)
                && !is_held(kind, most[index])
                && !rival.uses_less_than(light)
            {
                hungry.push(index);
            } else if now < rival.expected_until {
                (others, used) = (others + 1, used + running);
            }
        }
        if !limits.overtaking || limits.share == 0 || hungry.is_empty() || hungry.len() + others < 2
        {
            return false;
        }

        let (cpus, count) = (limits.share as f64, hungry.len() as f64);
        let each = ((cpus - used) / count).max(cpus / (count + others as f64)).ceil();
        // The kernel shares the CPUs by thread, so rivals need equal parts of the window's slack too.
        let runnable = window as f64 - self.kinds.iter().map(|it| it.blocked.0).sum::<f64>();
        let equal = if hungry.len() > 1 { runnable / count } else { 0.0 };
        for (index, kind) in sample.kinds.iter().enumerate() {
            // Any other kind may use all the CPUs, but not crowd them with more jobs than that.
            let (each, equal) = hungry.binary_search(&index).map_or((cpus, 0.0), |_| (each, equal));
            // Brief jobs give up their places so soon that turns are fair enough.
            if elapsed.mul_f64(each) >= BRIEF_JOB.mul_f64(kind.completed as f64)
                && !self.kinds[index].uses_less_than(light)
            {
                let rival = &self.kinds[index];
                let part = if has_slack || rival.blocked.0 >= rival.running.0 {
                    let blocked = rival.blocked.0.max(kind.blocked);
                    blocked + equal.max(each + staffing(blocked, each))
                } else {
                    rival.blocked.0 + each
                };
                let part = part.round() as usize;
                most[index] = Some(most[index].map_or(part, |limit| limit.min(part)));
            }
        }
        others > 0 && each * count <= cpus
    }

    /// The jobs, queued or in flight, of the kinds that use too little CPU time to be worth holding back.
    pub fn sleepers(&self, sample: &Sample, limits: &Limits) -> usize {
        let kinds = self.kinds.iter().zip(sample.kinds);
        let light =
            kinds.filter(|(rival, _)| rival.uses_less_than(NEGLIGIBLE * limits.share as f64));
        light.map(|(_, kind)| kind.queued + kind.in_flight).sum()
    }
}
