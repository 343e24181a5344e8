//! The application's answers to the requests in the mailboxes.

use super::page::{Frame, Mailbox, Phase};
use super::request::{Answer, Question, Request};
use super::{Change, PoolId, describe, explain, json, printable, waits};
use crate::SettingError;
use crate::kinds::Kinds;
use crate::regulator::Inspect;
use crate::settings::{Knob, Source, Value, excerpt, limited_kind};
use serde::Serialize;
use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;

/// Gives the regulators to show, oldest first.
pub(super) type Published = fn() -> BTreeMap<PoolId, Arc<dyn Inspect>>;

pub(super) fn answer(mailbox: Mailbox<'_>, published: Published) {
    let state = mailbox.state.get();
    if state != Phase::Posted.with(state) {
        return;
    }
    let request = mailbox.request.read().filter(|(stamp, _)| *stamp == state);
    let Some((_, request)) = request else { return };
    if mailbox.state.change(state, Phase::Taken.with(state)) {
        let answer = match json::read(&request) {
            Some(request) => apply(request, published, Annex(mailbox.annex, state)),
            None => Answer::Invalid("the application does not know that request".into()),
        };
        mailbox.answer.write(state, &json::write(&answer));
        mailbox.state.change(Phase::Taken.with(state), Phase::Answered.with(state));
        mailbox.state.wake();
    }
}

/// With the stamp that it is to get.
struct Annex<'a>(Frame<'a>, u32);

impl Annex<'_> {
    fn put(self, answer: impl Serialize) -> Answer {
        let fits = self.0.write(self.1, &json::write(&answer));
        if fits { Answer::InAnnex } else { Answer::TooLong }
    }
}

fn apply(request: Request, published: Published, annex: Annex<'_>) -> Answer {
    let Request { pool: id, key, value, read, undo, question } = request;
    if let Some(Question::Waits(owned)) = question {
        return annex.put(waits::name_all(&owned));
    }
    let Some(pool) = published().remove(&id) else { return Answer::NoPool };
    let change = match (question, read) {
        (Some(Question::Status), _) => return annex.put(describe::in_full(id, &*pool)),
        (Some(Question::Why), _) => return annex.put(explain::why(&*pool)),
        (Some(Question::Threads(only)), _) => return annex.put(describe::threads(&*pool, only)),
        (Some(Question::Reset(key)), _) => reset(&*pool, &key),
        (_, Some(name)) => return Answer::Read(describe::status(id, &*pool).value(&name)),
        (_, None) => set(&*pool, &key, &value, undo),
    };
    match change {
        Ok(change) => Answer::Applied(change),
        Err(error @ SettingError::Forbidden { .. }) => Answer::Forbidden(error.to_string()),
        Err(error @ SettingError::UnknownKind { nearest: None, .. }) => {
            Answer::Invalid(format!("{error}; {}", list_kinds(&*pool)))
        }
        Err(error) => Answer::Invalid(error.to_string()),
    }
}

/// A kind may also be named as a terminal shows it, with its control characters escaped.
fn find(pool: &dyn Inspect, key: &str) -> Result<Knob, SettingError> {
    let knob = Knob::find(key)?;
    let shown_as = |typed: &str| {
        let kinds = pool.kinds().filter(|kinds| typed.contains('\\') && !kinds.has(typed))?;
        kinds.stats().into_iter().map(|(_, kind)| kind.name).find(|name| printable(name) == typed)
    };
    Ok(limited_kind(key).and_then(shown_as).map_or(knob, Knob::Limit))
}

/// For an operator who has named a kind that is not there, and is not near any.
fn list_kinds(pool: &dyn Inspect) -> String {
    const LISTED: usize = 12;
    let mut kinds = pool.kinds().map(Kinds::stats).unwrap_or_default();
    kinds.sort_by_key(|(_, kind)| Reverse((kind.queued + kind.in_flight, kind.started)));
    let names = kinds.iter().take(LISTED).map(|(_, kind)| format!("{:?}", excerpt(&kind.name)));
    let names = Vec::from_iter(names).join(", ");
    match kinds.len() {
        0 => "it has had no job yet".into(),
        1..=LISTED => format!("it has {names}"),
        all => format!("it has {names} and {} more", all - LISTED),
    }
}

fn set(pool: &dyn Inspect, key: &str, text: &str, undo: bool) -> Result<Change, SettingError> {
    let knob = find(pool, key)?;
    let new = knob.parse(text)?;
    let own = pool.settings().of(&knob).overridden.filter(|&(own, _)| undo && own == new);
    let (old, _) = pool.set(&knob, new, own.map_or(Source::Live, |(_, source)| source))?;
    Ok(change(&knob, old, new))
}

fn reset(pool: &dyn Inspect, key: &str) -> Result<Change, SettingError> {
    let (knob, settings) = (find(pool, key)?, pool.settings());
    if let Some(reason) = knob.lacking_in(settings.mode) {
        return Err(SettingError::Unavailable { key: knob.title(), reason });
    }
    let now = settings.of(&knob);
    let Some((own, source)) = now.overridden else {
        return Ok(change(&knob, now.value, now.value));
    };
    Ok(change(&knob, pool.set(&knob, own, source)?.0, own))
}

fn change(knob: &Knob, old: Value, new: Value) -> Change {
    Change { key: knob.to_string(), old: old.to_string(), new: new.to_string() }
}
