//! Permits of kinds with named limits, taken by threads that are in a job already.
//!
//! Such a thread is in the window, so it needs only the permit.

use crate::kinds::{Arrival, Bypass, KindId, Kinds};
use crate::regulator::threads::{Slot, Threads};
use pwqr_agent::sys::sched::Cpu;
use std::collections::HashMap;
use std::sync::Arc;

#[derive(Clone, Copy)]
pub(super) struct Request {
    pub slot: Slot,
    pub kind: KindId,
    pub arrival: Arrival,
}

pub(super) struct InnerPasses {
    kinds: Arc<Kinds>,
    /// Oldest first.
    waiting: Vec<Request>,
    /// How many permits of each kind are held in this way.
    held: HashMap<KindId, usize>,
}

impl InnerPasses {
    pub fn new(kinds: Arc<Kinds>) -> Self {
        Self { kinds, waiting: Vec::new(), held: HashMap::new() }
    }

    pub fn held(&self, kind: KindId) -> usize {
        self.held.get(&kind).copied().unwrap_or(0)
    }

    pub fn ask(&mut self, request: Request) {
        self.kinds.permits.accept(request.kind, Cpu(0));
        self.waiting.push(request);
    }

    /// The oldest request for whose kind there is a permit.
    #[inline]
    pub fn next(&self) -> Option<Request> {
        self.waiting.iter().copied().find(|request| self.kinds.permits.has_room(request.kind))
    }

    pub fn is_waiting(&self, slot: Slot) -> bool {
        self.waiting.iter().any(|request| request.slot == slot)
    }

    fn remove(&mut self, slot: Slot) -> KindId {
        let request = self.waiting.extract_if(.., |request| request.slot == slot).next();
        request.expect("it was waiting").kind
    }

    /// A permit has been acquired for it.
    pub fn admit(&mut self, threads: &mut Threads, slot: Slot) {
        let kind = self.remove(slot);
        *self.held.entry(kind).or_default() += 1;
        threads.notify(slot);
    }

    pub fn withdraw(&mut self, slot: Slot) {
        let kind = self.remove(slot);
        self.kinds.permits.bypass(kind, Cpu(0), Bypass::Cancelled);
    }

    pub fn leave(&mut self, kind: KindId) {
        match self.held(kind) {
            1 => self.held.remove(&kind),
            held => self.held.insert(kind, held - 1),
        };
        self.kinds.permits.acquired(kind).leave();
    }
}
