use super::*;

const MS: Duration = Duration::from_millis(1);
const CLASSIC: Timing = Timing {
    interval: MS,
    overcommit_delay: Duration::from_millis(50),
    undercommit_delay: Duration::from_millis(100),
};

fn sample(running: usize, blocked: usize) -> Sample {
    let load = Load { target: 2, cpus: 2, running, blocked, ceiling: 16, ..Load::default() };
    Sample { load, threads: running + blocked, max_threads: 512, ..Sample::default() }
}

/// The milliseconds, of the first 400, at which `read` is true of the decision.
fn times(at: impl Fn(u32) -> Sample, read: impl Fn(Decision) -> bool) -> Vec<u32> {
    let mut policy = Policy::default();
    (0..400).filter(|&ms| read(policy.decide(MS * ms, &at(ms), &CLASSIC))).collect()
}

#[test]
fn an_excess_counts_once_it_has_lasted() {
    let reported = times(|ms| sample(if ms == 40 { 2 } else { 3 }, 0), |d| d.overcommitted);
    assert_eq!(reported, (91..400).collect::<Vec<_>>());
}

#[test]
fn one_thread_is_unparked_per_delay_in_which_none_waited() {
    let at = |ms| Sample { waiting: usize::from(ms == 60), parked: 3, ..sample(1, 1) };
    assert_eq!(times(at, |d| d.unpark), [161, 261, 361]);
    assert!(times(|_| Sample { parked: 3, ..sample(2, 1) }, |d| d.unpark).is_empty());
}

#[test]
fn no_timer_runs_when_no_state_can_matter() {
    assert!(times(|_| Sample { waiting: 2, ..sample(0, 0) }, |d| d.next.is_some()).is_empty());
    assert!(times(|_| sample(1, 1), |d| d.next.is_some()).is_empty());
}

#[test]
fn sampling_slows_without_news_and_stays_within_its_budget() {
    let mut policy = Policy::default();
    let quiet = Sample { backlog: true, ..sample(2, 0) };
    let mut next = |sample| policy.decide(MS, &sample, &CLASSIC).next.unwrap().as_millis();
    let pauses: Vec<_> = (0..192).map(|_| next(quiet)).step_by(32).collect();
    assert_eq!(pauses, [1, 2, 4, 8, 16, 16]);
    assert_eq!(next(Sample { news: true, ..quiet }), 1);
    assert_eq!(next(Sample { news: true, cost: MS, ..quiet }), 50);
}

/// Runs ten seconds in which every permitted thread blocks and `per_ms(threads)` jobs complete
/// each millisecond. Returns the highest ceiling and the median one.
fn grow(per_ms: impl Fn(usize, u32) -> f64) -> (usize, usize) {
    let (mut policy, mut done, mut ceilings) = (Policy::default(), 0.0, vec![24]);
    let mut threads = 0;
    for ms in 0..10_000 {
        let busy = ceilings[ms as usize];
        threads = busy.max(threads);
        done += per_ms(busy, ms);
        let mut seen = Sample { backlog: true, completed: done as u64, threads, ..sample(0, busy) };
        seen.load.ceiling = busy;
        ceilings.push(policy.decide(MS * ms, &seen, &CLASSIC).ceiling);
    }
    ceilings.sort_unstable();
    (ceilings[10_000], ceilings[5_000])
}

#[test]
fn growth_stops_when_it_brings_no_completions() {
    assert_eq!(grow(|_, _| 1.0), (36, 24));
}

#[test]
fn growth_goes_on_while_it_pays_or_nothing_completes() {
    assert_eq!(grow(|threads, _| threads as f64 / 5.0), (512, 512));
    assert_eq!(grow(|_, _| 0.0), (512, 512));
    assert_eq!(grow(|_, ms| if ms < 500 { 1.0 } else { 0.0 }), (512, 512));
}

#[test]
fn growth_settles_where_a_resource_saturates() {
    assert_eq!(grow(|threads, _| threads.min(60) as f64 / 5.0), (144, 72));
}

#[test]
fn growth_from_a_passing_stall_is_given_back() {
    assert_eq!(grow(|_, ms| if ms < 100 { 0.0 } else { 1.0 }), (512, 24));
}
