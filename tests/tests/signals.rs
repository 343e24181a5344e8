//! The real-time signal, and downsizing inside long jobs.
#![allow(unsafe_code)]

use pwqr_agent::sys::sigrt::RtSignal;
use pwqr_core::{Pool, Regulator, SignalDelivery, checkpoint, preemptible};
use pwqr_tests::harness::*;
use pwqr_tests::tasks;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

static HANDLED: AtomicUsize = AtomicUsize::new(0);

fn handle(number: i32) {
    extern "C" fn count(_: i32) {
        HANDLED.fetch_add(1, SeqCst);
    }
    // SAFETY: the handler only touches an atomic.
    unsafe { libc::signal(number, count as *const () as usize) };
}

/// Eight jobs that call `step` until the test ends. `inside` wraps each one's loop.
struct LongJobs {
    steps: [Count; 8],
    done: Arc<AtomicBool>,
    pool: Pool,
}

impl LongJobs {
    fn start(name: &str, inside: fn(&dyn Fn()), step: fn()) -> Self {
        let jobs = Self {
            steps: Default::default(),
            done: Arc::default(),
            pool: Pool::builder().name(name).concurrency(8).build().unwrap(),
        };
        for steps in jobs.steps.clone() {
            let done = jobs.done.clone();
            let work = move || {
                while !done.load(SeqCst) {
                    step();
                    steps.add();
                }
            };
            jobs.pool.execute(move || inside(&work)).unwrap();
        }
        jobs.all_advance();
        jobs
    }

    fn all_advance(&self) {
        let before = self.steps.each_ref().map(Count::get);
        eventually(|| self.steps.iter().zip(before).all(|(steps, before)| steps.get() > before));
    }

    fn obey_the_target(self) {
        let runnable =
            || tasks::named(self.pool.name()).iter().filter(|task| task.runnable).count();
        self.pool.set_concurrency(1).unwrap();
        eventually(|| self.pool.stats().stopped == 7 && runnable() == 1);
        let newcomer = self.pool.spawn(|| ());
        self.all_advance();
        assert!(!newcomer.is_finished(), "a new job went ahead of stopped ones");
        self.pool.set_concurrency(8).unwrap();
        eventually(|| runnable() >= 8);
    }
}

impl Drop for LongJobs {
    fn drop(&mut self) {
        self.done.store(true, SeqCst);
    }
}

#[test]
fn checkpoints_obey_the_target_and_take_turns() {
    isolated(|| LongJobs::start("checked", |work| work(), checkpoint).obey_the_target());
}

#[test]
fn preemptible_regions_obey_the_target_and_take_turns() {
    isolated(|| LongJobs::start("preempted", |work| preemptible(work), || ()).obey_the_target());
}

#[test]
fn a_stopped_lock_holder_cannot_deadlock_those_that_spin_for_it() {
    static LOCKED: AtomicBool = AtomicBool::new(false);
    isolated(|| {
        let jobs = LongJobs::start(
            "spinning",
            |work| work(),
            || {
                while LOCKED.swap(true, SeqCst) {
                    std::thread::yield_now();
                }
                checkpoint();
                LOCKED.store(false, SeqCst);
                std::thread::yield_now();
            },
        );
        jobs.pool.set_concurrency(1).unwrap();
        let total = || jobs.steps.iter().map(Count::get).sum::<usize>();
        for _ in 0..5 {
            eventually(|| jobs.pool.stats().stopped > 0);
            let before = total();
            eventually(|| total() > before);
        }
    });
}

#[test]
fn regions_may_allocate_and_submit() {
    // One arena, so that a stopped thread can hold the lock that the agent needs.
    isolated_under(&["env", "MALLOC_ARENA_MAX=1"], || {
        let step = || {
            Pool::global().unwrap().execute(|| drop(std::hint::black_box(vec![0u8; 5000]))).unwrap()
        };
        let jobs = LongJobs::start("allocating", |work| preemptible(work), step);
        jobs.pool.set_concurrency(1).unwrap();
        (0..10).for_each(|_| jobs.all_advance());
    });
}

#[test]
fn no_thread_sees_eintr_outside_a_region() {
    fn nap() {
        assert_eq!(nix::poll::poll(&mut [], 1u8), Ok(0));
    }
    isolated(|| {
        let jobs = LongJobs::start(
            "napping",
            |work| work(),
            || {
                preemptible(|| {
                    (
                        pwqr_tests::load::compute(MS),
                        pwqr_core::blocking(nap),
                        pwqr_tests::load::compute(MS),
                    )
                });
                nap();
            },
        );
        jobs.pool.set_concurrency(1).unwrap();
        while jobs.pool.stats().signals < 200 {
            nap();
        }
        assert_eq!(jobs.pool.stats().panicked, 0);
    });
}

#[test]
fn a_region_restores_the_mask_even_on_panic() {
    isolated(|| {
        let regulator = Regulator::builder().build().unwrap();
        let signal = RtSignal::new(regulator.stats().signal.unwrap()).unwrap();
        let _me = regulator.register().unwrap();
        signal.set_blocked(true);
        assert!(std::panic::catch_unwind(|| preemptible(|| preemptible(|| panic!()))).is_err());
        assert!(signal.set_blocked(false));
    });
}

#[test]
fn handled_and_blocked_signals_are_left_alone() {
    isolated(|| {
        let top = libc::SIGRTMAX();
        handle(top);
        RtSignal::new(top - 1).unwrap().set_blocked(true);
        assert_eq!(Pool::new().unwrap().stats().signal, Some(top - 2));
        assert_eq!(
            Pool::builder().signal(Some(top - 9)).build().unwrap().stats().signal,
            Some(top - 9)
        );
        assert_eq!(Pool::builder().signal(None).build().unwrap().stats().signal, None);
        let refusal = Pool::builder().signal(Some(top)).build().unwrap_err().to_string();
        assert_eq!(refusal, format!("signal {top} is in use by the application"));
        let unnamed = Regulator::builder().signal_delivery(SignalDelivery::Process).build();
        assert!(unnamed.unwrap_err().to_string().contains("needs the signal's number"));
        // SAFETY: our handler is installed.
        unsafe { libc::raise(top) };
        assert_eq!(HANDLED.load(SeqCst), 1);
    });
}

fn the_flag_works_alone(before: fn(), after: fn(&Pool), reason: &str) {
    isolated(|| {
        before();
        let jobs = LongJobs::start("flagged", |work| work(), checkpoint);
        after(&jobs.pool);
        // An excess that lasts, so that the agent has something to signal.
        let done = jobs.done.clone();
        jobs.pool.set_concurrency(10).unwrap();
        (0..2)
            .map(|_| done.clone())
            .for_each(|done| jobs.pool.execute(move || while !done.load(SeqCst) {}).unwrap());
        eventually(|| jobs.pool.stats().running == 10 && jobs.pool.stats().queued == 0);
        jobs.pool.set_concurrency(1).unwrap();
        eventually(|| {
            jobs.pool.stats().stopped >= 7
                && jobs.pool.stats().degraded.iter().any(|why| why.contains(reason))
        });
        assert_eq!(HANDLED.load(SeqCst), 0);
    });
}

#[test]
fn with_every_signal_taken() {
    the_flag_works_alone(
        || RtSignal::all().for_each(|signal| handle(signal.number())),
        |_| (),
        "every real-time signal",
    );
}

#[test]
fn with_every_signal_blocked() {
    the_flag_works_alone(
        || RtSignal::all().for_each(|signal| _ = signal.set_blocked(true)),
        |_| (),
        "every real-time signal",
    );
}

#[test]
fn with_the_signal_taken_over_later() {
    the_flag_works_alone(
        || (),
        |pool| handle(pool.stats().signal.unwrap()),
        "in use by the application",
    );
}

#[test]
fn with_the_signal_queue_full() {
    use nix::sys::resource::{Resource, setrlimit};
    the_flag_works_alone(
        || setrlimit(Resource::RLIMIT_SIGPENDING, 0, 0).unwrap(),
        |_| (),
        "EAGAIN",
    );
}
