//! `Gate`, on real threads.
#![cfg_attr(not(feature = "linux"), allow(unused))]

#[cfg(feature = "linux")]
use pwqr_core::control::{Pid, Process};
use pwqr_core::{Gate, Pool, SettingError};
#[cfg(feature = "linux")]
use pwqr_tests::app::ctl;
use pwqr_tests::harness::{self, Count, MS, Overlap, eventually, steadily};
use pwqr_tests::load::{Slots, compute};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Barrier, Mutex};
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

/// Has `threads` threads do `request` again and again, until `watch` returns or panics.
fn serving(threads: usize, request: impl Fn(usize) + Sync, watch: impl FnOnce()) {
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, SeqCst);
        }
    }
    let (done, request) = (&AtomicBool::new(false), &request);
    thread::scope(|scope| {
        let _stop = Stop(done);
        for index in 0..threads {
            scope.spawn(move || {
                while !done.load(SeqCst) {
                    request(index);
                }
            });
        }
        watch();
    });
}

#[test]
fn threads_with_one_label_go_in_the_order_in_which_they_came_and_labels_take_turns() {
    let (gate, order) = (&Gate::builder().concurrency(1).build().unwrap(), &Mutex::new(Vec::new()));
    gate.set("suspended", "on").unwrap();
    thread::scope(|scope| {
        for (number, label) in ["a", "a", "a", "b", "b", "c"].into_iter().enumerate() {
            scope.spawn(move || {
                let _pass = gate.enter(label);
                // It spins, since a thread that slept would let the next one in beside it.
                loop {
                    if let Ok(mut order) = order.try_lock() {
                        break order.push(number);
                    }
                }
            });
            eventually(|| gate.stats().queued == number + 1);
        }
        gate.set("suspended", "off").unwrap();
    });
    assert_eq!(*order.lock().unwrap(), [0, 3, 5, 1, 4, 2]);
    let stats = gate.stats();
    assert_eq!((stats.submitted, stats.completed, stats.peak_queued, stats.busy), (6, 6, 6, 0));
}

#[test]
fn a_hundred_connections_that_compute_all_get_served_a_few_at_a_time() {
    let (gate, overlap) = (Gate::new().unwrap(), Overlap::default());
    let served = [(); 100].map(|()| Count::default());
    let request = |index: usize| {
        let _pass = gate.enter("request");
        overlap.compute();
        served[index].add();
    };
    serving(served.len(), request, || {
        eventually(|| served.iter().all(|count| count.get() >= 10));
        eventually(|| (1..=2 * gate.stats().concurrency + 1).contains(&overlap.watch()));
    });
}

#[test]
fn it_widens_for_threads_that_wait_for_each_other() {
    let (gate, all) = (Gate::new().unwrap(), Barrier::new(40));
    thread::scope(|scope| {
        (0..40).for_each(|_| _ = scope.spawn(|| (gate.enter("meeting"), all.wait()).1));
    });
    assert_eq!(gate.stats().peak_busy, 40);
}

#[test]
fn it_widens_for_threads_that_only_try() {
    let gate = Gate::new().unwrap();
    let request = |_| match gate.try_enter("call") {
        Some(_pass) => sleep(20 * MS),
        None => sleep(MS),
    };
    serving(gate.stats().concurrency + 20, request, || {
        eventually(|| gate.stats().busy >= gate.stats().concurrency + 15);
    });
    assert!(gate.stats().rejected > 0);
}

#[test]
fn a_narrow_back_end_gets_few_callers_and_holds_up_no_other_label() {
    let (gate, slots, overlap) = (Gate::new().unwrap(), Slots::new(2), Overlap::default());
    let request = |_| {
        let _pass = gate.enter("db");
        overlap.during(|| slots.with(|| sleep(3 * MS)));
    };
    serving(200, request, || {
        eventually(|| gate.stats().completed > 1000 && (2..=12).contains(&overlap.watch()));
        eventually(|| gate.try_enter("page").is_some() && gate.stats().queued > 100);
    });
}

#[test]
fn a_named_limit_is_reached_and_never_exceeded_whether_its_passes_are_outer_or_inner() {
    let (gate, overlap) = (Gate::builder().limit("db", 5).build().unwrap(), Overlap::default());
    let request = |index: usize| {
        let _outer = index.is_multiple_of(2).then(|| gate.enter("request"));
        let _query = gate.enter("db");
        overlap.during(|| sleep(MS));
    };
    serving(30, request, || {
        // The window may take any number of jobs to open that far.
        let mut peak = 0;
        eventually(|| {
            peak = peak.max(overlap.take_peak());
            peak >= 5 && gate.stats().completed > 1000
        });
        assert_eq!(peak, 5);
        assert!(matches!(gate.set("limit.db", -1), Err(SettingError::Invalid { .. })));
        gate.set("limit.db", 9).unwrap();
        eventually(|| overlap.watch() == 9);
    });
    assert!(gate.stats().kinds.iter().all(|kind| (kind.in_flight, kind.queued) == (0, 0)));
}

#[test]
fn a_try_and_a_timed_wait_give_up_and_leave_nothing_behind() {
    let gate = Gate::builder().limit("db", 1).build().unwrap();
    let held = gate.enter("db");
    let attempts = || {
        let began = Instant::now();
        assert!(gate.try_enter("db").is_none() && gate.enter_timeout("db", 20 * MS).is_none());
        assert!(began.elapsed() >= 20 * MS);
    };
    thread::scope(|scope| {
        scope.spawn(attempts).join().unwrap();
        scope.spawn(|| (gate.enter("request"), attempts()).1).join().unwrap();
        let stats = gate.stats();
        assert_eq!(
            (stats.rejected, stats.cancelled, stats.queued, stats.kinds[0].queued),
            (1, 1, 0, 0)
        );
        let patient = scope.spawn(|| gate.enter_timeout("db", Duration::MAX).is_some());
        eventually(|| gate.stats().queued == 1);
        drop(held);
        assert!(patient.join().unwrap());
    });
}

#[test]
fn entering_again_is_part_of_the_same_job_and_passes_may_be_dropped_in_any_order() {
    let gate = Gate::builder().concurrency(1).limit("a", 1).limit("b", 1).build().unwrap();
    let in_flight = || Vec::from_iter(gate.stats().kinds.iter().map(|kind| kind.in_flight));
    let first = gate.enter("a");
    gate.set("suspended", "on").unwrap();
    let [second, named, other] = ["a", "b", "c"].map(|label| gate.enter(label));
    drop(first);
    assert_eq!(in_flight(), [1, 1, 0]);
    drop(second);
    assert_eq!(in_flight(), [0, 1, 0]);
    drop(named);
    assert_eq!((gate.stats().busy, gate.stats().completed), (1, 0));
    drop(other);
    assert_eq!((in_flight(), gate.stats().busy, gate.stats().completed), (vec![0; 3], 0, 1));
}

#[test]
fn a_panic_frees_the_pass_and_an_exit_the_thread() {
    struct EntersLast(&'static Gate);
    impl Drop for EntersLast {
        fn drop(&mut self) {
            drop([self.0.enter("db"), self.0.enter("db")]);
        }
    }
    thread_local!(static LAST: std::cell::OnceCell<EntersLast> = const { std::cell::OnceCell::new() });
    let gate = &*Box::leak(Box::new(Gate::builder().limit("db", 1).build().unwrap()));
    let body = move || {
        LAST.with(|last| _ = last.set(EntersLast(gate)));
        let _pass = gate.enter("db");
        std::panic::resume_unwind(Box::new(()));
    };
    assert!(thread::spawn(body).join().is_err());
    assert_eq!((gate.stats().threads, gate.stats().completed), (0, 2));
}

#[test]
fn a_pools_jobs_may_use_gates() {
    let (pool, gates) = (Pool::new().unwrap(), [(); 2].map(|()| Gate::new().unwrap()));
    let job = || (gates[0].enter("outer"), gates[1].enter("inner"), compute(MS / 10)).2;
    pool.scope(|scope| (0..200).for_each(|_| _ = scope.spawn(job)));
    assert_eq!(gates.map(|gate| gate.stats().completed), [200, 200]);
}

#[cfg(feature = "linux")]
#[test]
fn a_forked_child_goes_straight_through() {
    harness::isolated(|| {
        let gate = Gate::builder().limit("db", 1).build().unwrap();
        let mut pass = Some(gate.enter("db"));
        gate.set("suspended", "on").unwrap();
        harness::in_forked_child(|| {
            pass.take();
            assert!(gate.try_enter("db").is_some());
        });
        assert_eq!(gate.stats().busy, 1);
    });
}

#[cfg(feature = "linux")]
#[test]
fn an_operator_sees_it_as_a_pool_in_which_a_thread_without_a_pass_is_idle() {
    harness::isolated(|| {
        let gate = Gate::builder().name("front").limit("db", 1).build().unwrap();
        let (pid, hold) = (std::process::id(), harness::Gate::default());
        let process = Process::open(Pid(pid)).unwrap();
        let id = process.pool(Some("front")).unwrap().id;
        let states = || {
            let mut states =
                Vec::from_iter(process.threads(id).unwrap().into_iter().map(|it| it.state));
            states.sort();
            states
        };
        thread::scope(|scope| {
            scope.spawn(|| (drop(gate.enter("db")), hold.wait()));
            eventually(|| hold.arrived() == 1);
            let findings = ctl(&format!("doctor {pid} --pool front --json")).json();
            assert_eq!(findings[0]["kind"], "idle");

            (0..3).for_each(|_| _ = scope.spawn(|| (gate.enter("db"), hold.wait()).1));
            eventually(|| states() == ["blocked", "idle", "queued", "queued"]);
            steadily(|| hold.arrived() == 2);
            let status = ctl(&format!("status {pid} --json")).json();
            assert!(status["mode"] == "gate" && status["jobs"][0]["queued"] == 2, "{status}");
            ctl(&format!("set {pid} max-threads 3")).fails(2, "a gate has no use for it");
            ctl(&format!("set-limit {pid} db 3")).ok();
            eventually(|| hold.arrived() == 4);
            hold.open();
        });
    });
}
