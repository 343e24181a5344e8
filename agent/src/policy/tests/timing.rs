//! The budget, the imbalance of an application's own threads, and the cadence.

use super::MS;
use crate::policy::{Budget, Cadence, Delays, Demand, Imbalance, Urgency};
use std::time::Duration;

#[test]
fn hungry_pools_take_turns_within_the_budget() {
    for (pools, cpus) in [(8, 2), (3, 8), (2, 2)] {
        let (mut budget, mut served) = (Budget::default(), vec![0; pools]);
        for ms in 0..1000 {
            let mut claim = |pool| budget.claim(MS * ms, (pool, Demand::All), cpus, |_| ());
            (0..pools).for_each(|pool| _ = claim(pool));
            let shares: Vec<_> = (0..pools).map(claim).collect();
            assert!(ms < 50 || shares.iter().sum::<usize>() == cpus, "{ms}: {shares:?}");
            (0..pools).filter(|&pool| shares[pool] > 0).for_each(|pool| served[pool] = ms);
            assert!(served.iter().all(|&last| ms - last <= 40));
        }
    }
}

#[test]
fn idle_pools_are_not_woken_and_a_leaving_one_frees_its_share() {
    let (mut budget, mut woken) = (Budget::default(), Vec::new());
    let mut claim = |pool, demand| budget.claim(MS, (pool, demand), 2, |other| woken.push(other));
    let shares =
        [(0, Demand::Using(0.0)), (1, Demand::All), (2, Demand::All), (2, Demand::Using(0.0))]
            .map(|(pool, demand)| claim(pool, demand));
    assert_eq!((shares, woken), ([2, 2, 1, 1], vec![1, 1]));
}

#[test]
fn a_pool_gets_what_others_leave_and_never_less_than_its_part() {
    let share = |other| {
        let mut budget = Budget::default();
        budget.claim(MS, (0, Demand::Using(other)), 8, |_| ());
        budget.claim(MS, (1, Demand::All), 8, |_| ())
    };
    assert_eq!([0.0, 3.0, 8.0].map(share), [8, 5, 4]);
}

/// The milliseconds, of the first 400, at which an excess is reported and a thread is unparked.
fn imbalances(at: impl Fn(u32) -> (bool, bool)) -> (Vec<u32>, Vec<u32>) {
    let (mut imbalance, delays) = (Imbalance::default(), Delays { over: 50 * MS, under: 100 * MS });
    let all: Vec<_> =
        (0..400).map(|ms| imbalance.update(MS * ms, at(ms).0, at(ms).1, delays)).collect();
    let times =
        |pick: fn((bool, bool)) -> bool| (0..400).filter(|&ms| pick(all[ms as usize])).collect();
    (times(|it| it.0), times(|it| it.1))
}

#[test]
fn an_excess_counts_once_it_has_lasted() {
    assert_eq!(imbalances(|ms| (ms != 40, false)), ((91..400).collect(), vec![]));
}

#[test]
fn one_thread_is_unparked_per_delay_in_which_none_waited() {
    assert_eq!(imbalances(|ms| (false, ms != 60)), (vec![], vec![161, 261, 361]));
}

#[test]
fn sampling_slows_without_news_and_stays_within_its_budget() {
    let (mut cadence, mut now) = (Cadence::default(), 10_000 * MS);
    let mut next = |news, idle_cpu, cost| {
        let pause = cadence.next(now, MS, Urgency { news, idle_cpu, gives_way: false }, cost);
        now += pause;
        pause.as_millis()
    };
    let pauses: Vec<_> = (0..50).map(|_| next(false, false, Duration::ZERO)).collect();
    assert!(pauses.is_sorted() && (pauses[0], pauses[49]) == (1, 32));
    assert_eq!(next(true, false, Duration::ZERO), 1);
    assert_eq!((0..50).map(|_| next(true, false, MS)).last(), Some(66));
    assert_eq!(next(true, true, MS), 4);
}

#[test]
fn a_pool_that_gives_way_is_sampled_soon_but_not_as_if_its_cpus_were_idle() {
    let urgency = Urgency { news: false, idle_cpu: true, gives_way: true };
    let pause = |interval| Cadence::default().next(10_000 * MS, interval, urgency, MS / 10);
    assert_eq!([MS, 1000 * MS].map(pause), [2 * MS, 3 * MS]);
}

#[test]
fn a_long_rest_pays_for_only_a_few_samples() {
    let (mut cadence, urgency) = (Cadence::default(), Urgency { news: true, ..Urgency::default() });
    let pauses = (0..100).map(|_| cadence.next(10_000 * MS, MS, urgency, MS / 10));
    assert_eq!(pauses.take_while(|&pause| pause == MS).count(), 20);
}
