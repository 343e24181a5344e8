//! A map whose results come as their jobs end.
//!
//! The source may block until the caller has seen a result, so a thread of its own takes the items. The caller
//! sleeps on one channel, which tells it both of those and of jobs that have ended.

use super::lookahead::Lookahead;
use super::{abandon, ends_the_map};
use crate::JoinError;
use crate::backoff::Backoff;
use crate::pool::api::{JoinHandle, PoolHandle};
use pwqr_agent::fork::Origin;
use std::collections::BTreeMap;
use std::panic::resume_unwind;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::task::{Wake, Waker};

#[derive(Clone, Copy)]
enum Event {
    Item,
    SourceEnded,
    /// With the item's position.
    JobEnded(u64),
}

/// Sends an event when a promise is done.
struct Herald(Sender<Event>, Event);

impl Wake for Herald {
    fn wake(self: Arc<Self>) {
        let _ = self.0.send(self.1);
    }
}

/// The caller's side of the thread that takes the items.
pub(in crate::pool::api) struct Source<Item> {
    /// How many more to take, and how many of those have yet to come.
    orders: Sender<usize>,
    on_order: usize,
    items: Receiver<Item>,
    events: (Sender<Event>, Receiver<Event>),
}

impl<Item: Send> Source<Item> {
    /// Also returns what that thread is to run.
    pub fn new<I: Iterator<Item = Item> + Send>(mut items: I) -> (Self, impl FnOnce() + Send) {
        let ((orders, ordered), (deliveries, delivered), events) =
            (channel(), channel(), channel());
        let herald = events.0.clone();
        let take_items = move || {
            for item in
                ordered.into_iter().flat_map(|count| 0..count).map_while(|_: usize| items.next())
            {
                if deliveries.send(item).is_err() || herald.send(Event::Item).is_err() {
                    break;
                }
            }
        };
        (Self { orders, on_order: 0, items: delivered, events }, take_items)
    }
}

/// The results of the jobs that `spawn` makes of the items.
pub(in crate::pool::api) struct Unordered<Item, S, T> {
    source: Source<Item>,
    /// The source's thread, until it has ended.
    taker: Option<JoinHandle<()>>,
    spawn: S,
    pending: BTreeMap<u64, JoinHandle<T>>,
    taken: u64,
    origin: Origin,
    ahead: Lookahead,
}

impl<Item, S: FnMut(Item) -> JoinHandle<T>, T> Unordered<Item, S, T> {
    pub fn new(pool: &PoolHandle, source: Source<Item>, taker: JoinHandle<()>, spawn: S) -> Self {
        let (pending, ahead) = (BTreeMap::new(), Lookahead::new(pool, usize::MAX));
        taker.on_end(source.herald(Event::SourceEnded));
        Self {
            source,
            taker: Some(taker),
            spawn,
            pending,
            taken: 0,
            origin: pool.engine.service().origin,
            ahead,
        }
    }

    /// In batches, since each wakes the source's thread.
    fn order(&mut self) {
        let wanted = self.ahead.items().saturating_sub(self.pending.len() + self.source.on_order);
        if 4 * wanted >= self.ahead.items() && self.source.orders.send(wanted).is_ok() {
            self.source.on_order += wanted;
        }
    }

    fn take_item(&mut self) {
        let job = (self.spawn)(self.source.items.recv().expect("it came before its event"));
        job.on_end(self.source.herald(Event::JobEnded(self.taken)));
        self.pending.insert(self.taken, job);
        (self.taken, self.source.on_order) = (self.taken + 1, self.source.on_order - 1);
    }

    fn wait(&mut self) -> Event {
        let mut backoff = Backoff::begin();
        loop {
            let mut event = self.source.events.1.try_recv().ok();
            let has_started_all =
                self.pending.values().next_back().is_some_and(JoinHandle::has_started);
            if event.is_none()
                && has_started_all
                && self.source.on_order == 0
                && self.ahead.can_grow()
                && self.taker.is_some()
            {
                self.ahead.grow();
                backoff = Backoff::begin();
            }
            self.order();
            let events = &self.source.events.1;
            let mut jobs = self.pending.values();
            match jobs.clone().find(|job| job.has_started()).or(jobs.next()) {
                _ if event.is_some() => {}
                Some(job) => {
                    job.wait_among_others(|| event = events.recv_timeout(backoff.pause()).ok())
                }
                None => event = crate::blocking(|| events.recv().ok()),
            }
            if let Some(event) = event {
                return event;
            }
        }
    }
}

impl<Item> Source<Item> {
    fn herald(&self, event: Event) -> Waker {
        Arc::new(Herald(self.events.0.clone(), event)).into()
    }
}

impl<Item, S: FnMut(Item) -> JoinHandle<T>, T> Iterator for Unordered<Item, S, T> {
    type Item = Result<T, JoinError>;

    fn next(&mut self) -> Option<Self::Item> {
        let result = loop {
            if self.taker.is_none() && self.pending.is_empty() {
                return None;
            }
            if self.origin.is_inherited() {
                break Err(JoinError::Inherited);
            }
            match self.wait() {
                Event::Item => self.take_item(),
                Event::JobEnded(position) => break self.pending.remove(&position)?.join(),
                Event::SourceEnded => match self.taker.take()?.join() {
                    Ok(()) => {}
                    Err(JoinError::Panicked(panic)) => resume_unwind(panic.into_payload()),
                    Err(error) => break Err(error),
                },
            }
        };
        let mut later_half =
            self.pending.range(self.taken.saturating_sub(self.ahead.items() as u64 / 2)..);
        if later_half.next().is_some_and(|(_, job)| !job.has_started()) {
            self.ahead.shrink();
        }
        self.ahead.count_result();
        if result.as_ref().is_err_and(ends_the_map) {
            self.abandon();
        }
        Some(result)
    }
}

impl<Item, S, T> Unordered<Item, S, T> {
    fn abandon(&mut self) {
        self.taker.take().into_iter().for_each(abandon);
        std::mem::take(&mut self.pending).into_values().for_each(abandon);
    }
}

impl<Item, S, T> Drop for Unordered<Item, S, T> {
    fn drop(&mut self) {
        self.abandon();
    }
}
