//! Places of kinds with named limits, taken by threads that are in a job already.
//!
//! Such a thread is in the window, so it needs only the place. It goes before threads that hold
//! nothing, since others may be waiting for what it holds.

use super::Patience;
use crate::kinds::{Bypass, KINDS, KindId, Kinds};
use crate::regulator::threads::{Slot, Threads};
use pwqr_agent::sys::sched::Cpu;
use smallvec::SmallVec;
use std::sync::Arc;

pub(super) struct Request {
    pub slot: Slot,
    pub kind: KindId,
    /// The kinds of which the thread holds a place.
    pub held: SmallVec<[KindId; 8]>,
    pub patience: Patience,
}

pub(super) struct InnerPasses {
    kinds: Arc<Kinds>,
    /// Oldest first.
    waiting: Vec<Request>,
    /// How many places of each kind are held in this way.
    held: Box<[usize]>,
}

impl InnerPasses {
    pub fn new(kinds: Arc<Kinds>) -> Self {
        Self { kinds, waiting: Vec::new(), held: vec![0; KINDS].into() }
    }

    pub fn held(&self, kind: KindId) -> usize {
        self.held[kind.index()]
    }

    pub fn ask(&mut self, threads: &mut Threads, request: Request) {
        self.kinds.places.accept(request.kind, Cpu(0));
        self.waiting.push(request);
        self.admit(threads);
    }

    pub fn is_waiting(&self, slot: Slot) -> bool {
        self.waiting.iter().any(|request| request.slot == slot)
    }

    /// Returns whether the thread was still waiting.
    pub fn withdraw(&mut self, slot: Slot) -> bool {
        let request = self.waiting.extract_if(.., |request| request.slot == slot).next();
        request.map(|it| self.kinds.places.bypass(it.kind, Cpu(0), Bypass::Cancelled)).is_some()
    }

    pub fn leave(&mut self, kind: KindId) {
        self.held[kind.index()] -= 1;
        self.kinds.places.booked(kind).leave();
    }

    #[inline]
    pub fn admit(&mut self, threads: &mut Threads) {
        if self.waiting.is_empty() {
            return;
        }
        let places = &self.kinds.places;
        let mut admitted = Vec::from_iter(self.waiting.extract_if(.., |it| places.book(it.kind)));
        if let Some(index) = self.deadlocked() {
            places.book_regardless(self.waiting[index].kind);
            admitted.push(self.waiting.remove(index));
        }
        for Request { slot, kind, .. } in admitted {
            self.held[kind.index()] += 1;
            threads.notify(slot);
        }
    }

    /// The oldest of some threads that wait for each other's places, and always would. It may borrow
    /// the place that it wants, since every holder of one is asleep here.
    fn deadlocked(&self) -> Option<usize> {
        let waits_for_good = |(_, it): &(usize, &Request)| it.patience == Patience::Endless;
        let mut suspects = Vec::from_iter(self.waiting.iter().enumerate().filter(waits_for_good));
        loop {
            let (mut held, mut wanted) = ([0; KINDS], [false; KINDS]);
            for (_, request) in &suspects {
                request.held.iter().for_each(|kind| held[kind.index()] += 1);
                wanted[request.kind.index()] = true;
            }
            let before = suspects.len();
            suspects
                .retain(|(_, it)| held[it.kind.index()] == self.kinds.places.in_flight(it.kind));
            if suspects.len() == before {
                let is_in_the_way = |it: &Request| it.held.iter().any(|kind| wanted[kind.index()]);
                return suspects.into_iter().find(|(_, it)| is_in_the_way(it)).map(|it| it.0);
            }
        }
    }
}
