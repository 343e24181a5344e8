//! The controller's latest reasons, and the last few changes, for an operator who asks why.
//!
//! Nothing here is text, so a process that nobody watches pays only a few comparisons for each sample.

use super::kind_sampler::Sampled;
use crate::kinds::KindId;
use pwqr_agent::policy::{Decision, KindSample, LimitReason, WindowReason};
use std::collections::VecDeque;
use std::mem::discriminant;
use std::time::Duration;

const MOST_ENTRIES: usize = 16;
/// A search tries a size every few tens of milliseconds. So that those do not crowd out all else, one
/// kind has an entry at most this often, and only if its limit has moved by the factor.
const SPACING: Duration = Duration::from_secs(1);
const NOTABLE: f64 = 1.5;
/// Jobs that are held for less than this, with no gap this long, are not worth an entry.
const MOMENT: Duration = Duration::from_millis(100);

#[derive(Clone, Debug)]
pub(crate) enum Event {
    /// The window keeps jobs waiting.
    Window(usize, WindowReason),
    /// A kind's limit does.
    Limit(KindId, usize, LimitReason),
    /// That is over, for a kind or for the window.
    CaughtUp(Option<KindId>),
    /// A setting was changed, as "key: old -> new", and by which source.
    Edit(String, &'static str),
}

/// The last entry about the window or one kind, and from when until when it last held jobs.
#[derive(Clone, Default)]
struct Noted {
    /// For a kind, why its limit is as it is now.
    reason: LimitReason,
    event: Option<Event>,
    at: Duration,
    is_held: bool,
    held_from: Duration,
    held_at: Duration,
}

#[derive(Clone, Default)]
pub(crate) struct Journal {
    pub window: WindowReason,
    /// Oldest first, with their times.
    pub entries: VecDeque<(Duration, Event)>,
    /// For the window, and then for each kind by its id.
    noted: Vec<Noted>,
    /// The kinds in the last sample.
    ids: Vec<KindId>,
}

impl Event {
    fn kind(&self) -> Option<KindId> {
        match *self {
            Self::Limit(kind, ..) | Self::CaughtUp(Some(kind)) => Some(kind),
            _ => None,
        }
    }

    fn is_like(&self, other: &Self) -> bool {
        let is_near = |a: usize, b: usize| (a.max(b) as f64) < NOTABLE * a.min(b) as f64;
        match (self, other) {
            (Self::Window(a, why), Self::Window(b, other)) => {
                is_near(*a, *b) && discriminant(why) == discriminant(other)
            }
            (Self::Limit(_, a, why), Self::Limit(_, b, other)) => {
                is_near(*a, *b) && discriminant(why) == discriminant(other)
            }
            _ => false,
        }
    }
}

impl Journal {
    pub fn limit(&self, kind: KindId) -> LimitReason {
        self.noted.get(1 + kind.index()).map(|noted| noted.reason).unwrap_or_default()
    }

    pub(super) fn add(&mut self, now: Duration, event: Event) {
        if self.entries.len() == MOST_ENTRIES {
            self.entries.pop_front();
        }
        self.entries.push_back((now, event));
    }

    pub(super) fn record(
        &mut self,
        now: Duration,
        kinds: &Sampled,
        ran_dry: bool,
        decision: &Decision,
    ) {
        self.window = decision.window_reason;
        for id in kinds.retired.iter().map(|&position| self.ids[position]) {
            self.noted[1 + id.index()] = Noted::default();
            self.entries.retain(|(_, event)| event.kind() != Some(id));
        }
        self.ids.clone_from(&kinds.ids);
        let needed = self.ids.iter().max().map_or(1, |id| 2 + id.index());
        self.noted.resize_with(needed, Noted::default);
        let jobs = match self.window {
            WindowReason::Shortage(_) => decision.ceiling.unwrap_or(decision.window),
            _ => decision.window,
        };
        let window = (!ran_dry).then_some(Event::Window(jobs, self.window));
        self.note(now, None, window);
        let rulings = kinds.samples.iter().zip(&decision.limits).zip(&decision.limit_reasons);
        for (&id, ((kind, limit), &why)) in kinds.ids.iter().zip(rulings) {
            self.noted[1 + id.index()].reason = why;
            let KindSample { in_flight, queued, named, .. } = *kind;
            let held = named.or(*limit).filter(|&limit| queued > 0 && in_flight >= limit);
            self.note(now, Some(id), held.map(|limit| Event::Limit(id, limit, why)));
        }
    }

    /// `held` is what keeps jobs waiting now, if anything does.
    fn note(&mut self, now: Duration, kind: Option<KindId>, held: Option<Event>) {
        let noted = &mut self.noted[kind.map_or(0, |kind| 1 + kind.index())];
        if held.is_some() {
            noted.held_from = if noted.is_held { noted.held_from } else { now };
            (noted.is_held, noted.held_at) = (true, now);
        } else if now >= noted.held_at + MOMENT {
            noted.is_held = false;
        }
        let event = match (&held, &noted.event) {
            _ if now < noted.at + SPACING => return,
            (Some(_), _) if now < noted.held_from + MOMENT => return,
            (Some(new), Some(old)) if new.is_like(old) => return,
            (Some(new), _) => new.clone(),
            (None, Some(_)) if now >= noted.held_at + SPACING => Event::CaughtUp(kind),
            (None, _) => return,
        };
        (noted.event, noted.at) = (held, now);
        self.add(now, event);
    }
}
