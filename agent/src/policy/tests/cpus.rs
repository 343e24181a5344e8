//! The window, overtaking and pacing. The back end is left out: no kind has a job asleep.

use super::{AUTO, MS};
use crate::common::Quota;
use crate::policy::{Census, Controller, Decision, Firmness, KindSample, Limits, Sample};
use std::time::Duration;

/// A standing queue, and jobs that block anew for each sample.
fn standing(running: usize, blocked: usize, completed: u64) -> Sample<'static> {
    let census = Census {
        running: running as f64,
        blocked: blocked as f64,
        new_blocks: blocked,
        ..Census::default()
    };
    Sample { census, completed, backlog: true, queued: usize::MAX, ..Sample::default() }
}

/// One decision a millisecond. `sample` is given the time and how many jobs are in flight.
fn run(
    limits: Limits,
    millis: u32,
    mut sample: impl FnMut(u32, usize) -> Sample<'static>,
) -> Vec<Decision> {
    let (mut controller, mut jobs) = (Controller::default(), limits.target);
    let decide = |ms| {
        let decision = controller.decide(MS * ms, &sample(ms, jobs), &limits);
        jobs = decision.window.min(limits.max_threads);
        decision
    };
    (0..millis).map(decide).collect()
}

#[test]
fn the_window_is_the_target_while_nothing_blocks() {
    let decisions = run(AUTO, 500, |_, jobs| Sample { idle: MS, ..standing(jobs, 0, 2) });
    assert!(decisions.iter().all(|decision| decision.window == 2 && decision.overtake == 0));
}

#[test]
fn the_window_covers_the_blocked_jobs_with_slack_and_follows_them_down() {
    let blocked = |ms, jobs: usize| if ms < 500 { jobs.min(32) } else { 0 };
    let decisions =
        run(AUTO, 800, |ms, jobs| standing(jobs - blocked(ms, jobs), blocked(ms, jobs), 2));
    assert!(decisions[40].window > 32);
    assert_eq!([499, 799].map(|ms| decisions[ms].window), [32 + 2 + 10, 2]);
}

#[test]
fn one_unlucky_estimate_does_not_close_the_window() {
    let decisions = run(AUTO, 1000, |ms, jobs| {
        let blocked = jobs.min(if ms == 900 { 140 } else { 200 });
        Sample { ran_dry: ms < 500, ..standing(jobs - blocked, blocked, 2) }
    });
    assert!(decisions[899..].iter().all(|decision| decision.window > 220));
}

#[test]
fn one_job_that_is_seen_blocked_lets_in_one_more_and_no_slack() {
    let decisions = run(AUTO, 200, |ms, jobs| {
        let blocked = usize::from(ms == 3);
        standing(jobs - blocked, blocked, (ms % 5 == 4).into())
    });
    assert_eq!(decisions.iter().map(|decision| decision.window).max(), Some(3));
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
            jobs = decision.window;
            decision
        };
        (0..500).map(decide).collect::<Vec<_>>()
    };
    assert!(after(MS) == after(MS * 3_600_000));
}

#[test]
fn a_number_binds_unless_it_covers_the_cpus_and_jobs_block_steadily() {
    let exact = |firmness, completed| {
        let last = &run(Limits { firmness, ..AUTO }, 100, |_, _| standing(2, 5, completed))[99];
        last.window == 2 && last.excuse_after.is_zero()
    };
    assert!(
        exact(Firmness::Below, 2) && exact(Firmness::Covering, 0) && !exact(Firmness::Covering, 2)
    );
}

#[test]
fn samples_count_as_free_while_the_window_is_too_narrow() {
    // Every sample finds both CPUs in use.
    let is_free = |running| {
        let decisions = run(AUTO, 200, |ms, _| standing(running, 8 + ms as usize % 2, 2));
        decisions[199].urgency.idle_cpu
    };
    assert!(is_free(2) && !is_free(12));
}

/// Two long jobs fill the window from the 150th millisecond. Returns when they are first overtaken.
fn overtaken_at(limits: Limits, short_jobs: u64, ran_dry: bool) -> Option<usize> {
    let decisions = run(limits, 2000, |ms, _| {
        let mut sample = standing(2, 0, if ms < 150 { short_jobs } else { 0 });
        sample.census.long = 2 * usize::from(ms >= 150);
        let new_long = 2 * usize::from(ms == 150);
        sample.kinds = vec![KindSample { new_long, ..KindSample::default() }].leak();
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
    for thousandths in [1000, 1200, 1500] {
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
fn one_job_may_start_however_much_of_the_quota_others_spend() {
    for thousandths in [10, 300, 1000, 1500] {
        let (quota, target) = (Some(Quota(thousandths)), Quota(thousandths).threads());
        let limits = Limits { target, share: target, quota, ..AUTO };
        let sample = |_, jobs| Sample { cpu_used: 2 * MS, ..standing(jobs, 0, 1) };
        assert!(run(limits, 200, sample)[50..].iter().all(|decision| decision.window == 1));
    }
}
