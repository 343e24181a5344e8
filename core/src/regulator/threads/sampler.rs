//! Learning threads' states from the scheduler: pick some under the lock, read `/proc` without it,
//! then record what is still true.
//!
//! Where there are too many to read, the rest are estimated from those that were. Threads whose job
//! is probably asleep are sampled apart from the others, or a crowd of them would hide the few
//! that are active.

use super::thread::JobId;
use super::{Slot, State, Thread, Threads};
use crate::regulator::kind_sampler::Sampled;
use pwqr_agent::policy::{Census, KindId, LONG_JOB};
use pwqr_agent::probe::Observation;
use pwqr_agent::sys::clock;
use std::collections::HashMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Duration;

/// A job that has gone unread for this long is one of a crowd, and most likely asleep.
const OLD: Duration = Duration::from_millis(50);

/// What samples have shown of a thread's latest job.
#[derive(Clone, Copy, Default)]
pub(super) struct Sighting {
    job: JobId,
    pub asleep: bool,
    has_blocked: bool,
    /// The thread's CPU clock when the job was first seen running.
    cpu_time: Option<Duration>,
    /// The same when it was last seen, if it was asleep.
    slept_at: Option<Duration>,
    is_long: bool,
}

/// What has been seen of one kind's jobs since the policy last heard.
#[derive(Default)]
pub(super) struct KindNews {
    /// How many have turned out long.
    long: usize,
    /// The age of the oldest that has woken.
    woken_age: Duration,
}

struct Reading {
    job: JobId,
    seen: Observation,
    cpu_time: Option<Duration>,
}

impl Reading {
    /// `None` for a thread that is between jobs.
    fn take(thread: &Thread) -> Option<Self> {
        let (job, probe) = (thread.job()?, thread.probe.get()?);
        let mut seen = probe.observe()?;
        let ask = |test| catch_unwind(AssertUnwindSafe(test)).unwrap_or(false);
        seen.blocked = seen.blocked && !thread.awaits_turn.get().is_some_and(ask);
        let cpu_time = probe.cpu_time();
        (thread.job() == Some(job)).then_some(Self { job, seen, cpu_time })
    }
}

fn kind_and_age(thread: &Thread) -> (KindId, Duration) {
    (thread.kind(), thread.job_age())
}

/// Some of a group of like threads.
#[derive(Default)]
struct Stratum {
    /// The kinds and ages of the jobs that were not picked.
    unread: Vec<(KindId, Duration)>,
    picked: Vec<(Arc<Thread>, Option<Reading>)>,
}

impl Stratum {
    /// Picks the first `limit`, and as many more of kinds that have none picked yet.
    fn offer(&mut self, thread: &Arc<Thread>, limit: usize) {
        let is_unseen = || self.picked.iter().all(|(other, _)| other.kind() != thread.kind());
        match self.picked.len() < limit || (self.picked.len() < 2 * limit && is_unseen()) {
            true => self.picked.push((thread.clone(), None)),
            false => self.unread.extend(thread.job().map(|_| kind_and_age(thread))),
        }
    }

    /// Of the picked threads that are `wanted`, if there are any.
    fn share_asleep(&self, wanted: impl Fn(&Thread) -> bool) -> Option<f64> {
        let (mut picked, mut asleep) = (0, 0);
        for (_, reading) in self.picked.iter().filter(|(thread, _)| wanted(thread)) {
            picked += 1;
            asleep += u32::from(reading.as_ref().is_some_and(|it| it.seen.blocked));
        }
        (picked > 0).then(|| f64::from(asleep) / f64::from(picked))
    }
}

/// The threads of one sample.
#[derive(Default)]
pub(in crate::regulator) struct Batch {
    active: Stratum,
    sleeping: Stratum,
    excused: Stratum,
}

impl Batch {
    fn picked(&self) -> impl Iterator<Item = &(Arc<Thread>, Option<Reading>)> {
        [&self.excused, &self.active, &self.sleeping].into_iter().flat_map(|it| &it.picked)
    }

    pub fn read(&mut self) {
        for stratum in [&mut self.active, &mut self.sleeping, &mut self.excused] {
            stratum.picked.iter_mut().for_each(|(thread, read)| *read = Reading::take(thread));
        }
    }
}

#[derive(Default)]
pub(in crate::regulator) struct Findings {
    pub census: Census,
    /// The `Running` threads whose jobs are long.
    pub long: Vec<Slot>,
    /// An estimate of the jobs of each kind that are asleep, and the sum of their ages.
    blocked: HashMap<KindId, (f64, Duration)>,
}

impl Findings {
    pub fn blocked(&self, kind: KindId) -> (f64, Duration) {
        self.blocked.get(&kind).copied().unwrap_or_default()
    }

    fn add_blocked(&mut self, (kind, age): (KindId, Duration), chance: f64) {
        let (jobs, ages) = self.blocked.entry(kind).or_default();
        (*jobs, *ages) = (*jobs + chance, *ages + age.mul_f64(chance));
    }
}

impl Threads {
    /// Up to `limit` threads of each stratum, in rotation.
    pub fn pick(&mut self, limit: usize) -> Batch {
        self.sampled_at = clock::now();
        let mut batch = Batch::default();
        for slot in Vec::from_iter(self.oldest_first(State::Running)) {
            let thread = self.get(slot);
            let is_old = || thread.job().is_some() && thread.job_age() > OLD;
            let seen = self.sighting(slot).map(|seen| seen.asleep);
            // Where a number binds, nobody is excused on a guess.
            let is_sure = seen.is_some() || !self.excuse_after.is_zero();
            match seen.unwrap_or_else(is_old) {
                true if is_sure && self.may_excuse(thread) => self.set(slot, State::Excused),
                true => batch.sleeping.offer(thread, limit),
                false => batch.active.offer(thread, limit),
            }
        }
        // Where the window allows for blocking, few are excused, and those rarely wake.
        let limit = if self.excuse_after.is_zero() { limit } else { limit / 4 };
        for state in [State::Excused, State::Overtaken] {
            let threads = self.oldest_first(state).take(limit);
            batch.excused.picked.extend(threads.map(|slot| (self.get(slot).clone(), None)));
        }
        // To the back of their lists, so that the others come next.
        for (thread, _) in batch.picked() {
            self.lists.set(thread.slot, self.state(thread.slot));
        }
        batch
    }

    pub fn record(&mut self, batch: &Batch) -> Findings {
        let mut findings = Findings::default();
        for (thread, reading) in batch.picked() {
            let job = thread.job().filter(|_| self.contains(thread));
            if let Some(reading) = reading.as_ref().filter(|reading| Some(reading.job) == job) {
                self.note(thread, reading, &mut findings);
            }
        }
        self.count_asleep(&batch.active, &mut findings);
        self.count_asleep(&batch.sleeping, &mut findings);
        let asleep: f64 = findings.blocked.values().map(|(jobs, _)| jobs).sum();
        for slot in self.oldest_first(State::Excused).chain(self.oldest_first(State::Hinted)) {
            findings.add_blocked(kind_and_age(self.get(slot)), 1.0);
        }
        let (census, in_window) = (&mut findings.census, self.count(State::Running) as f64);
        census.blocked = asleep.min(in_window);
        census.running = in_window - census.blocked;
        census.blocked += self.count(State::Hinted) as f64;
        census.excused = self.count(State::Excused);
        census.overtaken = self.count(State::Overtaken);
        census.long = findings.long.len();
        findings
    }

    /// Adds those of a stratum that are asleep and still in the window.
    fn count_asleep(&self, stratum: &Stratum, findings: &mut Findings) {
        // Kinds differ, so an unread job is judged by those of its own kind if any was read.
        let mut shares = HashMap::new();
        for &job @ (kind, _) in &stratum.unread {
            let own = || stratum.share_asleep(|thread| thread.kind() == kind);
            let share =
                shares.entry(kind).or_insert_with(|| own().or(stratum.share_asleep(|_| true)));
            findings.add_blocked(job, share.unwrap_or(0.0));
        }
        for (thread, reading) in &stratum.picked {
            let is_in_window = self.contains(thread) && self.state(thread.slot) == State::Running;
            if is_in_window && reading.as_ref().is_some_and(|it| it.seen.blocked) {
                findings.add_blocked(kind_and_age(thread), 1.0);
            }
        }
    }

    /// Adds what any sample, a reader's included, has seen for the first time since the last call.
    pub fn with_news(&mut self, census: Census, kinds: &mut Sampled) -> Census {
        kinds.take_from(&mut self.kind_news, |kind, news| {
            (kind.new_long, kind.woken_age) = (news.long, news.woken_age);
        });
        let Census { new_blocks, new_hints, .. } = std::mem::take(&mut self.news);
        Census { new_blocks, new_hints, ..census }
    }

    fn may_excuse(&self, thread: &Thread) -> bool {
        thread.job_age() >= self.excuse_after
    }

    fn note(&mut self, thread: &Thread, reading: &Reading, findings: &mut Findings) {
        let (slot, job, asleep) = (thread.slot, reading.job, reading.seen.blocked);
        self.blindness = reading.seen.cpu.map(|cpu| thread.set_cpu(cpu)).err();
        let before = self.sighting(slot).unwrap_or_default();
        let (running_at, slept_at) =
            if asleep { (None, reading.cpu_time) } else { (reading.cpu_time, None) };
        let used = running_at.zip(before.cpu_time).map(|(now, then)| now.saturating_sub(then));
        let seen = Sighting {
            job,
            asleep,
            has_blocked: before.has_blocked || asleep,
            cpu_time: before.cpu_time.or(running_at),
            slept_at,
            is_long: before.is_long || used >= Some(LONG_JOB),
        };
        self.lists[slot].seen = Some(seen);
        self.news.new_blocks += usize::from(seen.has_blocked && !before.has_blocked);
        if seen.is_long && !before.is_long {
            self.kind_news.entry(thread.kind()).or_default().long += 1;
        }
        if before.slept_at.is_some_and(|then| slept_at != Some(then)) {
            let news = self.kind_news.entry(thread.kind()).or_default();
            news.woken_age = news.woken_age.max(thread.job_age());
        }

        match (self.state(slot), asleep) {
            (State::Running | State::Overtaken, true) if self.may_excuse(thread) => {
                self.set(slot, State::Excused);
            }
            (State::Excused, false) => self.set(slot, State::Running),
            (State::Running, false) if seen.is_long => findings.long.push(slot),
            _ => {}
        }
    }

    /// Lets jobs younger than this block without leaving `Running`.
    pub fn excuse_after(&mut self, age: Duration) {
        self.excuse_after = age;
    }

    pub fn sample_age(&self) -> Duration {
        clock::now().saturating_sub(self.sampled_at)
    }

    /// Whether the thread was last known to be asleep in its job, excused or not.
    pub fn is_blocked(&self, slot: Slot) -> bool {
        match self.state(slot) {
            State::Excused | State::Hinted => true,
            State::Running | State::Overtaken => {
                self.sighting(slot).is_some_and(|seen| seen.asleep)
            }
            _ => false,
        }
    }

    fn sighting(&self, slot: Slot) -> Option<Sighting> {
        self.lists[slot].seen.filter(|seen| self.get(slot).job() == Some(seen.job))
    }
}
