//! Which kinds there are. One is added with its first job, and a label's is retired once it is idle, so
//! that memory and the agent's time follow the kinds that have jobs.

use super::index::Serial;
use super::label::Label;
use super::name::{Code, Name, Numbered};
use super::named::{NamedLimits, Slip, prefix};
use super::per_kind::CHUNK;
use super::rates::{self, Rates, Reading};
use super::{KINDS, KindId, Kinds, Limit};
use crate::KindStats;
use pwqr_agent::policy::Decision;
use pwqr_agent::sys::clock;
use pwqr_agent::sys::sched::Cpu;
use std::cmp::Reverse;
use std::num::NonZeroU64;
use std::time::Duration;

/// What [`KindId::OTHER`] is shown as.
pub(crate) const OTHER_NAMES: &str = "(other names)";
/// So many idle labels are kept, with their counts and what the policy has learnt of them.
const IDLE_LABELS: usize = 256;
/// While every id is in use, a new name may look for an idle one this often.
const FULL_SWEEP_SPACING: Duration = Duration::from_millis(10);
/// The most names that one search for slips compares, and how many new kinds bring on a search.
const COMPARISONS: usize = 20_000;
const CHECKED_KINDS: u64 = 1024;

/// A kind that has not been retired.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) struct Live {
    pub id: KindId,
    pub serial: Serial,
    /// How many jobs of the earlier kinds with its id have left their permits.
    pub left_before: u64,
}

struct Record {
    kind: Live,
    /// Which it is of the code that would be shown alike. A function has none until its symbol is known.
    number: Option<u32>,
    /// How many jobs the earlier kinds with its id had ended.
    ended_before: u64,
    rates: Rates,
    /// Its jobs so far as of the last sweep, and the last sweep that found new ones, with how many.
    claims: u64,
    last_used: (u64, u64),
}

/// What is under the kinds' lock.
pub(super) struct Table {
    /// Oldest first.
    records: Vec<Record>,
    /// Ids that have been used before, the lowest last.
    free: Vec<KindId>,
    serial: NonZeroU64,
    limits: NamedLimits,
    /// Whether a new kind must wait for a sample.
    holds_newcomers: bool,
    has_nameless: bool,
    /// Fewer, once jobs that may not allocate have come, since those depend on free ids in the first chunk.
    idle_labels: usize,
    sweeps: u64,
    swept_at: Duration,
    /// So many kinds bring on the next sweep.
    crowd: usize,
}

/// Whether a job may allocate in order to get its kind an id.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(crate) enum Allocation {
    Allowed,
    Forbidden,
}

impl Table {
    pub fn new() -> Self {
        Self {
            records: Vec::with_capacity(CHUNK),
            free: Vec::new(),
            serial: NonZeroU64::MIN,
            limits: NamedLimits::default(),
            holds_newcomers: false,
            has_nameless: false,
            idle_labels: IDLE_LABELS,
            sweeps: 0,
            swept_at: Duration::ZERO,
            crowd: 2 * IDLE_LABELS,
        }
    }

    fn is_crowded(&self) -> bool {
        match self.records.len() {
            KINDS => clock::now() >= self.swept_at + FULL_SWEEP_SPACING,
            kinds => kinds >= self.crowd,
        }
    }

    fn take_id(&mut self, allocation: Allocation) -> Option<KindId> {
        let mut most = KINDS;
        if allocation == Allocation::Forbidden {
            (most, self.idle_labels) = (CHUNK, CHUNK / 4);
        }
        let issued = self.records.len();
        self.free.pop().or((issued < most).then_some(KindId(issued as u16)))
    }

    fn record(&self, kind: Serial) -> Option<usize> {
        self.records.binary_search_by_key(&kind, |record| record.kind.serial).ok()
    }
}

impl Kinds {
    /// Like [`Kinds::claim`], but adds the kind if it is new. If all ids are in use, a kind without a named
    /// limit shares [`KindId::OTHER`], and one with such a limit gets `None`.
    #[cold]
    pub fn add(&self, name: &Name, allocation: Allocation) -> Option<KindId> {
        let mut table = self.table.lock();
        let known = match name {
            Name::Code(code) => self.index.find_code(code),
            Name::Label(label) => self.index.find_label(label),
        };
        if known.is_none() && allocation == Allocation::Allowed && table.is_crowded() {
            self.sweep(&mut table);
        }
        let id = known.or_else(|| {
            let id = table.take_id(allocation)?;
            self.create(&mut table, id, name);
            Some(id)
        });
        let id = id.or_else(|| {
            let limit = match name {
                Name::Label(label) => table.limits.apply_to(label.text(), true),
                Name::Code(_) => table.limits.for_nameless(),
            };
            limit.is_none().then_some(KindId::OTHER)
        })?;
        self.permits.claim(id, Cpu(0));
        let needs_names = table.has_nameless && !table.limits.is_empty();
        drop(table);
        if needs_names && allocation == Allocation::Allowed {
            self.name_functions();
        }
        Some(id)
    }

    fn create(&self, table: &mut Table, id: KindId, name: &Name) {
        let (number, code) = match *name {
            Name::Label(label) => {
                self.index.set_label(id, &label);
                (Some(1), None)
            }
            Name::Code(code @ Code::Site(site)) => (Some(self.set_text(id, site)), Some(code)),
            Name::Code(code @ Code::Function(_)) => (None, Some(code)),
        };
        self.profiles[id].reset();
        let (now, serial) = (self.reading(id, clock::now()), Serial(table.serial));
        table.serial = table.serial.saturating_add(1);
        table.has_nameless |= number.is_none();
        let record = Record {
            kind: Live { id, serial, left_before: self.permits.left(id) },
            number,
            ended_before: now.ended,
            rates: Rates::new(now),
            claims: self.permits.claims(id),
            last_used: (table.sweeps, 0),
        };
        self.permits.set_limit(id, table.holds_newcomers.then_some(Limit::Automatic(0)));
        self.apply_limits(&mut table.limits, &record, code.is_none());
        table.records.push(record);
        self.index.publish(id, serial, code);
    }

    /// Gives code a label that no other kind has, by which its limit is set. Returns its number.
    fn set_text(&self, id: KindId, text: impl std::fmt::Display) -> u32 {
        let mut labels = (1..).map(|number| (number, Numbered(&text, number).label()));
        let is_free = |(_, label): &(_, Label)| self.index.find_label(label).is_none();
        let (number, label) = labels.find(is_free).expect("there are only so many kinds");
        self.index.set_label(id, &label);
        number
    }

    /// Finds the symbols of C functions. That reads files, so it waits until some limit or operator needs them.
    fn name_functions(&self) {
        let nameless = |record: &Record| match self.index.code(record.kind.id)? {
            Code::Function(function) if record.number.is_none() => Some((record.kind, function)),
            _ => None,
        };
        let table = self.table.lock();
        let records = table.records.iter().take_while(|_| table.has_nameless);
        let functions = Vec::from_iter(records.filter_map(nameless));
        drop(table);
        for (kind, function) in functions {
            let Some(symbol) = (function.symbol)(function.address) else { continue };
            let table = &mut *self.table.lock();
            let index = table.record(kind.serial).expect("code is never retired");
            table.records[index].number.get_or_insert_with(|| self.set_text(kind.id, symbol));
            self.apply_limits(&mut table.limits, &table.records[index], false);
            table.has_nameless = table.records.iter().any(|record| record.number.is_none());
        }
    }

    fn apply_limits(&self, limits: &mut NamedLimits, record: &Record, is_label: bool) {
        let id = record.kind.id;
        let named = match record.number {
            Some(_) => {
                limits.apply_to(self.index.label(id).text(), is_label && id != KindId::OTHER)
            }
            None => limits.for_nameless(),
        };
        if named.is_some() || self.permits.has_named_limit(id) {
            self.permits.set_limit(id, named.map(Limit::Named));
        }
    }

    /// Sets or removes a named limit. Like [`Kinds::steer`], it needs the regulator's lock.
    pub fn set_named(&self, name: &str, jobs: Option<usize>) {
        let mut guard = self.table.lock();
        let table = &mut *guard;
        table.limits.set(name, jobs);
        let records = match prefix(name).is_some() || table.has_nameless {
            true => &table.records[..],
            false => {
                let own =
                    self.index.find_label(&Label::new(name)).and_then(|id| self.index.serial(id));
                own.and_then(|own| table.record(own)).map_or(&[][..], |at| &table.records[at..=at])
            }
        };
        for record in records {
            self.apply_limits(&mut table.limits, record, self.index.code(record.kind.id).is_none());
        }
        drop(guard);
        self.name_functions();
    }

    /// Adopts a decision's limits and cohorts for the kinds that were `sampled`, and returns whether any limit
    /// has changed. A named one stays.
    pub fn steer(&self, sampled: impl Iterator<Item = Serial>, decision: &Decision) -> bool {
        let mut table = self.table.lock();
        table.holds_newcomers = decision.holds_new_kinds;
        let rulings = decision.limits.iter().zip(&decision.next_cohorts);
        let mut rulings = sampled.zip(rulings).peekable();
        let mut has_changed = false;
        for Live { id, serial, .. } in table.records.iter().map(|record| record.kind) {
            while rulings.next_if(|&(retired, _)| retired < serial).is_some() {}
            let (limit, is_cohort_over) = match rulings.next_if(|&(own, _)| own == serial) {
                Some((_, (&limit, &is_over))) => (limit, is_over),
                None => (decision.holds_new_kinds.then_some(0), false),
            };
            if is_cohort_over {
                self.profiles[id].cohort.renew();
            }
            has_changed |= self.permits.set_automatic(id, limit);
        }
        has_changed
    }

    /// For the agent, now and then.
    pub fn tidy(&self) {
        let mut table = self.table.lock();
        if clock::now() >= table.swept_at + rates::PERIOD {
            self.sweep(&mut table);
        }
        let needs_names = table.has_nameless && !table.limits.is_empty();
        drop(table);
        if needs_names {
            self.name_functions();
        }
    }

    /// Keeps the rates recent, and retires the idle labels that were used least lately.
    fn sweep(&self, table: &mut Table) {
        let now = clock::now();
        table.sweeps += 1;
        for record in &mut table.records {
            let claims = self.permits.claims(record.kind.id);
            if let new @ 1.. = claims - std::mem::replace(&mut record.claims, claims) {
                record.last_used = (table.sweeps, new);
            }
            record.rates.refresh(self.reading(record.kind.id, now));
        }
        let is_idle_label = |id| self.index.code(id).is_none() && self.permits.is_idle(id);
        let records = table.records.iter().skip(1).filter(|record| is_idle_label(record.kind.id));
        let mut idle =
            Vec::from_iter(records.map(|it| (Reverse(it.last_used), it.kind.serial, it.kind.id)));
        idle.sort_unstable();
        let kept = if table.records.len() < KINDS { table.idle_labels } else { 0 };
        for &(.., id) in
            idle.iter().skip(kept).filter(|&&(.., id)| self.index.retire(id, &self.permits))
        {
            self.permits.set_limit(id, None);
            table.free.push(id);
        }
        table.free.sort_unstable_by_key(|&id| Reverse(id));
        table.records.retain(|record| self.index.serial(record.kind.id).is_some());
        (table.swept_at, table.crowd) = (now, 2 * table.records.len().max(IDLE_LABELS));
    }

    fn reading(&self, id: KindId, at: Duration) -> Reading {
        Reading { at, ended: self.permits.ended(id), expired: self.profiles[id].misses.expired() }
    }

    /// Oldest first, beginning with [`KindId::OTHER`].
    pub fn live(&self) -> Vec<Live> {
        self.table.lock().records.iter().map(|record| record.kind).collect()
    }

    /// The sum over all kinds. It does not allocate.
    pub(super) fn sum(&self, of: impl Fn(KindId) -> usize) -> usize {
        let table = self.table.lock();
        table.records.iter().map(|record| of(record.kind.id)).fold(0, usize::saturating_add)
    }

    /// Whether there is a kind of this name, or one that this pattern covers.
    pub fn has(&self, name: &str) -> bool {
        self.name_functions();
        let table = self.table.lock();
        let mut labels =
            table.records.iter().map(|it| it.kind.id).filter(|&id| self.index.code(id).is_none());
        match prefix(name) {
            Some(prefix) => labels.any(|id| self.index.label(id).text().starts_with(prefix)),
            None => self.index.find_label(&Label::new(name)).is_some(),
        }
    }

    pub fn text(&self, id: KindId) -> String {
        self.name_functions();
        let table = self.table.lock();
        let record = self.index.serial(id).and_then(|serial| table.record(serial));
        record.map_or(OTHER_NAMES.into(), |index| self.text_of(&table.records[index]))
    }

    fn text_of(&self, record: &Record) -> String {
        match (self.index.code(record.kind.id), record.number) {
            (Some(Code::Site(site)), Some(number)) => Numbered(site, number).to_string(),
            (Some(Code::Function(function)), None) => format!("{:#x}", function.address),
            _ => self.index.label(record.kind.id).text().into(),
        }
    }

    /// The limits that look like slips, of those that `is_wanted`.
    pub fn slips(&self, is_wanted: impl Fn(&str) -> bool) -> Vec<Slip> {
        let table = self.table.lock();
        self.slips_among(
            table.limits.unmatched().filter(|name| is_wanted(name)),
            &table.records[1..],
        )
    }

    /// The limits that look as if they were meant for a kind that has just been added.
    pub fn slips_for(&self, id: KindId) -> Vec<Slip> {
        let table = self.table.lock();
        let serial = self
            .index
            .serial(id)
            .filter(|serial| id != KindId::OTHER && serial.0.get() <= CHECKED_KINDS);
        let own = serial
            .and_then(|serial| table.record(serial))
            .map_or(&[][..], |at| &table.records[at..=at]);
        self.slips_among(table.limits.unmatched(), own)
    }

    fn slips_among<'a>(
        &self,
        limits: impl Iterator<Item = &'a str>,
        records: &[Record],
    ) -> Vec<Slip> {
        let unlimited =
            || records.iter().filter(|record| !self.permits.has_named_limit(record.kind.id));
        let mut limits = limits.peekable();
        let kinds = Vec::from_iter(
            unlimited().take_while(|_| limits.peek().is_some()).map(|it| self.text_of(it)),
        );
        let limits = limits.take(COMPARISONS / kinds.len().max(1));
        limits
            .filter_map(|limit| kinds.iter().find_map(|kind| Slip::between(limit, kind)))
            .collect()
    }

    /// Each kind that has had a job or has a named limit. One that is only a limit has no id.
    pub fn stats(&self) -> Vec<(Option<KindId>, KindStats)> {
        self.name_functions();
        let (table, now) = (&mut *self.table.lock(), clock::now());
        let describe = |record: &mut Record| {
            let id = record.kind.id;
            let (counts, reading) = (self.permits.counts(id), self.reading(id, now));
            record.rates.refresh(reading);
            let [rate, expiry_rate] = record.rates.until(reading);
            let stats = KindStats {
                name: self.text_of(record),
                limit: counts.limit.map(Limit::jobs),
                is_named: self.permits.has_named_limit(id),
                in_flight: counts.in_flight,
                queued: counts.queued,
                started: counts.left + counts.nested + counts.in_flight as u64
                    - record.ended_before,
                expired: reading.expired,
                rate,
                expiry_rate,
            };
            let has_had_jobs = stats.started + stats.expired > 0 || stats.queued > 0;
            (has_had_jobs || stats.is_named).then_some((Some(id), stats))
        };
        let mut all = Vec::from_iter(table.records.iter_mut().filter_map(describe));
        let unused = table
            .limits
            .exact()
            .filter(|(name, _)| self.index.find_label(&Label::new(name)).is_none());
        all.extend(unused.map(|(name, jobs)| {
            (
                None,
                KindStats {
                    name: name.into(),
                    limit: Some(jobs),
                    is_named: true,
                    ..Default::default()
                },
            )
        }));
        all
    }
}
