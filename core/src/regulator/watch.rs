//! How closely the agent must watch, so that it has no timer while nothing can need it.

/// Least first.
#[derive(Clone, Copy, Debug, Default, Eq, Ord, PartialEq, PartialOrd)]
pub(super) enum Attention {
    /// Every thread is idle.
    #[default]
    None,
    /// Threads are busy, so the CPU capacity matters.
    Capacity,
    /// So do their states.
    States,
    /// Queued work is waiting for what the next sample finds.
    Backlog,
}

#[derive(Default)]
pub(super) struct Watch {
    given: Attention,
    /// The most that was needed at any moment since the last tick.
    needed: Attention,
}

impl Watch {
    /// Returns whether the agent must be told.
    pub fn require(&mut self, attention: Attention) -> bool {
        self.needed = self.needed.max(attention);
        let rises = attention > self.given;
        self.given = self.given.max(attention);
        rises
    }

    /// For the agent, on each tick. Whatever was needed since the last is kept up until the next,
    /// so that a queue that keeps running dry for a moment does not wake the agent each time.
    pub fn renew(&mut self) -> Attention {
        self.given = std::mem::take(&mut self.needed);
        self.given
    }
}
