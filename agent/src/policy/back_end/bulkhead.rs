//! Keeping threads for healthy kinds, so that those whose back ends hang cannot take them all.
//!
//! A kind is *stuck* while none of its jobs is ending. It may have hung, or its jobs may be waiting for
//! queued ones.

use super::kind::Kind;
use super::stall::DEADLOCK;
use crate::policy::mean::{Streak, fade};
use crate::policy::sample::{Limits, forget};
use std::time::Duration;

/// A kind may have this many threads for each one that it leaves free, as a network switch shares
/// its buffer. So one kind gets four fifths of `max-threads`, and the next four fifths of the rest.
const SHARE: usize = 4;
/// The stuck kinds together leave one part in this many, and so do the others of what remains.
const LEFT_TOGETHER: usize = 10;
/// A pool's only kind may have every thread while this many of its jobs end each second, since a
/// newcomer would soon get one.
const BRISK: f64 = 50.0;
const RATE_MEMORY: Duration = Duration::from_millis(200);
/// Kinds that may be deadlocked leave one part in this many for a newcomer, and newcomers leave half of
/// that for the kinds that have shown that they are healthy.
const LEFT_AT_LAST: usize = 64;

#[derive(Clone, Debug, Default)]
pub(super) struct Bulkhead {
    /// The pool's completions a second.
    rate: f64,
    /// For how long each kind has had jobs queued with none ending.
    stalls: Vec<Streak>,
    /// The jobs of the stuck kinds that have a queue, and since when they have been so many.
    stuck_jobs: (usize, Duration),
    /// For how long the stuck kinds have had half of the threads.
    crowded: Streak,
    /// The most threads that kinds whose jobs end have lately needed at once.
    needed: f64,
    pub newcomers: Newcomers,
}

/// Whether a kind that is not known to be healthy may start its first job before a sample has seen it.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub(super) enum Newcomers {
    #[default]
    Welcome,
    /// As long as the pool has no more jobs in flight than this.
    Within(usize),
    Wait,
}

/// What one kind asks of the threads.
#[derive(Clone, Copy)]
struct Claim {
    in_flight: usize,
    queued: usize,
    /// The most jobs that its other limits might soon let it have.
    usable: usize,
    is_healthy: bool,
    may_be_deadlocked: bool,
}

impl Bulkhead {
    pub fn forget(&mut self, retired: &[usize]) {
        forget(&mut self.stalls, retired);
    }

    /// Returns the most threads that each kind may have.
    pub fn update(
        &mut self,
        (now, elapsed): (Duration, Duration),
        kinds: &[Kind],
        limits: &Limits,
    ) -> Vec<usize> {
        let (claims, max) = (self.observe((now, elapsed), kinds, limits), limits.max_threads);
        let sum = |of: fn(&Claim) -> usize| claims.iter().map(of).sum::<usize>();
        let free = max.saturating_sub(sum(|it| it.in_flight));
        let stuck = sum(|it| if it.is_healthy { 0 } else { it.in_flight });
        let needed = self.needed.round() as usize;

        let stuck_jobs =
            sum(|it| if it.is_healthy || it.queued == 0 { 0 } else { it.in_flight + it.queued });
        if stuck_jobs != self.stuck_jobs.0 {
            self.stuck_jobs = (stuck_jobs, now);
        }
        let is_all_here = now >= self.stuck_jobs.1 + DEADLOCK
            && sum(|it| if it.may_be_deadlocked { it.queued } else { 0 }) <= free;
        // The first entry is for the kinds that found no room in the table. A job loop has no other.
        let is_alone = claims.len() == 1 || (claims.len() == 2 && self.rate >= BRISK);

        let share_out =
            |room, wants: fn(&Claim) -> Option<usize>| fair(room, claims.iter().map(wants));
        let most_of = |threads: usize| threads - threads / LEFT_TOGETHER;
        let healthy = share_out(most_of(max.saturating_sub(stuck)), |it| {
            it.is_healthy.then_some((it.in_flight + it.queued).min(it.usable))
        });
        let unproven = share_out(most_of(max).saturating_sub(stuck), |it| {
            (!it.is_healthy).then_some(it.queued)
        });
        let stalled = share_out(free.saturating_sub(needed.max(max / LEFT_AT_LAST)), |it| {
            it.may_be_deadlocked.then_some(it.queued)
        });
        let first_jobs = max.saturating_sub(stuck + needed.max(max / LEFT_AT_LAST / 2));
        self.newcomers = match () {
            () if !is_crowded(stuck, limits) => Newcomers::Welcome,
            () if first_jobs > max / LEFT_TOGETHER / 2 => {
                Newcomers::Within(max - free + first_jobs)
            }
            () => Newcomers::Wait,
        };
        let firsts =
            share_out(if is_crowded(stuck, limits) { first_jobs } else { claims.len() }, |it| {
                (!it.is_healthy && it.in_flight == 0 && it.queued > 0).then_some(1)
            });

        let most = |(index, claim): (usize, &Claim)| {
            let Claim { in_flight, queued, is_healthy, may_be_deadlocked, .. } = *claim;
            let own = ((free + in_flight) * SHARE / (SHARE + 1)).max(limits.target);
            let first = if queued > 0 {
                firsts[index].min(1)
            } else {
                (self.newcomers != Newcomers::Wait).into()
            };
            match () {
                () if is_alone || (may_be_deadlocked && is_all_here) => max,
                () if is_healthy => own.min(healthy[index]).max(1),
                () => {
                    own.min(in_flight + unproven[index]).max(in_flight + stalled[index]).max(first)
                }
            }
        };
        claims.iter().enumerate().map(most).collect()
    }

    fn observe(
        &mut self,
        (now, elapsed): (Duration, Duration),
        kinds: &[Kind],
        limits: &Limits,
    ) -> Vec<Claim> {
        let samples = || kinds.iter().map(|kind| kind.flow.sample);
        let ending = samples().filter(|it| it.completed > 0).map(|it| it.in_flight.max(1));
        self.needed = fade(self.needed, elapsed, DEADLOCK).max(ending.sum::<usize>() as f64);
        let completed = samples().map(|it| it.completed).sum::<u64>() as f64;
        self.rate = fade(self.rate, elapsed, RATE_MEMORY) + completed / RATE_MEMORY.as_secs_f64();

        let stuck = kinds.iter().filter(|kind| kind.is_stuck()).map(|it| it.flow.sample.in_flight);
        let crowded_for = self.crowded.update(is_crowded(stuck.sum(), limits), now);
        self.stalls.resize_with(kinds.len(), Streak::default);
        let claim = |(stall, kind): (&mut Streak, &Kind)| {
            let sample = kind.flow.sample;
            // Once threads are scarce, an end from before the trouble proves nothing.
            let is_proven = crowded_for.is_none_or(|time| kind.flow.ended_at >= Some(now - time));
            let is_healthy = !kind.is_stuck() && is_proven;
            let stuck_for = stall.update(sample.completed == 0 && sample.queued > 0, now);
            Claim {
                in_flight: sample.in_flight,
                queued: sample.queued,
                usable: 2 * (sample.in_flight + limits.target),
                is_healthy,
                may_be_deadlocked: !is_healthy && stuck_for >= Some(DEADLOCK),
            }
        };
        self.stalls.iter_mut().zip(kinds).map(claim).collect()
    }
}

/// Whether so many stuck jobs make threads scarce. A very small pool has none to keep.
fn is_crowded(stuck: usize, limits: &Limits) -> bool {
    limits.max_threads >= LEFT_TOGETHER && stuck > limits.max_threads / 2
}

/// Divides `room` equally, except that none gets more than it wants while another has less. Whatever is
/// left over is open to each. Those that want `None` get nothing.
fn fair(mut room: usize, wants: impl Iterator<Item = Option<usize>>) -> Vec<usize> {
    let wants = Vec::from_iter(wants);
    let mut order = Vec::from_iter(wants.iter().zip(0..).filter_map(|(it, at)| Some(((*it)?, at))));
    order.sort_unstable();
    let mut parts = vec![0; wants.len()];
    for (served, &(wanted, index)) in order.iter().enumerate() {
        parts[index] = wanted.min(room.div_ceil(order.len() - served));
        room -= parts[index];
    }
    order.into_iter().for_each(|(_, index)| parts[index] += room);
    parts
}
