//! The documented job loop under automatic concurrency, where the pool's controller steers it.

use pwqr_core::{Builder, Regulator, Wakeup};
use pwqr_tests::harness::*;
use pwqr_tests::load::{Slots, compute};
use std::collections::{HashSet, VecDeque};
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::sync::{Arc, Barrier, Mutex};
use std::thread::{self, sleep};

type Job = Arc<dyn Fn() + Send + Sync>;

struct Shared {
    regulator: Regulator,
    queue: Mutex<VecDeque<Job>>,
    ticket: AtomicU32,
}

struct Loop(Arc<Shared>);

impl Loop {
    fn new(builder: Builder<Regulator>) -> Self {
        let regulator = builder.build().unwrap();
        Self(Arc::new(Shared { regulator, queue: Mutex::default(), ticket: 0.into() }))
    }

    /// With all its threads waiting.
    fn idle(builder: Builder<Regulator>, threads: usize) -> Self {
        let this = Self::new(builder);
        this.start(threads);
        eventually(|| {
            let stats = this.stats();
            stats.waiting + stats.quarantined == threads
        });
        this
    }

    fn start(&self, threads: usize) {
        let work = |shared: Arc<Shared>| {
            let Ok(me) = shared.regulator.register() else { return };
            loop {
                let seen = shared.ticket.load(SeqCst);
                let job = shared.queue.lock().unwrap().pop_front();
                let must_park = match job.map(|job| job()) {
                    Some(()) => me.should_park(),
                    None => match me.wait(&shared.ticket, seen) {
                        Wakeup::Closed => return,
                        wakeup => wakeup == Wakeup::Overcommitted,
                    },
                };
                if must_park && me.park() == Wakeup::Closed {
                    return;
                }
            }
        };
        std::iter::repeat_n(self.0.clone(), threads)
            .for_each(|it| _ = thread::spawn(move || work(it)));
    }

    fn submit(&self, count: usize, job: impl Fn() + Send + Sync + 'static) {
        for job in std::iter::repeat_n(Arc::new(job) as Job, count) {
            self.0.queue.lock().unwrap().push_back(job);
            self.0.ticket.fetch_add(1, SeqCst);
            self.0.regulator.wake(1);
        }
    }

    fn stats(&self) -> pwqr_core::Stats {
        self.0.regulator.stats()
    }
}

impl Drop for Loop {
    fn drop(&mut self) {
        self.0.queue.lock().unwrap().clear();
        self.0.regulator.close();
    }
}

fn overlap() -> &'static Overlap {
    Box::leak(Box::default())
}

#[test]
fn a_wake_that_falls_short_is_remembered_and_every_thread_can_be_had() {
    let threads = Regulator::builder().build().unwrap().concurrency() + 20;
    let (job_loop, all, met) =
        (Loop::idle(Regulator::builder(), threads), Barrier::new(threads), Count::default());
    let count = met.clone();
    job_loop.submit(threads, move || (all.wait(), count.add()).1);
    eventually(|| met.get() == threads);
}

#[test]
fn it_widens_for_jobs_that_sleep_and_the_flag_narrows_it_for_jobs_that_compute() {
    let (job_loop, overlap) = (Loop::idle(Regulator::builder(), 64), overlap());
    job_loop.submit(100_000, || overlap.during(|| sleep(10 * MS)));
    eventually(|| overlap.watch() >= 32);
    job_loop
        .0
        .queue
        .lock()
        .unwrap()
        .iter_mut()
        .for_each(|job| *job = Arc::new(|| overlap.compute()));
    let cpus = job_loop.stats().concurrency;
    eventually(|| (1..=cpus + 1).contains(&overlap.watch()));
    assert!(job_loop.stats().parked > 0 || cpus >= 32);
}

#[test]
fn a_narrow_back_end_gets_few_callers_even_from_a_queue_that_was_filled_before_any_wake() {
    static SLOTS: Slots = Slots::new(2);
    let (job_loop, overlap) = (Loop::new(Regulator::builder()), overlap());
    let job: Job = Arc::new(|| overlap.during(|| SLOTS.with(|| sleep(3 * MS))));
    job_loop.0.queue.lock().unwrap().extend(std::iter::repeat_n(job, 100_000));
    job_loop.start(100);
    eventually(|| job_loop.stats().threads == 100 && (2..=12).contains(&overlap.watch()));
    assert!(job_loop.stats().ceiling <= 32);
}

#[test]
fn a_loop_whose_jobs_are_prompt_has_room_for_a_burst() {
    let (job_loop, ended) = (Loop::idle(Regulator::builder(), 100), Count::default());
    // No more than four are ever in flight or queued, so only their times can have raised the limit.
    eventually(|| {
        let (count, before) = (ended.clone(), ended.get());
        job_loop.submit(4, move || (sleep(5 * MS), count.add()).1);
        eventually(|| ended.get() == before + 4);
        (32..100).contains(&job_loop.stats().ceiling)
    });
}

#[test]
fn threads_that_have_worked_are_used_again_before_any_other() {
    static SLOTS: Slots = Slots::new(2);
    let (job_loop, used) =
        (Loop::idle(Regulator::builder(), 200), Arc::new(Mutex::new(HashSet::new())));
    let (theirs, ran) = (used.clone(), Count::default());
    let (count, peak) = (ran.clone(), overlap());
    job_loop.submit(100_000, move || {
        theirs.lock().unwrap().insert(thread::current().id());
        peak.during(|| SLOTS.with(|| sleep(MS)));
        count.add();
    });
    eventually(|| ran.get() > 2000);
    let (used, stats) = (used.lock().unwrap().len(), job_loop.stats());
    assert!(used <= peak.take_peak() + 2 * stats.concurrency, "{used}");
}

#[test]
fn no_job_is_stranded_while_the_window_moves() {
    let (job_loop, ran) = (Loop::idle(Regulator::builder(), 32), Count::default());
    for burst in 1..=300 {
        let count = ran.clone();
        let job =
            move || (if burst % 3 == 0 { sleep(MS) } else { compute(MS / 10) }, count.add()).1;
        job_loop.submit(10, job);
        eventually(|| ran.get() == 10 * burst);
    }
}

#[test]
fn a_number_the_classic_switch_or_a_probe_keeps_the_classic_meaning_of_a_wake() {
    let cpus = Regulator::builder().build().unwrap().concurrency();
    let classic: [fn(&Regulator, usize); 4] = [
        |regulator, cpus| _ = regulator.set_concurrency(cpus).unwrap(),
        |regulator, _| regulator.set("classic", "on").unwrap(),
        |regulator, _| _ = regulator.excess(),
        |regulator, _| _ = regulator.overcommit_fd().unwrap(),
    ];
    for make_classic in classic {
        let (job_loop, gate) = (Loop::idle(Regulator::builder(), cpus + 3), Gate::default());
        make_classic(&job_loop.0.regulator, cpus);
        let theirs = gate.clone();
        let job: Job = Arc::new(move || theirs.wait());
        job_loop.0.queue.lock().unwrap().extend(std::iter::repeat_n(job, cpus + 3));
        assert_eq!(job_loop.0.regulator.wake(cpus + 3), cpus);
        eventually(|| gate.arrived() == cpus);
        steadily(|| gate.arrived() == cpus);
        gate.open();
    }
}

#[test]
fn wakes_that_are_owed_outlive_a_change_to_a_number() {
    let threads = Regulator::builder().build().unwrap().concurrency() + 3;
    let job_loop = Loop::idle(Regulator::builder().set("sample-interval", "1s"), threads);
    let gate = Gate::default();
    let theirs = gate.clone();
    job_loop.submit(threads, move || theirs.wait());
    job_loop.0.regulator.set_concurrency(threads).unwrap();
    eventually(|| gate.arrived() == threads);
    gate.open();
}

#[test]
fn a_delay_that_was_set_still_holds_the_flag_back() {
    let job_loop = Loop::new(Regulator::builder().overcommit_delay(DEADLINE));
    let (threads, job) = (job_loop.stats().concurrency + 3, Arc::new(|| compute(MS)) as Job);
    job_loop.0.queue.lock().unwrap().extend(std::iter::repeat_n(job, 100_000));
    job_loop.start(threads);
    eventually(|| job_loop.stats().busy == threads);
    steadily(|| job_loop.stats().parked == 0);
    job_loop.0.regulator.set("overcommit-delay", "1ms").unwrap();
    eventually(|| job_loop.stats().parked > 0);
}

#[test]
fn a_loop_whose_jobs_are_refused_runs_fewer() {
    static SERVER: Slots = Slots::new(12);
    let (jobs, calls) = (Loop::idle(Regulator::builder(), 100), Count::default());
    let counted = calls.clone();
    jobs.submit(100_000, move || {
        counted.add();
        SERVER
            .within(Default::default(), || sleep(20 * MS))
            .unwrap_or_else(pwqr_core::report_overload);
    });
    eventually(|| {
        let (before, refused) = (calls.get(), jobs.stats().overloads);
        eventually(|| calls.get() >= before + 500);
        refused > 0 && jobs.stats().overloads - refused < 25
    });
}
