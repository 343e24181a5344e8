//! Everything under a regulator's lock, and the counts that follow from it.

use super::Wakeup;
use super::ledger::{Ledger, State};
use super::member::{Member, Stint};
use crate::Stats;
use crate::settings::{Key, MAX_THREADS, Mode, Settings};
use nix::errno::Errno;
use pwqr_agent::bell::Slot;
use pwqr_agent::capacity::Capacity;
use pwqr_agent::policy::{Load, Sample, Seat, free_growth};
use pwqr_agent::probe::Blindness;
use pwqr_agent::signal::SignalError;
use pwqr_agent::sys::sched::Cpu;
use std::sync::Arc;
use std::time::Duration;

pub(crate) struct Entry {
    pub member: Arc<Member>,
    /// Why its latest wait or park ended.
    pub verdict: Wakeup,
    /// It is `Stopped` in the signal handler, not at a checkpoint.
    pub preempted: bool,
    /// Its latest stint that blocked.
    pub blocked_in: Option<Stint>,
    /// The CPU that this idle worker should move to, as its deputy.
    pub posting: Option<Cpu>,
}

/// How closely the agent is watching, least first.
#[derive(Clone, Copy, Debug, Default, Eq, Ord, PartialEq, PartialOrd)]
pub(crate) enum Watch {
    /// No timer.
    #[default]
    Off,
    /// A slow timer, to follow the CPU capacity.
    Capacity,
    Sampling,
    /// Sampling, with the sentinels armed.
    Backlog,
}

/// What is not working, as last seen.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Troubles {
    pub blind: Option<Blindness>,
    pub signal: Option<SignalError>,
    pub spawn: Option<Errno>,
}

pub(crate) struct Book {
    pub ledger: Ledger<Entry>,
    pub settings: Settings,
    pub capacity: Capacity,
    pub target: usize,
    /// The growth governor's limit on busy threads.
    pub ceiling: usize,
    /// The number of busy threads that the policy wants kept up.
    pub pipeline: usize,
    /// Its estimate of the blocked threads that are awake.
    pub unseen: usize,
    /// How many stints have blocked.
    pub blocks: u64,
    pub surveyed_at: Duration,
    /// The pool is running its last jobs, and may not be suspended.
    pub draining: bool,
    pub closed: bool,
    /// The excess has outlasted the overcommit delay.
    pub overcommitted: bool,
    /// Work is queued, and no thread can be added for it.
    pub backlog: bool,
    /// The agent has been asked for a new thread.
    pub hiring: bool,
    /// CPUs that need a deputy.
    pub vacancies: Vec<Cpu>,
    /// Running threads that should stop so that stopped ones get a turn.
    pub rotation: usize,
    /// Waiters that were quarantined although their ticket had changed.
    pub stale_waiters: Vec<Slot>,
    pub watch: Watch,
    /// The closest watch that was needed at any moment since the last tick.
    pub needed: Watch,
    /// Whether any thread was waiting at any moment since the last tick.
    pub saw_waiting: bool,
    pub troubles: Troubles,
    /// The counters and high-water marks; levels are filled in by [`Book::stats`].
    pub totals: Stats,
}

impl Book {
    pub fn new(settings: Settings, capacity: Capacity) -> Self {
        let target = settings.target(capacity.threads());
        Self {
            ledger: Ledger::new(),
            settings,
            capacity,
            target,
            ceiling: 0,
            pipeline: 0,
            unseen: 0,
            blocks: 0,
            surveyed_at: Duration::ZERO,
            draining: false,
            closed: false,
            overcommitted: false,
            backlog: false,
            hiring: false,
            vacancies: Vec::new(),
            rotation: 0,
            stale_waiters: Vec::new(),
            watch: Watch::Off,
            needed: Watch::Off,
            saw_waiting: false,
            troubles: Troubles::default(),
            totals: Stats::default(),
        }
    }

    pub fn mode(&self) -> Mode {
        self.settings.mode
    }

    pub fn add(&mut self, state: State) -> Arc<Member> {
        let entry = |slot| Entry {
            member: Arc::new(Member::new(slot)),
            verdict: Wakeup::Woken,
            preempted: false,
            posting: None,
            blocked_in: None,
        };
        let slot = self.ledger.insert(state, entry);
        self.totals.threads_started += 1;
        self.ledger[slot].member.clone()
    }

    pub fn count(&self, state: State) -> usize {
        self.ledger.count(state)
    }

    pub fn min_threads(&self) -> usize {
        match self.mode() {
            Mode::Fixed => self.target,
            Mode::Regulator => 0,
            Mode::Regulated | Mode::Dynamic => self.settings.count(Key::MinThreads),
        }
    }

    pub fn max_threads(&self) -> usize {
        match self.mode() {
            Mode::Fixed => self.target,
            Mode::Regulator => MAX_THREADS as usize,
            Mode::Regulated | Mode::Dynamic => self.settings.count(Key::MaxThreads),
        }
    }

    pub fn is_suspended(&self) -> bool {
        self.settings.is_on(Key::Suspended)
    }

    pub fn load(&self) -> Load {
        let governed = self.mode() == Mode::Regulated;
        let ceiling =
            if governed { self.ceiling.max(free_growth(self.target)) } else { usize::MAX };
        Load {
            target: self.target,
            cpus: self.capacity.cpus,
            running: self.count(State::Running),
            blocked: self.count(State::Blocked) + self.count(State::Hinted),
            ceiling: ceiling.min(self.max_threads()),
            pipeline: self.pipeline,
            unseen: self.unseen,
        }
    }

    pub fn busy(&self) -> usize {
        self.ledger.len() - self.count(State::Waiting) - self.count(State::Parked)
    }

    /// The idle threads that could run without an excess. The others are quarantined.
    pub fn waiting(&self) -> usize {
        self.count(State::Waiting).min(self.load().room())
    }

    /// Whether new jobs may start at all. Threads stopped mid-job go first.
    pub fn is_open(&self) -> bool {
        !self.closed && !self.is_suspended() && self.count(State::Stopped) == 0
    }

    pub fn running(&self) -> impl Iterator<Item = &Arc<Member>> {
        self.ledger.oldest_first(State::Running).map(|slot| &self.ledger[slot].member)
    }

    /// `rung` says that the asker was woken from idleness, as a sentinel's deputy is.
    pub fn seat(&self, cpu: Cpu, rung: bool) -> Seat {
        match self.running().any(|member| member.cpu() == cpu) {
            true => Seat::Taken,
            false if rung => Seat::Idle,
            false => Seat::Vacant,
        }
    }

    pub fn occupied_cpus(&self) -> Vec<Cpu> {
        let mut cpus: Vec<_> = self.running().map(|member| member.cpu()).collect();
        cpus.sort_unstable();
        cpus.dedup();
        cpus
    }

    /// Whether a blocked worker would be replaced now.
    pub fn wants_replacements(&self) -> bool {
        self.backlog && self.mode() == Mode::Regulated && !self.is_suspended()
    }

    /// Whether a CPU that falls idle could be filled.
    pub fn wants_sentinels(&self) -> bool {
        // Under a quota their false alarms are paid for, so they wait until something blocks.
        let worthwhile = self.capacity.threads() == self.capacity.cpus || self.load().blocked > 0;
        self.wants_replacements()
            && self.settings.is_on(Key::Sentinels)
            && worthwhile
            && !self.load().is_capped()
    }

    /// The counts as the policy takes them.
    pub fn sample(&self) -> Sample {
        Sample {
            load: self.load(),
            threads: self.ledger.len(),
            max_threads: self.max_threads(),
            waiting: self.count(State::Waiting),
            parked: self.count(State::Parked),
            backlog: self.wants_replacements(),
            blocks: self.blocks,
            ..Sample::default()
        }
    }

    pub fn watch_needed(&self) -> Watch {
        if self.wants_sentinels() {
            Watch::Backlog
        } else if self.sample().matters() || self.count(State::Stopped) > 0 {
            Watch::Sampling
        } else if self.busy() > 0 {
            Watch::Capacity
        } else {
            Watch::Off
        }
    }

    /// Idle threads beyond the target. A pool has no need to wake one in order to park it.
    pub fn quarantines(&self) -> bool {
        self.mode() == Mode::Regulator
    }

    pub fn stats(&self) -> Stats {
        let (load, waiting, stopped) = (self.load(), self.waiting(), self.count(State::Stopped));
        let surplus = self.count(State::Waiting) - waiting;
        let quarantined = if self.quarantines() { surplus } else { 0 };
        let Troubles { blind, signal, spawn } = self.troubles;
        let degraded = [
            blind.map(|why| {
                format!("{why}, so a thread counts as blocked once it stops using CPU time")
            }),
            signal.map(|why| format!("{why}, so the park flag works alone")),
            spawn.map(|why| format!("threads cannot be started ({why}); still trying")),
        ];
        Stats {
            concurrency: self.target,
            running: load.running,
            blocked: load.blocked,
            waiting,
            quarantined,
            parked: self.count(State::Parked) + stopped + surplus - quarantined,
            stopped,
            threads: self.ledger.len(),
            busy: self.busy(),
            ceiling: load.ceiling,
            capacity: self.capacity.threads(),
            threads_retired: self.totals.threads_started - self.ledger.len() as u64,
            degraded: degraded.into_iter().flatten().collect(),
            ..self.totals.clone()
        }
    }
}
