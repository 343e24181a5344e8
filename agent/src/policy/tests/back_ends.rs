//! The limits of kinds whose queues never run dry, and whose jobs do nothing but wait.

use super::{AUTO, MS};
use crate::policy::{Census, Children, Controller, Decision, KindSample, Overrun, Sample};
use std::ops::Range;
use std::time::Duration;

/// What a back end is asked, once a millisecond for each kind.
struct Call<'a> {
    ms: usize,
    kind: usize,
    in_flight: &'a [usize],
}

impl Call<'_> {
    fn callers(&self) -> f64 {
        self.in_flight.iter().sum::<usize>() as f64
    }

    /// The speed of each caller, if `slots` are served at a time.
    fn sharing(&self, slots: f64) -> f64 {
        (slots / self.callers()).min(1.0)
    }
}

#[derive(Clone, Copy)]
struct Job {
    started: usize,
    /// The milliseconds that it still needs at full speed.
    left: f64,
}

struct Load {
    kinds: usize,
    children: Children,
    /// Whether each job in flight has a child. The process has three others.
    spawns: bool,
    /// For how long the CPUs idle in each millisecond.
    idle: Duration,
    /// One job in ten never ends, until there are this many such.
    residents: usize,
    /// The time that each job's deadline allows.
    allowed: Option<Duration>,
    /// How it is reported when jobs take longer.
    overrun: fn(Duration) -> Overrun,
}

const ONE: Load = Load {
    kinds: 1,
    children: Children::None,
    spawns: false,
    idle: Duration::from_millis(2),
    residents: 0,
    allowed: None,
    overrun: Overrun::Streak,
};

const BUSY: Load = Load { children: Children::Transient, idle: Duration::ZERO, ..ONE };

/// What each kind did in each millisecond.
struct History(Vec<Vec<KindSample>>);

impl Load {
    /// Runs for twelve seconds. A job takes 5 to 15 ms at a `speed` of 1.
    fn run(self, speed: impl Fn(&Call) -> f64) -> History {
        let (mut controller, mut decision) = (Controller::default(), Decision::initial(2));
        let (mut jobs, mut started) = (vec![Vec::<Job>::new(); self.kinds], 0);
        let step = |ms: usize| {
            let mut in_flight = Vec::from_iter(jobs.iter().map(Vec::len));
            let mut kinds = vec![KindSample::default()];
            for (kind, jobs) in jobs.iter_mut().enumerate() {
                let speed = speed(&Call { ms, kind, in_flight: &in_flight });
                jobs.iter_mut().for_each(|job| job.left -= speed);
                let ended = jobs.extract_if(.., |job| job.left <= 0.0);
                let took = Vec::from_iter(ended.map(|job| MS * (ms - job.started) as u32));
                kinds.push(KindSample {
                    completed: took.len() as u64,
                    queued: 1_000_000,
                    has_expired: self.allowed.is_some(),
                    overrun: self
                        .allowed
                        .filter(|it| took.iter().min().is_some_and(|t| t > it))
                        .map(self.overrun),
                    ..KindSample::default()
                });
            }

            in_flight = Vec::from_iter(jobs.iter().map(Vec::len));
            let has_room = |kind: usize, in_flight: &[usize]| {
                decision
                    .limits
                    .get(kind + 1)
                    .copied()
                    .flatten()
                    .is_none_or(|it| in_flight[kind] < it)
            };
            let excused = jobs.iter().flatten();
            let excused =
                excused.filter(|job| MS * (ms - job.started) as u32 > decision.excuse_after);
            let excused = excused.count();
            let (most, before) = ((decision.window + excused).min(AUTO.max_threads), started);
            while in_flight.iter().sum::<usize>() < most {
                let mut turns = (0..self.kinds).map(|turn| (started + turn) % self.kinds);
                let Some(kind) = turns.find(|&kind| has_room(kind, &in_flight)) else { break };
                // Multiples of the golden ratio spread evenly without repeating.
                let left = 5.0 + 10.0 * (started as f64 * 0.618_033_989).fract();
                let stays = started % 10 == 9 && started / 10 < self.residents;
                jobs[kind]
                    .push(Job { started: ms, left: if stays { f64::INFINITY } else { left } });
                (in_flight[kind], started) = (in_flight[kind] + 1, started + 1);
            }

            for (kind, jobs) in kinds[1..].iter_mut().zip(&jobs) {
                (kind.in_flight, kind.blocked) = (jobs.len(), jobs.len() as f64);
                kind.ages = jobs.iter().map(|job| MS * (ms - job.started) as u32).sum();
            }
            let blocked = (in_flight.iter().sum::<usize>() - excused) as f64;
            let backlog = (0..self.kinds).any(|kind| has_room(kind, &in_flight));
            let spawned = if self.spawns { in_flight.iter().sum() } else { 0 };
            let sample = Sample {
                census: Census {
                    blocked,
                    excused,
                    new_blocks: started - before,
                    ..Census::default()
                },
                completed: kinds.iter().map(|kind| kind.completed).sum(),
                backlog,
                queued: if backlog { 1_000_000 } else { 0 },
                ran_dry: !backlog,
                idle: self.idle,
                children: self.children,
                child_count: decision.count_children.then_some(3 + spawned),
                kinds: &kinds,
                ..Sample::default()
            };
            decision = controller.decide(MS * ms as u32, &sample, &AUTO);
            kinds.split_off(1)
        };
        History((0..12_000).map(step).collect())
    }
}

impl History {
    fn of(&self, kind: usize) -> Self {
        Self(self.0.iter().map(|kinds| vec![kinds[kind]]).collect())
    }

    fn in_flight(&self, millis: Range<usize>) -> Vec<usize> {
        let total = |kinds: &Vec<KindSample>| kinds.iter().map(|kind| kind.in_flight).sum();
        let mut totals = Vec::from_iter(self.0[millis].iter().map(total));
        totals.sort_unstable();
        totals
    }

    fn most(&self, millis: Range<usize>) -> usize {
        self.in_flight(millis).pop().unwrap()
    }

    fn median(&self, millis: Range<usize>) -> usize {
        self.in_flight(millis.clone())[millis.len() / 2]
    }

    /// How many jobs were served at full speed, on average.
    fn served(&self, millis: Range<usize>) -> f64 {
        let completed = self.0[millis.clone()].iter().flatten().map(|kind| kind.completed);
        10.5 * completed.sum::<u64>() as f64 / millis.len() as f64
    }
}

const ALL: Range<usize> = 0..12_000;
const LATE: Range<usize> = 6000..12_000;

/// A server that is at its best with `best` callers, each of which then has half its full speed.
fn thrashing(call: &Call, best: f64) -> f64 {
    1.0 / (1.0 + (call.callers() / best).powi(2))
}

#[test]
fn independent_waits_get_every_thread() {
    assert_eq!(ONE.run(|_| 1.0).median(LATE), 512);
}

#[test]
fn a_back_end_is_kept_full_by_few_more_callers_than_it_has_slots() {
    for slots in [1, 3, 12, 60] {
        let history = ONE.run(|call| call.sharing(slots as f64));
        let (most, usual, served) = (history.most(ALL), history.median(LATE), history.served(LATE));
        assert!((slots..=(2 * slots).max(4)).contains(&usual), "{usual} for {slots}");
        assert!(most <= (4 * slots).max(32), "{most} for {slots}");
        assert!(served > 0.95 * slots as f64, "{served} of {slots}");
    }
}

#[test]
fn a_back_end_that_thrashes_stays_near_its_best_rate_however_many_kinds_call_it() {
    for (kinds, best) in [(1, 4.0), (1, 16.0), (6, 8.0), (6, 16.0)] {
        let history = Load { kinds, ..ONE }.run(|call| thrashing(call, best));
        let (most, served) = (history.most(ALL), history.served(LATE));
        assert!(served > 0.85 * best / 2.0 && most <= 64, "{kinds}, {best}: {served}, {most}");
    }
}

#[test]
fn a_stall_adds_no_callers_to_a_back_end_that_is_known_to_be_full() {
    let stall = 3000..3300;
    let history = ONE.run(|call| if stall.contains(&call.ms) { 0.0 } else { call.sharing(16.0) });
    assert!(history.most(3000..6000) <= 32, "{}", history.most(3000..6000));
    assert!(history.served(3400..4400) > 14.0);
}

#[test]
fn callers_that_a_long_stall_let_in_are_taken_back() {
    for stall in [0..200, 2000..4000] {
        let speed = |call: &Call| if stall.contains(&call.ms) { 0.0 } else { call.sharing(16.0) };
        let history = ONE.run(speed);
        assert!(history.most(ALL) > 64 && history.median(9000..12_000) <= 32);
    }
}

#[test]
fn jobs_that_are_there_to_stay_do_not_shut_out_the_rest_of_their_kind() {
    for residents in [5, 20, 50] {
        let speed = |call: &Call| (8.0 / (call.callers() - residents as f64).max(1.0)).min(1.0);
        let served = Load { residents, ..ONE }.run(speed).served(LATE);
        assert!(served > 7.0, "{served} beside {residents}");
    }
}

#[test]
fn the_limit_follows_a_back_end_that_gains_or_loses_slots() {
    for (before, after) in [(4, 40), (40, 4)] {
        let history =
            ONE.run(|call| call.sharing(if call.ms < 3000 { before } else { after } as f64));
        let usual = history.median(9000..12_000);
        assert!((after..=2 * after).contains(&usual), "{usual} after {before} became {after}");
    }
}

#[test]
fn jobs_that_never_end_keep_a_fifth_of_the_threads_free_until_it_looks_like_a_deadlock() {
    let history = ONE.run(|_| 0.0);
    assert_eq!([history.most(0..9900), history.most(ALL)], [409, 512]);
}

#[test]
fn a_kind_that_hangs_leaves_the_others_their_rate() {
    let speed = |call: &Call| match call.kind {
        0 => (8.0 / call.in_flight[0] as f64).min(1.0),
        _ => f64::from(call.ms < 1000),
    };
    let history = Load { kinds: 3, ..ONE }.run(speed);
    let (served, most) = (history.of(0).served(LATE), history.most(ALL));
    assert!(served > 7.5 && most < AUTO.max_threads, "{served}, {most}");
}

#[test]
fn a_kind_that_hangs_does_not_swell_another_kinds_limit() {
    let speed = |call: &Call| match call.kind {
        0 => (8.0 / call.in_flight[0] as f64).min(1.0),
        _ => f64::from(call.ms < 1000) * (8.0 / call.in_flight[1] as f64).min(1.0),
    };
    let most = Load { kinds: 2, ..ONE }.run(speed).of(0).most(2500..12_000);
    assert!(most <= 32, "{most}");
}

#[test]
fn kinds_with_back_ends_of_their_own_get_limits_of_their_own() {
    let slots = [4, 40];
    let speed = |call: &Call| (slots[call.kind] as f64 / call.in_flight[call.kind] as f64).min(1.0);
    let history = Load { kinds: 2, ..ONE }.run(speed);
    for (kind, slots) in slots.into_iter().enumerate() {
        let usual = history.of(kind).median(LATE);
        assert!((slots..=2 * slots).contains(&usual), "{usual} for {slots}");
    }
}

#[test]
fn children_that_fill_the_cpus_draw_no_more_jobs_however_long_they_take() {
    for slowness in [1.0, 10.0, 1e6] {
        let load = Load { spawns: true, ..BUSY };
        let most = load.run(|call| call.sharing(2.0) / slowness).most(ALL);
        assert!(most <= 8, "{most} at {slowness}");
    }
}

#[test]
fn children_that_leave_the_cpus_idle_are_like_any_other_wait() {
    let history = Load { children: Children::Transient, spawns: true, ..ONE }.run(|_| 0.1);
    assert_eq!(history.median(LATE), 512);
}

#[test]
fn jobs_that_wait_for_queued_ones_get_them_beside_children_that_are_not_theirs() {
    assert!(BUSY.run(|_| 0.0).most(0..6000) >= 128);
}

#[test]
fn the_trace_in_the_readme_is_what_happens() {
    let history = ONE.run(|call| call.sharing(12.0));
    let in_flight = [20, 60, 100, 140, 200, 280, 400].map(|ms| history.most(ms..ms + 1));
    assert_eq!(in_flight, [4, 8, 16, 32, 16, 8, 18]);
}

#[test]
fn a_climb_that_makes_jobs_late_is_cut_short() {
    // Its first answer comes so late that the silence has let in a crowd.
    let slow = |call: &Call| call.sharing(4.0) / 6.0;
    let untimed = ONE.run(slow);
    for overrun in [Overrun::Streak, Overrun::Slight] {
        let timed = Load { allowed: Some(200 * MS), overrun, ..ONE }.run(slow);
        let (with, without) = (timed.median(2000..4000), untimed.median(2000..4000));
        assert!(with <= 8 && without > 40, "{with} against {without}");
        assert!(timed.served(LATE) > 0.9 * untimed.served(LATE), "{}", timed.served(LATE));
    }
}

#[test]
fn jobs_that_are_often_a_little_late_by_themselves_are_not_cut_short() {
    let load = Load { allowed: Some(200 * MS), overrun: Overrun::Slight, ..ONE };
    assert_eq!(load.run(|_| 1.0 / 18.0).median(LATE), 512);
}
