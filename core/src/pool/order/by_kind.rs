//! A line for each kind of job. A job that is over its kind's limit waits there and holds no thread,
//! and workers serve the lines of the other kinds in turn.

use super::lanes::{Lane, Lanes};
use super::line::Line;
use super::local::Local;
use super::popped::Popped;
use super::roster::Roster;
use crate::kinds::{KindId, Kinds, Limit, PerKind};
use crate::lock::Locking;
use crate::pool::job::{Entry, Priority};
use pwqr_agent::sys::sched::Cpu;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

const CLASSES: [Priority; 4] =
    [Priority::High, Priority::Default, Priority::Low, Priority::Background];

pub(crate) struct ByKind {
    kinds: Arc<Kinds>,
    lines: PerKind<OnceLock<Box<Line>>>,
    /// For each class, the kinds that may have a job of it.
    rosters: [Roster; CLASSES.len()],
    locking: Locking,
}

impl ByKind {
    pub fn new(kinds: Arc<Kinds>, locking: Locking) -> Self {
        Self { kinds, lines: PerKind::default(), rosters: Default::default(), locking }
    }

    #[inline(always)]
    fn line(&self, kind: KindId) -> &Line {
        self.lines[kind].get_or_init(|| Box::new(Line::new(Lanes::empty(self.locking))))
    }

    #[inline(always)]
    fn roster(&self, class: Priority) -> &Roster {
        &self.rosters[class as usize]
    }

    /// Adds an ordinary job.
    #[inline(always)]
    pub fn push(&self, entry: Entry) {
        let kind = entry.receipt.kind();
        self.line(kind).inbox.push(entry);
        self.roster(Priority::Default).list(kind);
    }

    pub fn push_to_lane(&self, entry: Entry, lane: Lane, front: bool) {
        let kind = entry.receipt.kind();
        self.line(kind).lanes.lock().push(entry, lane, front);
        self.roster(lane.class()).list(kind);
    }

    /// Whether a job of this kind is in line, in `lane` or before it.
    pub fn has_ahead(&self, kind: KindId, lane: Lane) -> bool {
        self.lines[kind].get().is_some_and(|line| line.any(lane))
    }

    /// Whether any kind may have a job of this class.
    #[inline(always)]
    pub fn may_have(&self, class: Priority) -> bool {
        !self.roster(class).is_empty()
    }

    /// Calls `pop` with the line of each kind in `indexes` that has a free permit, until one gives a
    /// job. The worker's next search will start after that kind.
    #[inline(always)]
    pub fn serve<'a>(
        &'a self,
        class: Priority,
        indexes: Range<usize>,
        local: &Local,
        pop: impl Fn(KindId, &Line) -> Option<Popped<'a>>,
    ) -> Option<Popped<'a>> {
        let roster = self.roster(class);
        let mut from = indexes.start;
        while let Some(kind) = roster.first(from).filter(|kind| kind.index() < indexes.end) {
            from = kind.index() + 1;
            let line = self.line(kind);
            let popped = match self.kinds.permits.limit(kind) {
                None => pop(kind, line),
                Some(_) if !line.any(Lane::last_of(class)) => None,
                Some(_) => self.pop_with_permit(kind, local, || pop(kind, line)),
            };
            if let Some(mut popped) = popped {
                local.next_kind.set(from);
                popped.origin.is_own_line = true;
                return Some(popped);
            }
            // The kind that was served last stays listed, or a stream would list it for each job.
            let has_job = || line.any(Lane::last_of(class));
            let is_done = from != local.next_kind.get() || class != Priority::Default;
            if is_done && !has_job() && !roster.strike(kind, has_job) {
                local.moved.set(true);
            }
        }
        None
    }

    /// Takes the permit first and the job second. Otherwise two workers could each pop a job for one
    /// permit, and the later job could win it.
    fn pop_with_permit<'a>(
        &'a self,
        kind: KindId,
        local: &Local,
        pop: impl FnOnce() -> Option<Popped<'a>>,
    ) -> Option<Popped<'a>> {
        let permit = self.kinds.permits.enter(kind, Cpu(0))?;
        let Some(popped) = pop() else {
            permit.give_back();
            local.moved.set(true);
            return None;
        };
        Some(Popped { permit: Some(permit), ..popped })
    }

    /// The kinds with a job in line, of this class or a higher one.
    fn waiting(&self, class: Priority) -> impl Iterator<Item = KindId> {
        let of_class = move |&class: &Priority| {
            let has_job = move |&kind: &KindId| self.has_ahead(kind, Lane::last_of(class));
            self.roster(class).iter(0).filter(has_job)
        };
        CLASSES[..=class as usize].iter().flat_map(of_class)
    }

    /// Whether a job of this class or a higher one may start.
    pub fn any(&self, class: Priority) -> bool {
        self.waiting(class).any(|kind| self.kinds.permits.has_room(kind))
    }

    /// Whether a job waits for a limit that the policy might raise.
    pub fn any_held(&self) -> bool {
        let permits = &self.kinds.permits;
        self.waiting(Priority::Background).any(|kind| {
            matches!(permits.limit(kind), Some(Limit::Automatic(_))) && !permits.has_room(kind)
        })
    }

    /// How many of the pool's `queued` jobs are not known to be held, or `enough` if that is fewer. However many
    /// kinds there are, it looks only at that many, and at those that have jobs in flight.
    pub fn startable(&self, queued: usize, enough: usize) -> usize {
        let (mut free, mut held, mut next) = (0, 0, 0);
        while let Some(kind) = self.rosters.iter().filter_map(|roster| roster.first(next)).min() {
            let counts = self.kinds.permits.counts(kind);
            (free, held) = (free + counts.queued - counts.held(), held + counts.held());
            if free >= enough {
                return enough;
            }
            next = kind.index() + 1;
        }
        queued.saturating_sub(held).min(enough)
    }

    /// Keeps, in order, the entries that `sift` gives back.
    pub fn sift(&self, mut sift: impl FnMut(Entry) -> Option<Entry>) {
        for (kind, line) in self.lines.iter() {
            let Some(line) = line.get().filter(|line| line.any(Lane::Background)) else { continue };
            line.sift(&mut sift);
            // It looked empty meanwhile, so it may have been struck off.
            let classes = CLASSES.into_iter().filter(|&class| line.any(Lane::last_of(class)));
            classes.for_each(|class| self.roster(class).list(kind));
        }
    }
}
