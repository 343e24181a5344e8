//! Matching workers to queued work, within the limits that the controller last set.

use super::searchers::Searchers;
use crate::Stats;
use crate::kinds::{KindId, Started};
use crate::ledger::Ledger;
use crate::regulator::config::Config;
use crate::regulator::kind_sampler::KindSampler;
use crate::regulator::monitor::Setup;
use crate::regulator::role::{Needs, Role, Work};
use crate::regulator::threads::{Findings, Slot, State, Thread, Threads};
use crate::regulator::window::Window;
use crate::settings::{Key, Mode, Settings};
use pwqr_agent::policy::Decision;
use pwqr_agent::sys::Errno;
use std::io;
use std::mem::take;
use std::sync::Arc;

/// What a regulator knows of a pool's jobs, apart from their ledger. It may be called under the regulator's lock.
pub(crate) trait JobSource: Send + Sync {
    /// Whether any job is queued and not known to be held by its kind's limit.
    fn any(&self) -> bool;
    /// Whether one of high priority is.
    fn any_urgent(&self) -> bool;
    /// Whether any is held by an automatic limit.
    fn any_held(&self) -> bool;
    /// How many are queued and not held, or `enough` if that is fewer.
    fn startable(&self, enough: usize) -> usize;
    /// Some automatic limits have changed.
    fn limits_changed(&self);
    /// The tunables have changed.
    fn retune(&self, settings: &Settings, max_threads: usize);
    /// Fills in the job counts.
    fn report(&self, stats: &mut Stats);
}

pub(super) struct Supply {
    searchers: Arc<Searchers>,
    jobs: Arc<dyn JobSource>,
    ledger: Arc<Ledger>,
    /// Fixed and dynamic pools are not: their window is their target.
    is_steered: bool,
    window: Window,
    /// One worker may start beyond the window, for an urgent job. No other job inherits its place.
    admit_urgent: bool,
    /// Work is queued, and no thread can be added for it.
    backlog: bool,
    /// The queue has been empty since the controller last asked.
    ran_dry: bool,
    sampler: KindSampler,
    /// A new thread has been asked for.
    spawn_requested: bool,
    spawn_failures: u64,
    spawn_error: Option<Errno>,
    /// Workers that were told to exit, and are in their stop hooks or thread-local destructors. Those in
    /// their start hooks are `Starting`.
    pub leaving: usize,
    /// Why some worker has not got the pool's thread priority.
    pub priority_error: Option<Errno>,
}

impl Supply {
    pub fn new(
        setup: &Setup,
        searchers: Arc<Searchers>,
        ledger: Arc<Ledger>,
        jobs: Arc<dyn JobSource>,
    ) -> Self {
        Self {
            searchers,
            jobs,
            ledger,
            is_steered: setup.settings.mode == Mode::Regulated,
            window: Window::default(),
            admit_urgent: false,
            backlog: false,
            ran_dry: false,
            sampler: KindSampler::default(),
            spawn_requested: false,
            spawn_failures: 0,
            spawn_error: None,
            leaving: 0,
            priority_error: None,
        }
    }

    pub fn cannot_spawn(&self) -> bool {
        self.spawn_error.is_some()
    }

    /// Whether another job may start. Threads stopped in the middle of one go first.
    fn has_room(&self, config: &Config, threads: &Threads) -> bool {
        (self.window.room(threads) > 0 || (self.admit_urgent && self.jobs.any_urgent()))
            && threads.busy() < config.max_threads()
            && threads.count(State::Stopped) == 0
            && !config.is_closed()
            && !config.is_suspended()
    }

    fn begin_search(&mut self) {
        self.searchers.begin();
        self.admit_urgent = false;
    }

    /// Makes a searcher of an idle worker that is awake, if there is work and room for it.
    pub fn admit(&mut self, config: &Config, threads: &mut Threads, slot: Slot) -> bool {
        let admitted = self.has_room(config, threads) && self.jobs.any();
        if admitted {
            self.begin_search();
            threads.set(slot, State::Running);
        }
        admitted
    }

    fn needs_thread(&self, config: &Config, threads: &Threads) -> bool {
        let starting = threads.count(State::Starting);
        let for_backlog = self.backlog
            && threads.count(State::Waiting) == 0
            && self.has_room(config, threads)
            && (starting == 0 || starting < self.jobs.startable(self.window.room(threads)));
        let fits = threads.len() + self.leaving < config.max_threads();
        fits && !config.is_closed() && (for_backlog || threads.len() < config.min_threads())
    }

    /// Whether the free place is meant for a thread that the manager is about to start.
    pub fn awaits_thread(&self, config: &Config, threads: &Threads) -> bool {
        !self.cannot_spawn() && self.needs_thread(config, threads)
    }

    /// Enters one more idle worker if the pool needs it. The caller starts its thread.
    pub fn add_worker(&mut self, config: &Config, threads: &mut Threads) -> Option<Arc<Thread>> {
        self.spawn_requested = false;
        self.needs_thread(config, threads).then(|| threads.add(State::Waiting))
    }

    /// Records whether that thread could be started.
    pub fn spawned(&mut self, threads: &mut Threads, thread: &Thread, error: Option<&io::Error>) {
        self.spawn_error = error.map(|it| it.raw_os_error().map_or(Errno::EAGAIN, Errno::from_raw));
        if error.is_some() {
            if threads.state(thread.slot) == State::Running {
                self.searchers.end();
            }
            threads.withdraw(thread);
            self.spawn_failures += 1;
            self.spawn_requested = true; // The manager retries on a timer, and needs no call.
        }
    }

    fn wake_searchers(&mut self, config: &Config, threads: &mut Threads) {
        self.backlog = !self.has_room(config, threads) && self.jobs.any();
        if !self.backlog {
            self.searchers.clear_full();
            // Usually one searcher at a time: it wakes the next if it leaves work behind.
            let overflow = self.searchers.count() + self.window.room(threads) + 1;
            let wanted = match self.jobs.any() {
                true if self.searchers.is_eager() => self.jobs.startable(overflow).max(1),
                any => any.into(),
            };
            self.ran_dry |= wanted == 0;
            if wanted == 0 && !self.jobs.any_held() {
                self.window.drained();
            }
            for _ in self.searchers.count()..wanted {
                let newest = threads.newest_first(State::Waiting).next();
                let Some(slot) = newest.filter(|_| self.has_room(config, threads)) else {
                    self.backlog = true;
                    break;
                };
                self.begin_search();
                threads.release(slot);
            }
        }
        // While some threads are in their start hooks, each new job may call for one more.
        if self.backlog && (threads.count(State::Starting) == 0 || !self.has_room(config, threads))
        {
            self.searchers.set_full();
        }
    }
}

impl Role for Supply {
    const OWNS_THREADS: bool = true;

    fn limit(&self, _: &Config, threads: &Threads) -> usize {
        self.window.limit(threads)
    }

    fn tolerates_excess(&self) -> bool {
        false
    }

    fn settle(&mut self, config: &Config, threads: &mut Threads) -> Needs {
        self.wake_searchers(config, threads);
        let spawn = !self.spawn_requested && self.needs_thread(config, threads);
        self.spawn_requested |= spawn;

        let has_backlog =
            self.is_steered && (self.backlog || self.jobs.any_held()) && !config.is_suspended();
        Needs {
            park: self.window.excess(threads) > 0,
            hold: config.is_suspended() || threads.len() > config.max_threads(),
            attention: self.window.attention(threads, has_backlog),
            thread: spawn,
        }
    }

    fn retune(&mut self, config: &Config, threads: &mut Threads) {
        self.jobs.retune(config.settings(), config.max_threads());
        if self.window.retune(config, threads) {
            self.steer(&Decision::initial(config.target()));
        }
        // Idle workers reconsider when to retire.
        threads.notify_all(State::Waiting);
    }

    fn withdraw_permit(&mut self, _: &Threads, kind: KindId, _: Option<Started>) {
        if self.is_steered {
            self.ledger.kinds().withdraw_permit(kind);
        }
    }

    fn report(&self, config: &Config, stats: &mut Stats) {
        self.jobs.report(stats);
        stats.threads += self.leaving;
        stats.threads_retired -= self.leaving as u64;
        // A worker with no job left to find is idle, though it may not have said so yet.
        stats.busy = stats.busy.min((self.ledger.unfinished() as usize).max(stats.stopped));
        stats.blocked = stats.blocked.min(stats.busy - stats.stopped);
        stats.running = stats.busy - stats.stopped - stats.blocked;
        let idle = stats.threads - stats.busy;
        stats.waiting = idle.min(config.target().saturating_sub(stats.running));
        // A pool has no need to wake a worker in order to park it.
        (stats.parked, stats.quarantined) = (idle - stats.waiting + stats.stopped, 0);
        self.window.report(config, self.ledger.kinds(), stats);
        stats.spawn_failures = self.spawn_failures;
        let failing = |why| format!("threads cannot be started ({why}); still trying");
        let refused = |why| format!("a worker was refused the thread priority ({why})");
        stats.degraded.extend(self.spawn_error.map(failing));
        stats.degraded.extend(self.priority_error.map(refused));
    }

    fn is_steered(&self) -> bool {
        self.is_steered
    }

    fn work(&mut self, config: &Config, _: &Threads, findings: &Findings) -> Work {
        let backlog = !config.is_suspended() && self.jobs.any();
        let mut kinds = self.sampler.sample(config, &self.ledger, findings);
        let queued = kinds.samples.iter().map(|kind| kind.queued).sum();
        let room = config.settings().count(Key::MaxQueued).saturating_sub(queued);
        kinds.samples.iter_mut().for_each(|kind| kind.overflows = kind.queued > room);
        Work {
            backlog,
            queued: self.jobs.startable(usize::MAX),
            urgent: backlog && self.jobs.any_urgent(),
            ran_dry: take(&mut self.ran_dry),
            hands_over: false,
            kinds,
            max_threads: config.max_threads(),
        }
    }

    fn steer(&mut self, decision: &Decision) {
        self.window.steer(decision);
        self.admit_urgent = decision.admit_urgent;
        self.searchers.set_eager(decision.eager);
        if self.sampler.steer(self.ledger.kinds(), decision) {
            self.jobs.limits_changed();
        }
    }
}
