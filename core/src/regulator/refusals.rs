//! The jobs that have reported an overload, until the next sample.

use super::kind_sampler::Sampled;
use crate::kinds::KindId;
use pwqr_agent::policy::Refused;
use std::collections::HashMap;
use std::time::Duration;

#[derive(Default)]
pub(super) struct Refusals {
    new: HashMap<KindId, Refused>,
    total: u64,
}

impl Refusals {
    /// `began` is when the job did.
    pub fn add(&mut self, kind: KindId, began: Duration) {
        let refused = self.new.entry(kind).or_default();
        *refused = Refused { jobs: refused.jobs + 1, newest: refused.newest.max(began) };
        self.total += 1;
    }

    pub fn move_into(&mut self, kinds: &mut Sampled) {
        kinds.take_from(&mut self.new, |kind, refused| kind.refused = refused);
    }

    pub fn total(&self) -> u64 {
        self.total
    }
}
