//! Labels by the thousand, long ones, and limits that are patterns.

use pwqr_core::{Dispatch, Gate, Pool, SettingError, SubmitError};
use pwqr_tests::harness::{self, Count, MS, Overlap, eventually, steadily};
use std::sync::Arc;
use std::thread::{self, sleep};
use std::time::Duration;

fn label(text: impl ToString) -> Dispatch {
    Dispatch::new().label(&text.to_string())
}

/// Checks that just so many of some jobs with this label start.
#[track_caller]
fn runs_at_once(pool: &Pool, text: &str, jobs: usize) {
    let hold = harness::Gate::default();
    let _open = harness::OnDrop(|| hold.open());
    (0..jobs + 3).for_each(|_| pool.execute_with(label(text), hold.job()).unwrap());
    eventually(|| hold.arrived() >= jobs);
    steadily(|| hold.arrived() == jobs);
}

#[test]
fn idle_labels_are_forgotten_and_a_late_one_can_be_limited() {
    let pool = Pool::builder().limit("early", 3).build().unwrap();
    for n in 0..40_000 {
        // Each way in which a job can fail to run must let go of its label too.
        let later = label(n).after(Duration::from_secs(600));
        match n % 4 {
            0 => assert!(pool.spawn_with(later, || ()).unwrap().cancel()),
            1 => assert!(pool.execute_with(label(n).no_alloc(), || ()).is_err()),
            2 => _ = pool.spawn_with(label(n), || ()).unwrap().cancel(),
            _ => pool.spawn_with(label(n), || ()).unwrap().join().unwrap(),
        }
    }
    pool.set("limit.polite", 2).unwrap();
    runs_at_once(&pool, "polite", 2);
    runs_at_once(&pool, "early", 3);
    let kinds = pool.stats().kinds;
    assert!(kinds.len() < 1000 && kinds.iter().all(|kind| kind.name != "(other names)"));
    assert!(kinds.iter().all(|kind| kind.started <= 6), "an id's counts outlived its kind");
}

#[test]
fn each_of_two_thousand_hosts_keeps_to_its_limit() {
    const HOSTS: usize = 2000;
    let by_name = (0..HOSTS).fold(Pool::builder(), |it, host| it.limit(format!("host/{host}"), 2));
    for builder in [by_name, Pool::builder().limit("host/*", 2)] {
        let (pool, ran) = (builder.build().unwrap(), Count::default());
        let hosts = Vec::from_iter((0..HOSTS).map(|_| Arc::new(Overlap::default())));
        pool.suspend();
        for (index, host) in hosts.iter().enumerate().flat_map(|it| [it; 5]) {
            let (host, count) = (host.clone(), ran.job());
            let fetch = move || (host.during(|| sleep(2 * MS)), count()).1;
            pool.execute_with(label(format!("host/{index}")), fetch).unwrap();
        }
        let kinds = pool.stats().kinds;
        assert!(
            kinds.len() == HOSTS && kinds.iter().all(|it| (it.queued, it.limit) == (5, Some(2)))
        );
        pool.resume();
        eventually(|| ran.get() == 5 * HOSTS);
        assert!(hosts.iter().all(|host| host.take_peak() <= 2));
    }
}

#[test]
fn a_limit_holds_while_its_label_comes_and_goes_among_others() {
    let pool = Pool::builder().limit("host/*", 1).build().unwrap();
    let gate = Gate::builder().limit("host/*", 1).build().unwrap();
    let hosts = Vec::from_iter((0..700).map(|_| [(); 2].map(|()| Overlap::default())));
    let crawl = || {
        pool.scope(|scope| {
            for (index, [in_pool, at_gate]) in hosts.iter().enumerate().cycle().take(10_000) {
                let host = format!("host/{index}");
                let job =
                    scope.spawn_with(label(&host), || in_pool.during(thread::yield_now)).unwrap();
                let pass = gate.enter(&host);
                at_gate.during(thread::yield_now);
                drop(pass);
                job.join().unwrap();
            }
        })
    };
    thread::scope(|scope| (0..4).for_each(|_| _ = scope.spawn(crawl)));
    assert!(hosts.iter().flatten().all(|host| host.take_peak() == 1));
}

#[test]
fn when_every_id_is_in_use_a_limit_holds_or_is_refused() {
    let pool = Pool::builder().limit("host/*", 2).build().unwrap();
    pool.suspend();
    let submit = |text: String| pool.spawn_with(label(text).no_sleep(), || ());
    let mut jobs = Vec::from_iter((0..).map_while(|n| submit(format!("host/{n}")).ok()));
    assert_eq!(jobs.len(), 16_383);
    assert_eq!(submit("host/more".into()).unwrap_err().error(), SubmitError::TooManyKinds);

    jobs.push(submit("unlimited".into()).unwrap());
    assert!(matches!(pool.set("limit.unlimited", 1), Err(SettingError::Unavailable { .. })));
    pool.set("limit.host/7", 1).unwrap();
    thread::scope(|scope| {
        let patient = scope.spawn(|| pool.spawn_with(label("host/more"), || ()).unwrap());
        steadily(|| !patient.is_finished());
        pool.resume();
        jobs.push(patient.join().unwrap());
    });
    jobs.into_iter().for_each(|job| job.join().unwrap());
}

#[test]
fn an_exact_name_wins_and_then_the_longest_pattern() {
    let builder = Pool::builder().limit("host/*", 2).limit("host/big*", 4).limit("host/big1", 3);
    let pool = builder.build().unwrap();
    for (text, jobs) in
        [("host/a", 2), ("host/", 2), ("host/big", 4), ("host/big1", 3), ("host/big12", 4)]
    {
        runs_at_once(&pool, text, jobs);
    }
    pool.set("limit.host/*", 1).unwrap();
    pool.set("limit.host/big1", "auto").unwrap();
    pool.wait_idle();
    runs_at_once(&pool, "host/a", 1);
    runs_at_once(&pool, "host/big1", 4);

    pool.set("limit.*", 1).unwrap();
    pool.spawn(|| ()).join().unwrap();
    assert!(!pool.stats().kinds.last().unwrap().is_named, "a closure has no label");
    let error = pool.set(&format!("limit.{}*", "x".repeat(200)), 1).unwrap_err();
    assert!(error.to_string().contains("141 bytes"));
}

#[test]
fn long_labels_have_limits_of_their_own_by_their_whole_text_or_as_they_are_shown() {
    let [first, second] = ["a", "b"].map(|end| format!("{}{end}", "é/".repeat(100)));
    let pool = Pool::builder().limit(&first, 2).limit(&second, 5).build().unwrap();
    runs_at_once(&pool, &first, 2);
    runs_at_once(&pool, &second, 5);
    pool.set(&format!("limit.{}", pool.stats().kinds[0].name), 3).unwrap();
    pool.wait_idle();
    runs_at_once(&pool, &first, 3);
    assert_eq!(pool.stats().kinds.len(), 2);
}

#[test]
fn there_are_only_so_many_named_limits() {
    let pool = Pool::new().unwrap();
    assert_eq!((0..).take_while(|n| pool.set(&format!("limit.{n}"), 1).is_ok()).count(), 16_384);
    assert!(pool.set("limit.more", 1).unwrap_err().to_string().contains("16,384 named limits"));
    pool.set("limit.0", "auto").unwrap();
    pool.set("limit.more", 1).unwrap();
    assert_eq!(pool.stats().kinds.len(), 16_384);
}

#[test]
fn expired_jobs_are_counted_for_their_kind() {
    let pool = Pool::new().unwrap();
    pool.suspend();
    let jobs =
        ["a", "b", "a"].map(|text| pool.spawn_with(label(text).deadline(MS), || ()).unwrap());
    assert!(jobs.into_iter().all(|job| job.join().unwrap_err().is_expired()));
    assert_eq!(Vec::from_iter(pool.stats().kinds.iter().map(|kind| kind.expired)), [2, 1]);
}

#[test]
fn a_label_keeps_its_id_for_as_long_as_an_inner_pass_has_it() {
    let gate = Gate::builder().limit("host/*", 1).build().unwrap();
    let _passes = ["request", "tenant"].map(|label| gate.enter(label));
    (0..5000).for_each(|host| (0..2).for_each(|_| drop(gate.enter(&format!("host/{host}")))));
    assert_eq!(gate.stats().kinds.iter().map(|kind| kind.in_flight).sum::<usize>(), 1);
}

#[test]
fn labels_of_jobs_that_may_not_allocate_are_forgotten_too() {
    let (pool, hold) = (
        Pool::builder().prepopulate(100, 100).limit("*", 1).build().unwrap(),
        harness::Gate::default(),
    );
    let _open = harness::OnDrop(|| hold.open());
    pool.execute(hold.job()).unwrap();
    (0..400).for_each(|n| eventually(|| pool.execute_with(label(n).no_alloc(), || ()).is_ok()));
}
