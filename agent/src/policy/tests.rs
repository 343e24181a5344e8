//! The controller on a pool of two CPUs whose jobs are only numbers.

use super::*;
use crate::cgroup::Quota;

const MS: Duration = Duration::from_millis(1);
const AUTO: Limits =
    Limits { target: 2, cpus: 2, share: 2, kind: Target::Auto, overtaking: true, quota: None };

/// A standing queue on an otherwise idle machine, and jobs that block anew for each sample.
fn standing(running: usize, blocked: usize, completed: u64) -> Sample {
    let census = Census {
        running: running as f64,
        blocked: blocked as f64,
        new_blocks: blocked,
        ..Census::default()
    };
    let machine = RunQueues { runnable: running, cpus: 2 };
    Sample { census, completed, backlog: true, queued: usize::MAX, machine, ..Sample::default() }
}

/// One decision a millisecond. `sample` is given the time and how many jobs are in flight.
fn run(limits: Limits, millis: u32, mut sample: impl FnMut(u32, usize) -> Sample) -> Vec<Decision> {
    let (mut controller, mut last) = (Controller::default(), Decision::initial(2));
    let decide = |ms| {
        last = controller.decide(
            MS * ms,
            &sample(ms, last.window.min(last.ceiling).min(512)),
            &limits,
        );
        last
    };
    (0..millis).map(decide).collect()
}

/// Ten seconds in which every job blocks and `per_ms(jobs, ms)` complete each millisecond, while
/// `others(jobs)` threads run elsewhere. Returns the most in flight, and the median.
fn grow(per_ms: impl Fn(usize, u32) -> f64, others: impl Fn(usize) -> usize) -> (usize, usize) {
    let (mut done, mut in_flight) = (0.0f64, Vec::new());
    run(AUTO, 10_000, |ms, jobs| {
        in_flight.push(jobs);
        done = done.fract() + per_ms(jobs, ms);
        let machine = RunQueues { runnable: others(jobs), cpus: 2 };
        Sample { machine, ..standing(0, jobs, done as u64) }
    });
    in_flight.sort_unstable();
    (in_flight[9_999], in_flight[5_000])
}

#[test]
fn the_window_is_the_target_while_nothing_blocks() {
    let decisions = run(AUTO, 500, |_, jobs| Sample { idle: MS, ..standing(jobs, 0, 2) });
    assert!(decisions.iter().all(|decision| decision.window == 2 && decision.overtake == 0));
}

#[test]
fn the_window_covers_the_blocked_jobs_with_slack_and_follows_them_down() {
    let blocked = |ms, jobs: usize| if ms < 500 { jobs.min(18) } else { 0 };
    let decisions =
        run(AUTO, 700, |ms, jobs| standing(jobs - blocked(ms, jobs), blocked(ms, jobs), 2));
    assert!(decisions[20].window > 20);
    assert_eq!([499, 500].map(|ms| decisions[ms].window), [27, 2]);
}

#[test]
fn one_unlucky_estimate_does_not_close_the_window() {
    let decisions = run(AUTO, 1000, |ms, jobs| {
        let blocked = jobs.min(if ms == 900 { 140 } else { 200 });
        let mut sample = standing(jobs - blocked, blocked, 2);
        (sample.census.unread, sample.ran_dry) = (jobs.saturating_sub(32), ms < 500);
        sample
    });
    assert!(decisions[899..].iter().all(|decision| decision.window > 220));
}

#[test]
fn idle_time_widens_the_window_where_samples_miss_the_blocks() {
    let window =
        |idle| run(AUTO, 2000, |_, jobs| Sample { idle, ..standing(jobs - 1, 1, 2) })[1999].window;
    assert_eq!([Duration::ZERO, MS / 100, MS].map(window), [5, 7, 14]);
}

#[test]
fn the_length_of_a_pause_does_not_matter_to_the_load_after_it() {
    let after = |pause: Duration| {
        let (mut controller, mut jobs) = (Controller::default(), 2);
        let decide = |ms: u32| {
            let running = if ms == 0 || ms > 200 { 2 } else { 0 };
            let mut sample = standing(running, jobs - running, (!(10..=100).contains(&ms)).into());
            (sample.ran_dry, sample.idle) = (ms == 0, MS / 10);
            let decision = controller.decide(pause + MS * ms, &sample, &AUTO);
            jobs = decision.window.min(decision.ceiling);
            decision
        };
        (0..500).map(decide).collect::<Vec<_>>()
    };
    assert!(after(MS) == after(MS * 3_600_000));
}

#[test]
fn a_number_binds_unless_it_covers_the_cpus_and_jobs_block_steadily() {
    let exact = |kind, completed| {
        let last = run(Limits { kind, ..AUTO }, 100, |_, _| standing(2, 5, completed))[99];
        last.window == 2 && last.excuse_after.is_zero()
    };
    assert!(exact(Target::Below, 2) && exact(Target::Covering, 0) && !exact(Target::Covering, 2));
}

#[test]
fn growth_stops_when_it_brings_no_completions() {
    let (most, usual) = grow(|_, _| 1.0, |_| 0);
    assert!(most <= 36 && usual <= 32, "{most} {usual}");
}

#[test]
fn growth_goes_on_while_it_pays_or_nothing_completes() {
    assert_eq!(grow(|jobs, _| jobs as f64 / 5.0, |_| 0), (512, 512));
    assert_eq!(grow(|_, _| 0.0, |_| 0), (512, 512));
    assert_eq!(grow(|_, ms| if ms < 500 { 1.0 } else { 0.0 }, |_| 0), (512, 512));
}

#[test]
fn growth_settles_where_a_resource_saturates() {
    let (most, usual) = grow(|jobs, _| jobs.min(60) as f64 / 5.0, |_| 0);
    assert!(most <= 144 && (60..=120).contains(&usual), "{most} {usual}");
}

#[test]
fn growth_from_a_passing_stall_is_given_back() {
    let stall = |from| grow(move |_, ms| (!(from..from + 200).contains(&ms)).into(), |_| 0);
    for (most, usual) in [stall(0), stall(1000)] {
        assert!(most == 512 && usual <= 32, "{most} {usual}");
    }
}

#[test]
fn a_bottleneck_keeps_few_more_jobs_than_it_can_serve() {
    for places in [1, 3, 12] {
        let (_, usual) = grow(|jobs, _| jobs.min(places) as f64, |_| 0);
        assert!((places..=(2 * places).max(4)).contains(&usual), "{usual} for {places}");
    }
}

#[test]
fn recurring_stalls_at_a_bottleneck_soon_stop_adding_jobs() {
    let decisions = run(AUTO, 10_000, |ms, jobs| standing(0, jobs, (ms % 500 < 450).into()));
    let most = decisions[5000..].iter().map(|decision| decision.ceiling).max();
    assert!(most <= Some(32), "{most:?}");
}

#[test]
fn growth_resumes_when_a_bottleneck_gives_way_to_long_waits() {
    let rate = |jobs, ms| if ms < 2000 { 1.0 } else { jobs as f64 / 50.0 };
    assert_eq!(grow(rate, |_| 0).1, 512);
}

#[test]
fn a_rate_that_has_fallen_does_not_have_to_fill_a_round() {
    // The rate falls to an eighth as soon as the ceiling has doubled, but nothing goes silent.
    let completes = |ms: u32, jobs| jobs <= 16 || ms.is_multiple_of(8);
    let decisions = run(AUTO, 200, |ms, jobs| standing(0, jobs, completes(ms, jobs).into()));
    let reaches = |ceiling| decisions.iter().position(|it| it.ceiling >= ceiling).unwrap();
    assert!(reaches(64) - reaches(32) < 40, "{decisions:?}");
}

#[test]
fn the_first_rate_after_a_silence_takes_as_few_jobs_in_a_large_pool_as_in_a_small_one() {
    for size in [32, 256] {
        let (mut most, mut completed) = (0, 0);
        run(AUTO, 500, |_, jobs| {
            most = jobs.max(most);
            completed += u64::from(most == size);
            standing(0, jobs, (most >= size).into())
        });
        assert!((16..20).contains(&completed), "{completed} of {size}");
    }
}

#[test]
fn samples_count_as_free_while_a_pool_is_too_small_and_may_grow() {
    // Every sample finds both CPUs in use.
    let is_free = |running, blocked: fn(u32, usize) -> usize| {
        let decisions = run(AUTO, 200, |ms, jobs| standing(running, blocked(ms, jobs), 2));
        decisions[199].urgency.idle_cpu
    };
    let (few, at_ceiling) = (|ms, _| 8 + ms as usize % 2, |_, jobs| jobs - 2);
    assert!(is_free(2, few) && !is_free(12, few) && !is_free(2, at_ceiling));
}

#[test]
fn no_smaller_ceiling_is_tried_while_the_cpus_are_the_bottleneck() {
    let decisions = run(AUTO, 2000, |ms, jobs| {
        let blocked = jobs.min(if ms < 40 { 32 } else { 29 });
        standing(jobs - blocked, blocked, 2)
    });
    assert!(decisions[40..].iter().all(|decision| decision.ceiling >= 32));
}

/// The most jobs in flight in each 100 ms, if the last 20 of them hold up every job. That ends early
/// once `enough` are in flight.
fn pauses(queued: usize, enough: usize) -> Vec<usize> {
    let (mut most, mut released) = (vec![0; 50], false);
    run(AUTO, 5000, |ms, jobs| {
        most[ms as usize / 100] = most[ms as usize / 100].max(jobs);
        released = ms % 100 < 80 || (released && ms % 100 > 80) || jobs >= enough;
        let flowing = standing(jobs - jobs.min(2), jobs.min(2), 10);
        Sample { queued, ..if released { flowing } else { standing(0, jobs, 0) } }
    });
    most
}

#[test]
fn one_pause_draws_jobs_in_but_the_next_ones_do_not() {
    let most = pauses(usize::MAX, usize::MAX);
    assert!(most[0] >= 32 && most[2..].iter().all(|&jobs| jobs <= 10), "{most:?}");
}

#[test]
fn a_pool_that_keeps_up_takes_no_surge_for_a_pause() {
    let most = pauses(1, usize::MAX);
    assert!(most.iter().all(|&jobs| jobs >= 32), "{most:?}");
}

#[test]
fn jobs_that_wait_for_queued_ones_are_not_kept_waiting_ever_longer() {
    let most = pauses(usize::MAX, 24);
    assert!(most.iter().all(|&jobs| jobs >= 24), "{most:?}");
}

#[test]
fn a_bunch_of_jobs_is_awaited_for_as_long_as_it_usually_blocks() {
    // Each job blocks for 100 ms and computes for 10. Then all run at once, and block for good.
    let decisions = run(AUTO, 3400, |ms, jobs| match ms {
        2998 => standing(jobs, 0, 0),
        ..3000 => standing(jobs - jobs.min(20), jobs.min(20), (ms % 5 == 0).into()),
        _ => standing(0, jobs, 0),
    });
    let [before, due, overdue] = [2999, 3100, 3399].map(|ms| decisions[ms].window);
    assert!(due == before && overdue > 512, "{before}, {due}, {overdue}");
}

#[test]
fn the_ceiling_outlasts_a_second_without_blocks_but_not_many() {
    let decisions = run(AUTO, 10_000, |ms, jobs| {
        let blocked = if ms < 1000 { jobs.min(100) } else { 0 };
        standing(jobs - blocked, blocked, (blocked / 8).max(2) as u64)
    });
    let [soon, late] = [2000, 9999].map(|ms| decisions[ms].ceiling);
    assert!(soon > 75 && late == Decision::initial(2).ceiling, "{soon}, then {late}");
}

#[test]
fn work_done_elsewhere_adds_no_threads_however_long_it_takes() {
    for rate in [0.2, 0.02, 0.0] {
        assert!(grow(|_, _| rate, |jobs| jobs).0 <= 8, "children at {rate}");
    }
    assert!(grow(|_, _| 0.2, |_| 2).0 <= 8);
}

#[test]
fn an_unrelated_load_does_not_stop_growth() {
    for hog in [2, 64] {
        assert_eq!(grow(|jobs, _| jobs as f64 / 50.0, |_| hog).1, 512);
        assert_eq!(grow(|_, _| 0.0, |_| hog).1, 512);
    }
}

#[test]
fn a_surge_on_a_busy_host_is_followed_as_closely_as_on_an_idle_one() {
    let decisions = run(AUTO, 110, |ms, jobs| {
        let (ran_dry, machine) = (ms < 80, RunQueues { runnable: 2, cpus: 2 });
        let sample = if ran_dry { standing(0, 5, 1) } else { standing(0, jobs, 0) };
        Sample { ran_dry, machine, ..sample }
    });
    assert_eq!(decisions[80].urgency, Urgency { news: true, idle_cpu: true });
    assert!(decisions[109].ceiling >= 32);
}

#[test]
fn a_pool_that_keeps_up_is_not_held_back() {
    let arrivals = |ms: u32, jobs: usize| {
        let due = ms as usize;
        Sample { queued: due.saturating_sub(jobs), ..standing(0, jobs.min(due), 1) }
    };
    let decisions = run(AUTO, 400, arrivals);
    assert!((20..400).all(|ms| decisions[ms].window.min(decisions[ms].ceiling) + 5 > ms));
}

/// Two long jobs fill the window from the 150th millisecond. Returns when they are first overtaken.
fn overtaken_at(limits: Limits, short_jobs: u64, ran_dry: bool) -> Option<usize> {
    let decisions = run(limits, 2000, |ms, _| {
        let mut sample = standing(2, 0, if ms < 150 { short_jobs } else { 0 });
        (sample.census.long, sample.census.new_long) =
            (2 * usize::from(ms >= 150), 2 * usize::from(ms == 150));
        Sample { ran_dry: ran_dry && ms < 150, queued: 1, ..sample }
    });
    decisions.iter().position(|decision| decision.overtake > 0)
}

#[test]
fn long_jobs_are_overtaken_among_short_ones_or_once_nothing_moves() {
    assert_eq!(overtaken_at(AUTO, 1, true), Some(150));
    assert_eq!(overtaken_at(AUTO, 0, true), Some(899));
    assert_eq!(overtaken_at(AUTO, 1, false), Some(899));
    assert_eq!(overtaken_at(Limits { overtaking: false, ..AUTO }, 1, true), None);
}

#[test]
fn a_quota_is_spent_evenly() {
    for thousandths in [300, 1000, 1500] {
        let (quota, mut used) = (Quota(thousandths), Vec::new());
        let limits =
            Limits { target: quota.threads(), share: quota.threads(), quota: Some(quota), ..AUTO };
        run(limits, 1000, |_, jobs| {
            used.push(jobs as u64);
            Sample { cpu_used: MS * jobs as u32, ..standing(jobs, 0, 1) }
        });
        for period in used[100..].chunks(100).map(|period| 10 * period.iter().sum::<u64>()) {
            assert!(period.abs_diff(thousandths) <= 60, "{period} of {thousandths}");
        }
    }
}

#[test]
fn other_threads_that_spend_the_quota_do_not_starve_the_pool() {
    let limits = Limits { target: 1, share: 1, quota: Some(Quota(1000)), ..AUTO };
    let decisions = run(limits, 200, |_, jobs| Sample { cpu_used: 2 * MS, ..standing(jobs, 0, 1) });
    assert!(decisions[50..].iter().all(|decision| decision.window == 1));
}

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
        let pause = cadence.next(now, MS, Urgency { news, idle_cpu }, cost);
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
fn a_long_rest_pays_for_only_a_few_samples() {
    let (mut cadence, urgency) = (Cadence::default(), Urgency { news: true, idle_cpu: false });
    let pauses = (0..100).map(|_| cadence.next(10_000 * MS, MS, urgency, MS / 10));
    assert_eq!(pauses.take_while(|&pause| pause == MS).count(), 20);
}
