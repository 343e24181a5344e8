//! Matching workers to queued work, within the limits that the controller last set.

use super::searchers::Searchers;
use crate::Stats;
use crate::regulator::config::Config;
use crate::regulator::role::{Needs, Role};
use crate::regulator::threads::{Slot, State, Thread, Threads};
use crate::regulator::watch::Attention;
use crate::settings::{Mode, Settings};
use nix::errno::Errno;
use pwqr_agent::policy::{Decision, Target};
use std::io;
use std::sync::Arc;

/// All that a regulator knows of a pool's jobs. It may be called under the regulator's lock.
pub(crate) trait JobSource: Send + Sync {
    /// Whether any job is queued and not known to be held by its kind's limit.
    fn any(&self) -> bool;
    /// Whether one of high priority is.
    fn any_urgent(&self) -> bool;
    /// Whether any is held by an automatic limit.
    fn any_held(&self) -> bool;
    /// How many are queued and not held, how many are queued or running, and how many have finished.
    fn startable(&self) -> usize;
    fn unfinished(&self) -> usize;
    fn finished(&self) -> u64;
    /// The sum of the limits of the kinds that have jobs.
    fn ceiling(&self) -> usize;
    /// Some automatic limits have changed.
    fn limits_changed(&self);
    /// The tunables have changed.
    fn retune(&self, settings: &Settings, max_threads: usize);
    /// Fills in the job counts.
    fn report(&self, stats: &mut Stats);
}

pub(super) struct Supply {
    searchers: Arc<Searchers>,
    pub jobs: Arc<dyn JobSource>,
    /// Fixed and dynamic pools have no controller: their window is their target.
    controlled: bool,
    /// The target that the window was last reset to, and what it promises.
    target: usize,
    kind: Target,
    window: usize,
    /// One worker may start beyond the window, for an urgent job. No other job inherits its place.
    admit_urgent: bool,
    /// Work is queued, and no thread can be added for it.
    backlog: bool,
    /// The queue has been empty since the controller last asked.
    ran_dry: bool,
    /// A new thread has been asked for.
    spawn_requested: bool,
    spawn_failures: u64,
    spawn_error: Option<Errno>,
    /// Why some worker has not got the pool's thread priority.
    pub priority_error: Option<Errno>,
    /// What the controller needs to know of the machine and cannot.
    pub blind_spots: Vec<&'static str>,
}

impl Supply {
    pub fn new(mode: Mode, searchers: Arc<Searchers>, jobs: Arc<dyn JobSource>) -> Self {
        let controlled = mode == Mode::Regulated;
        Self {
            searchers,
            jobs,
            controlled,
            target: 0,
            kind: Target::Auto,
            window: 0,
            admit_urgent: false,
            backlog: false,
            ran_dry: false,
            spawn_requested: false,
            spawn_failures: 0,
            spawn_error: None,
            priority_error: None,
            blind_spots: Vec::new(),
        }
    }

    pub fn is_controlled(&self) -> bool {
        self.controlled
    }

    pub fn cannot_spawn(&self) -> bool {
        self.spawn_error.is_some()
    }

    /// Adopts the controller's limits.
    pub fn steer(&mut self, decision: &Decision) {
        (self.window, self.admit_urgent) = (decision.window, decision.admit_urgent);
        self.searchers.set_eager(decision.eager);
    }

    pub fn take_ran_dry(&mut self) -> bool {
        std::mem::take(&mut self.ran_dry)
    }

    /// How many workers may be `Running`. A hinted job keeps its place in the window, like any that
    /// blocks, but is known not to need a CPU.
    fn places(&self, threads: &Threads) -> usize {
        self.window.saturating_sub(threads.count(State::Hinted)).max(self.window.min(self.target))
    }

    /// Whether another job may start. Threads stopped in the middle of one go first.
    fn has_room(&self, config: &Config, threads: &Threads) -> bool {
        let fits = threads.room(self.places(threads)) > 0;
        (fits || (self.admit_urgent && self.jobs.any_urgent()))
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
        let for_backlog = self.backlog
            && threads.count(State::Waiting) == 0
            && threads.len() < config.max_threads()
            && self.has_room(config, threads);
        !config.is_closed() && (for_backlog || threads.len() < config.min_threads())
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
            let wanted = match self.jobs.any() {
                true if self.searchers.is_eager() => self.jobs.startable().max(1),
                any => any.into(),
            };
            self.ran_dry |= wanted == 0;
            if wanted == 0 && self.kind == Target::Covering && !self.jobs.any_held() {
                self.window = self.target; // The next jobs may not block.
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
        if self.backlog {
            self.searchers.set_full();
        }
    }
}

impl Role for Supply {
    const OWNS_THREADS: bool = true;

    fn limit(&self, config: &Config, threads: &Threads) -> usize {
        self.places(threads).max(config.target())
    }

    fn is_patient(&self) -> bool {
        false
    }

    fn settle(&mut self, config: &Config, threads: &mut Threads) -> Needs {
        self.wake_searchers(config, threads);
        let spawn = !self.spawn_requested && self.needs_thread(config, threads);
        self.spawn_requested |= spawn;

        let (busy, target) = (threads.busy(), config.target());
        let attention = if self.controlled
            && (self.backlog || self.jobs.any_held())
            && !config.is_suspended()
        {
            Attention::Backlog
        } else if busy > target || self.window > target {
            Attention::States
        } else {
            Attention::None
        };
        Needs {
            park: threads.excess(self.places(threads)) > 0,
            hold: config.is_suspended() || threads.len() > config.max_threads(),
            attention,
            thread: spawn,
        }
    }

    fn retune(&mut self, config: &Config, threads: &mut Threads) {
        self.jobs.retune(config.settings(), config.max_threads());
        if (self.target, self.kind) != (config.target(), config.target_kind()) {
            (self.target, self.kind) = (config.target(), config.target_kind());
            // The controller is about to look again. Until then the new target binds as it stands.
            self.steer(&Decision::initial(self.target));
        }
        if !config.overtakes() {
            let overtaken = Vec::from_iter(threads.oldest_first(State::Overtaken));
            overtaken.into_iter().for_each(|slot| threads.set(slot, State::Running));
        }
        // Idle workers reconsider when to retire.
        threads.notify_all(State::Waiting);
    }

    fn report(&self, config: &Config, stats: &mut Stats) {
        self.jobs.report(stats);
        // A worker with no job left to find is idle, though it may not have said so yet.
        stats.busy = stats.busy.min(self.jobs.unfinished().max(stats.stopped));
        stats.blocked = stats.blocked.min(stats.busy - stats.stopped);
        stats.running = stats.busy - stats.stopped - stats.blocked;
        let idle = stats.threads - stats.busy;
        stats.waiting = idle.min(config.target().saturating_sub(stats.running));
        // A pool has no need to wake a worker in order to park it.
        (stats.parked, stats.quarantined) = (idle - stats.waiting + stats.stopped, 0);
        stats.window = self.window;
        stats.ceiling = self.jobs.ceiling().min(config.max_threads());
        stats.spawn_failures = self.spawn_failures;
        let failing = |why| format!("threads cannot be started ({why}); still trying");
        let refused = |why| format!("a worker was refused the thread priority ({why})");
        stats.degraded.extend(self.spawn_error.map(failing));
        stats.degraded.extend(self.priority_error.map(refused));
        stats.degraded.extend(self.blind_spots.iter().map(|&it| it.into()));
    }
}
