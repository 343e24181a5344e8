//! Loom models of submit, sleep and close, on the real regulator. The queue is a bare relaxed
//! counter, so that it lends the protocol no ordering. No timer ever fires, so a lost wake-up is a
//! deadlock. `tests/mutants.sh` shows that each model needs the fence or re-check that it covers.

use super::{JobSource, Workers};
use crate::Stats;
use crate::ledger::Ledger;
use crate::regulator::monitor::Setup;
use crate::regulator::threads::{State, Thread};
use crate::settings::{Key, Mode, Settings, Source, Value};
use loom::thread::{self, JoinHandle};
use pwqr_agent::shim::Ordering::Relaxed;
use pwqr_agent::shim::{AtomicU32, Condvar, Mutex};
use std::sync::Arc;

#[derive(Default)]
struct Jobs {
    queued: AtomicU32,
    started: Mutex<u32>,
    changed: Condvar,
}

impl JobSource for Jobs {
    fn any(&self) -> bool {
        self.queued.load(Relaxed) > 0
    }
    fn any_urgent(&self) -> bool {
        false
    }
    fn any_held(&self) -> bool {
        false
    }
    fn limits_changed(&self) {}
    fn startable(&self, _: usize) -> usize {
        self.queued.load(Relaxed) as usize
    }
    fn retune(&self, _: &Settings, _: usize) {}
    fn report(&self, _: &mut Stats) {}
}

impl Jobs {
    fn await_started(&self, count: u32) {
        let mut started = self.started.lock().unwrap();
        while *started < count {
            started = self.changed.wait(started).unwrap();
        }
    }
}

struct Model {
    workers: Arc<Workers>,
    jobs: Arc<Jobs>,
    threads: Vec<JoinHandle<()>>,
}

impl Model {
    /// Workers that follow the job loop's protocol, and call `job` for each job.
    fn start(target: u64, threads: usize, job: fn(&Workers, &Thread, &Jobs)) -> Self {
        let jobs = Arc::<Jobs>::default();
        let setup = Setup::for_test(Mode::Regulated, target);
        let ledger = Ledger::new(1, setup.locking).into();
        let workers = Arc::new(Workers::new(setup, ledger, jobs.clone(), false));
        let entered: Vec<_> =
            (0..threads).map(|_| workers.monitor.lock().threads.add(State::Waiting)).collect();
        let work = |me: Arc<Thread>| {
            let (workers, jobs) = (workers.clone(), jobs.clone());
            thread::spawn(move || {
                let mut admitted = workers.first_wait(&me);
                while let Some(mut search) = admitted.map(Some) {
                    while jobs.queued.fetch_update(Relaxed, Relaxed, |n| n.checked_sub(1)).is_ok() {
                        search.take().into_iter().for_each(|search| workers.found_work(search));
                        *jobs.started.lock().unwrap() += 1;
                        jobs.changed.notify_all();
                        job(&workers, &me, &jobs);
                        if workers.must_rest(&me) {
                            break;
                        }
                    }
                    admitted = workers.rest(&me, search);
                }
            })
        };
        Self { threads: entered.into_iter().map(work).collect(), workers, jobs }
    }

    fn submit(&self, count: u32) {
        for _ in 0..count {
            self.jobs.queued.fetch_add(1, Relaxed);
            self.workers.notify();
        }
    }

    fn finish(self, count: u32) {
        self.jobs.await_started(count);
        self.workers.monitor.close();
        self.threads.into_iter().for_each(|worker| worker.join().unwrap());
        assert_eq!(self.workers.searchers.count(), 0);
    }
}

fn check(preemptions: usize, model: impl Fn() + Send + Sync + 'static) {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound.get_or_insert(preemptions);
    builder.check(model);
}

#[test]
fn a_job_submitted_while_the_worker_goes_to_sleep_runs() {
    check(3, || {
        let model = Model::start(1, 1, |_, _, _| ());
        model.submit(3);
        model.finish(3);
    });
}

#[test]
fn a_searcher_that_takes_a_job_wakes_a_worker_for_the_next() {
    check(1, || {
        let model = Model::start(2, 2, |_, _, jobs| jobs.await_started(2));
        model.submit(2);
        model.finish(2);
    });
}

#[test]
fn waking_eagerly_or_ceasing_to_strands_no_job() {
    check(1, || {
        let model = Model::start(2, 2, |_, _, jobs| jobs.await_started(2));
        model.workers.searchers.set_eager(true);
        model.submit(1);
        model.workers.monitor.read(|_| model.workers.searchers.set_eager(false));
        model.submit(1);
        model.finish(2);
    });
}

#[test]
fn a_blocked_worker_is_replaced_and_the_excess_parks() {
    check(2, || {
        let model = Model::start(1, 2, |workers, me, jobs| {
            workers.monitor.lock().threads.set(me.slot, State::Hinted);
            jobs.await_started(2);
            workers.monitor.lock().threads.set(me.slot, State::Running);
        });
        model.submit(2);
        model.finish(2);
    });
}

#[test]
fn parking_for_a_lower_target_strands_no_job() {
    check(2, || {
        let model = Model::start(2, 2, |_, _, _| ());
        model.submit(2);
        model
            .workers
            .monitor
            .edit(&Key::Concurrency.into(), Value::Count(1), Source::Application)
            .unwrap();
        model.finish(2);
    });
}
