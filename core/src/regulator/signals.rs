//! What has become of a regulator's real-time signals.

use crate::Stats;
use pwqr_agent::signal::SignalError;

#[derive(Default)]
pub(super) struct SignalLog {
    raised: u64,
    checks: u64,
    trouble: Option<SignalError>,
}

impl SignalLog {
    pub fn new(trouble: Option<SignalError>) -> Self {
        Self { trouble, ..Self::default() }
    }

    pub fn sent(&mut self, outcome: Result<(), SignalError>) {
        self.raised += u64::from(outcome.is_ok());
        self.trouble = outcome.err();
    }

    pub fn received(&mut self) {
        self.checks += 1;
    }

    pub fn report(&self, stats: &mut Stats) {
        (stats.signals, stats.checks) = (self.raised, self.checks);
        stats
            .degraded
            .extend(self.trouble.map(|why| format!("{why}, so the park flag works alone")));
    }
}
