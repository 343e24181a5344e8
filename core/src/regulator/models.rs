//! Loom models of submit, sleep, park and close, on the real hub. The queue is a bare relaxed
//! counter, so that it lends the protocol no ordering. No timer ever fires, so a lost wake-up is a
//! deadlock. `tests/mutants.sh` shows that each model needs the fence or re-check that it covers.

use super::hub::{Hub, Work};
use super::ledger::State;
use super::{Member, Wakeup};
use crate::lock::Locking;
use crate::settings::{Key, Mode, Settings, Source, Value};
use crate::{Access, Stats};
use loom::thread::{self, JoinHandle};
use pwqr_agent::capacity::Capacity;
use pwqr_agent::shim::Ordering::Relaxed;
use pwqr_agent::shim::{AtomicU32, Condvar, Mutex};
use std::sync::Arc;

#[derive(Default)]
struct Jobs {
    queued: AtomicU32,
    started: Mutex<u32>,
    changed: Condvar,
}

impl Work for Jobs {
    fn any(&self) -> bool {
        self.queued.load(Relaxed) > 0
    }
    fn finished(&self) -> u64 {
        0
    }
    fn retune(&self, _: &Settings) {}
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

fn hub(mode: Mode, target: u64, work: Option<Arc<dyn Work>>) -> Arc<Hub> {
    let mut settings = Settings::new(mode, Access::Hidden);
    settings.assign(Key::Concurrency, Value::Count(target), Source::Builder).unwrap();
    Arc::new(Hub::new(settings, Capacity { cpus: 64, quota: None }, Locking::Plain, work))
}

fn join(hub: &Hub, state: State) -> Arc<Member> {
    let member = hub.desk().add(state);
    hub.bells.get(member.slot);
    member
}

struct Model {
    hub: Arc<Hub>,
    jobs: Arc<Jobs>,
    workers: Vec<JoinHandle<()>>,
}

impl Model {
    /// Workers that follow the job loop's protocol, and call `job` for each job.
    fn start(target: u64, workers: usize, job: fn(&Hub, &Member, &Jobs)) -> Self {
        let jobs = Arc::<Jobs>::default();
        let hub = hub(Mode::Regulated, target, Some(jobs.clone()));
        let members: Vec<_> = (0..workers).map(|_| join(&hub, State::Waiting)).collect();
        let work = |member: Arc<Member>| {
            let (hub, jobs) = (hub.clone(), jobs.clone());
            thread::spawn(move || {
                let mut shift = hub.report_for_work(&member);
                while let Some(mut search) = shift.map(Some) {
                    while jobs.queued.fetch_update(Relaxed, Relaxed, |n| n.checked_sub(1)).is_ok() {
                        search.take().into_iter().for_each(|search| hub.found_work(search));
                        *jobs.started.lock().unwrap() += 1;
                        jobs.changed.notify_all();
                        job(&hub, &member, &jobs);
                        if hub.summons(&member) {
                            break;
                        }
                    }
                    shift = hub.rest(&member, search);
                }
            })
        };
        Self { workers: members.into_iter().map(work).collect(), hub, jobs }
    }

    fn submit(&self, count: u32) {
        for _ in 0..count {
            self.jobs.queued.fetch_add(1, Relaxed);
            self.hub.notify();
        }
    }

    fn finish(self, count: u32) {
        self.jobs.await_started(count);
        self.hub.close();
        self.workers.into_iter().for_each(|worker| worker.join().unwrap());
        assert_eq!(self.hub.gate.searchers(), 0);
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
fn a_blocked_worker_is_replaced_and_the_excess_parks() {
    check(2, || {
        let model = Model::start(1, 2, |hub, me, jobs| {
            hub.desk().set_state(me.slot, State::Hinted);
            jobs.await_started(2);
            hub.desk().set_state(me.slot, State::Running);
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
        model.hub.edit(Key::Concurrency, Value::Count(1), Source::Application).unwrap();
        model.finish(2);
    });
}

#[test]
fn a_ticket_changed_before_the_wake_ends_the_wait() {
    check(3, || {
        let (hub, ticket) = (hub(Mode::Regulator, 1, None), Arc::new(AtomicU32::new(0)));
        let (member, theirs, seen) = (join(&hub, State::Running), hub.clone(), ticket.clone());
        let waiter = thread::spawn(move || theirs.wait(&member, || seen.load(Relaxed) != 0));
        ticket.store(1, Relaxed);
        let woken = hub.desk().wake(1);
        assert_eq!(waiter.join().unwrap(), [Wakeup::TicketChanged, Wakeup::Woken][woken]);
    });
}

#[test]
fn closing_releases_a_thread_that_is_parking() {
    check(3, || {
        let hub = hub(Mode::Regulator, 1, None);
        let (member, theirs) = (join(&hub, State::Running), hub.clone());
        let parked = thread::spawn(move || theirs.park(&member));
        hub.close();
        assert_eq!(parked.join().unwrap(), Wakeup::Closed);
    });
}

#[test]
fn one_thread_wins_the_flag() {
    check(3, || {
        let flag = Arc::new(pwqr_agent::flag::ParkFlag::default());
        flag.raise();
        let theirs = flag.clone();
        let other = thread::spawn(move || theirs.take());
        assert_ne!(flag.take(), other.join().unwrap());
    });
}
