//! The admission rule: may one more thread start a job?

/// What is known of the CPU on which a thread would run.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Seat {
    /// Its sentinel has found it idle, and the ledger agrees.
    Idle,
    /// The ledger has no other running thread on it.
    Vacant,
    /// It is shared, or the kernel has yet to choose it.
    Taken,
}

/// The counts that admission depends on.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub struct Load {
    /// How many threads should be runnable.
    pub target: usize,
    /// How many CPUs they may use.
    pub cpus: usize,
    /// Threads believed runnable.
    pub running: usize,
    /// Threads believed asleep in the middle of their work.
    pub blocked: usize,
    /// An estimate of the blocked threads that have woken unnoticed, while those are many.
    pub unseen: usize,
    /// The most that may be running and blocked together.
    pub ceiling: usize,
    /// How many to keep running and blocked together while nearly every job blocks, or else 0.
    pub pipeline: usize,
}

impl Load {
    /// Runnable threads above the target.
    pub fn excess(self) -> usize {
        self.running.saturating_sub(self.target)
    }

    /// Runnable threads short of the target.
    pub fn room(self) -> usize {
        self.target.saturating_sub(self.running)
    }

    /// Whether the ceiling forbids another job.
    pub fn is_capped(self) -> bool {
        self.running + self.blocked >= self.ceiling
    }

    /// Whether an idle CPU is a loss, as it is when the target is meant to fill them all.
    pub fn covers_cpus(self) -> bool {
        self.target >= self.cpus
    }

    /// Whether a thread that is not counted in `self` may start a job.
    ///
    /// Threads that unblock can pile up on one CPU while another idles. A vacant CPU is then worth
    /// a passing excess, which a thread on the crowded CPU ends by parking. Where nothing blocks,
    /// no excess ever begins.
    pub fn admits(self, seat: Seat) -> bool {
        let unseen = self.unseen.min(self.blocked);
        let is_free = seat == Seat::Idle || (seat == Seat::Vacant && unseen == 0);
        let fills_gap = is_free && self.covers_cpus() && (self.blocked > 0 || self.excess() > 0);
        // A burst far beyond the pipeline would come back as a wave.
        let bursts =
            self.pipeline > 0 && self.running + self.blocked >= self.pipeline + self.pipeline / 8;
        !self.is_capped() && !bursts && (self.running + unseen < self.target || fills_gap)
    }

    /// Whether a thread whose last job blocked may go straight on to another despite an excess.
    /// If that one does not block, the thread parks after it.
    pub fn keeps_pipeline(self) -> bool {
        self.running + self.blocked < self.pipeline.min(self.ceiling)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_vacant_cpu_under_a_blocking_load_exceeds_the_target() {
        let full =
            Load { target: 2, cpus: 2, running: 2, blocked: 1, ceiling: 16, ..Load::default() };
        assert!(full.admits(Seat::Vacant));
        assert!(!full.admits(Seat::Taken));
        let crowded = Load { running: 0, blocked: 9, unseen: 5, ..full };
        assert!(crowded.admits(Seat::Idle) && !crowded.admits(Seat::Vacant));
        assert!(!Load { blocked: 0, ..full }.admits(Seat::Vacant));
        assert!(Load { blocked: 0, running: 3, ..full }.admits(Seat::Vacant));
        assert!(!Load { cpus: 3, ..full }.admits(Seat::Vacant));
        assert!(Load { running: 1, ..full }.admits(Seat::Taken));
        assert!(!Load { running: 1, blocked: 15, ..full }.admits(Seat::Vacant));
    }
}
