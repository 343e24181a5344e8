//! The policy: a sample and the time go in, a decision comes out. It reads no clock and touches no
//! thread, so tests and the simulator drive the very code that the agent runs.

mod growth;
mod load;
mod pipeline;

pub use growth::free_growth;
pub use load::{Load, Seat};
use std::time::Duration;

/// The most running threads that one sample reads. Larger sets are read in rotation, which bounds
/// the cost of a sample whatever the size of the pool.
pub const RUNNING_PER_SURVEY: usize = 256;
/// The same for blocked threads.
pub const BLOCKED_PER_SURVEY: usize = 32;
/// Unnoticed wakes count against the target once there are this many for each unit of it.
const CROWD: usize = 3;
/// The sampler may use one part in this many of a CPU.
const COST_DIVISOR: u32 = 50;
/// The interval doubles after this many samples without news, up to `MAX_DOUBLINGS` times.
const QUIET_SAMPLES: u32 = 32;
const MAX_DOUBLINGS: u32 = 4;
/// With sentinels armed, news cancels only this many quiet samples. Some is to be expected from
/// catching a handover under way; much of it means that the sentinels are starved.
const GUARDED_NEWS: u32 = 12;

/// The tunables that the policy reads.
#[derive(Clone, Copy, Debug, Default)]
pub struct Timing {
    /// The shortest time between samples.
    pub interval: Duration,
    /// How long an excess must last before it is reported.
    pub overcommit_delay: Duration,
    /// How long a shortfall must last, with no thread waiting, before one is unparked.
    pub undercommit_delay: Duration,
}

/// What the agent saw.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sample {
    /// The counts, corrected by this sample.
    pub load: Load,
    /// Threads in any state.
    pub threads: usize,
    /// The most threads that there may be.
    pub max_threads: usize,
    /// Threads that wait for the application to wake them.
    pub waiting: usize,
    /// Threads that only the regulator releases.
    pub parked: usize,
    /// Whether work is known to be queued.
    pub backlog: bool,
    /// Units of work finished so far.
    pub completed: u64,
    /// Units of work that were seen to block so far.
    pub blocks: u64,
    /// An estimate of how many of the blocked threads really are, since a sample reads only some.
    pub asleep: usize,
    /// An estimate of how many had woken unnoticed since the last sample.
    pub woke: usize,
    /// Whether some CPU that the target is meant to fill has no running thread.
    pub gap: bool,
    /// Whether the sample called for action that nothing faster had taken.
    pub news: bool,
    /// Whether sentinels are armed, which makes a little news no reason to hurry.
    pub guarded: bool,
    /// The CPU time that the sample took.
    pub cost: Duration,
}

impl Sample {
    /// Fills in `asleep` and `woke`, from a sample that found `woke` awake among the blocked threads
    /// that it read, and left `unread` others alone.
    pub fn extrapolate(&mut self, woke: usize, unread: usize) {
        let more = unread * woke / BLOCKED_PER_SURVEY;
        (self.asleep, self.woke) = (self.load.blocked.saturating_sub(more), woke + more);
    }

    /// Whether a thread that blocks or unblocks now could call for action.
    pub fn matters(&self) -> bool {
        let busy = self.load.running + self.load.blocked;
        self.backlog || busy > self.load.target || (self.parked > 0 && self.waiting == 0)
    }
}

/// What to do about it.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Decision {
    /// The new [`Load::ceiling`].
    pub ceiling: usize,
    /// The new [`Load::pipeline`].
    pub pipeline: usize,
    /// The new [`Load::unseen`].
    pub unseen: usize,
    /// Release one parked thread.
    pub unpark: bool,
    /// The excess has lasted through the delay.
    pub overcommitted: bool,
    /// When to sample again, or `None` if no thread's state can matter.
    pub next: Option<Duration>,
}

/// Tells when a condition has held without a break for long enough.
#[derive(Clone, Copy, Debug, Default)]
struct Streak(Option<Duration>);

impl Streak {
    fn lasts(&mut self, holds: bool, now: Duration, delay: Duration) -> bool {
        self.0 = holds.then(|| self.0.unwrap_or(now));
        self.0.is_some_and(|since| now - since >= delay)
    }
}

/// One regulator's memory of earlier samples.
#[derive(Clone, Debug, Default)]
pub struct Policy {
    governor: growth::Governor,
    pipeline: pipeline::Pipeline,
    over: Streak,
    under: Streak,
    quiet: u32,
}

impl Policy {
    /// Decides. `now` never goes backwards.
    pub fn decide(&mut self, now: Duration, sample: &Sample, timing: &Timing) -> Decision {
        let load = sample.load;
        let pressed = sample.backlog && (load.room() > 0 || sample.gap) && load.is_capped();
        let ceiling = self.governor.update(now, sample, pressed);

        let short = load.room() > 0 && sample.waiting == 0 && sample.parked > 0;
        let unpark = self.under.lasts(short, now, timing.undercommit_delay);
        if unpark {
            self.under = Streak(Some(now));
        }
        let overcommitted = self.over.lasts(load.excess() > 0, now, timing.overcommit_delay);

        // As many again will have woken unnoticed by the next sample.
        let unseen =
            if sample.backlog && sample.woke >= CROWD * load.target { sample.woke } else { 0 };

        let growing = pressed && ceiling < sample.max_threads;
        let urgent = growing || unseen > 0 || short || (load.excess() > 0 && !overcommitted);
        let matters = sample.matters();
        self.quiet = match sample.news {
            _ if urgent || !matters => 0,
            true if sample.guarded => self.quiet.saturating_sub(GUARDED_NEWS),
            true => 0,
            false => (self.quiet + 1).min(QUIET_SAMPLES * MAX_DOUBLINGS),
        };
        let stretch = 1 << (self.quiet / QUIET_SAMPLES);
        let next = matters.then(|| (timing.interval * stretch).max(sample.cost * COST_DIVISOR));
        Decision {
            ceiling,
            pipeline: self.pipeline.update(now, sample),
            unseen,
            unpark,
            overcommitted,
            next,
        }
    }

    /// Notes that a thread was waiting at some moment since the last sample.
    pub fn saw_waiting(&mut self) {
        self.under = Streak(None);
    }
}

#[cfg(test)]
mod tests;
