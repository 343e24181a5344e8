//! Putting the policy's reasons into words.

use super::text::span;
use super::{KindWhy, PastChange, Reason, Why};
use crate::kinds::{KindId, Kinds};
use crate::regulator::{Event, Inspect, Journal, ThreadView};
use crate::settings::{Key, Mode, Settings};
use crate::{KindStats, Stats};
use pwqr_agent::policy::{Comparison, LimitReason, Resource, Shortage, Usage, WindowReason};
use pwqr_agent::sys::clock;
use std::cmp::Reverse;
use std::time::Duration;

/// The most kinds that are explained, so that the answer fits in an annex.
const MOST_KINDS: usize = 1000;
/// A kind has slowed if its jobs take this many times as long as usual.
const SLOWED: f64 = 5.0;
/// So many jobs of the first age show that, or a single one of the second. Fewer may just be unlucky.
const SEVERAL: usize = 4;
const TELLING_AGES: [Duration; 2] = [Duration::from_millis(50), Duration::from_secs(1)];

/// Rates that differ by less than this factor are called the same.
const MEASURABLE: f64 = 1.05;

fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

fn waiting(count: usize) -> String {
    match count {
        0 => "none waits".into(),
        1 => "1 waits".into(),
        _ => format!("{count} wait"),
    }
}

fn time(time: Duration) -> String {
    match time.as_millis() {
        ..10 => format!("{:.1}ms", time.as_secs_f64() * 1e3),
        millis => span(millis as u64),
    }
}

fn rate(per_second: f64) -> String {
    format!("{per_second:.*}", usize::from(per_second < 10.0))
}

pub(super) fn why(pool: &dyn Inspect) -> Why {
    let (stats, threads, journal) = (pool.stats(), pool.threads(), pool.journal());
    let (settings, mut kinds) = (pool.settings(), Vec::new());
    let room = Threads::of(&stats, &settings);
    if let Some(table) = pool.kinds() {
        let describe = |(id, kind): (Option<KindId>, KindStats)| {
            let slowdown = id.and_then(|id| Slowdown::of(table, id, &kind, &threads));
            of_kind(kind, id.map(|id| journal.limit(id)).unwrap_or_default(), slowdown, room)
        };
        kinds.extend(table.stats().into_iter().map(describe));
    }
    kinds
        .sort_by_key(|kind| Reverse((kind.expiry_rate.ceil() as u64, kind.queued, kind.in_flight)));
    let (reason, text) = of_pool(&stats, &settings, journal.window, &kinds, &threads, room.max);
    let text = after_losses(kinds.iter().map(|kind| kind.expiry_rate).sum(), stats.expired, text);
    kinds.truncate(MOST_KINDS);
    let change = |(at, event): (Duration, Event)| {
        let (kind, text) = match event {
            Event::Window(window, why) => (None, held_by_window(window, why, stats.concurrency).1),
            Event::Limit(kind, limit, why) => (Some(kind), held_by_limit(limit, why, room.max).1),
            Event::CaughtUp(kind) => (kind, "caught up".into()),
            Event::Edit(change, source) => (None, format!("{change} ({source})")),
        };
        let kind = kind.zip(pool.kinds()).map(|(id, table)| table.text(id));
        PastChange { ago_ms: clock::now().saturating_sub(at).as_millis() as u64, kind, text }
    };
    let changes = journal.entries.into_iter().rev().map(change).collect();
    Why { name: pool.label().into(), reason, text, kinds, changes }
}

/// Jobs that are being dropped come before all else that is said of a pool or a kind.
fn after_losses(per_second: f64, expired: u64, text: String) -> String {
    match expired {
        0 => text,
        _ if per_second > 0.0 => {
            format!("{} jobs expire each second ({expired} so far); {text}", rate(per_second))
        }
        _ => format!("{text}; {} expired earlier", counted(expired as usize, "job")),
    }
}

/// What keeps a kind's jobs queued, if that is its limit or a shortage. It is cheaper than [`why`].
pub(super) fn holder(
    journal: &Journal,
    id: KindId,
    kind: &KindStats,
    pool: Threads,
) -> Option<Reason> {
    let why = if kind.is_named { LimitReason::None } else { journal.limit(id) };
    match journal.window {
        _ if kind.queued == 0 => None,
        WindowReason::Shortage(shortage) => Some(short_of(shortage).0),
        _ => pool.holding_limit(kind).map(|limit| held_by_limit(limit, why, pool.max).0),
    }
}

fn of_pool(
    stats: &Stats,
    settings: &Settings,
    window: WindowReason,
    kinds: &[KindWhy],
    threads: &[ThreadView],
    max: usize,
) -> (Reason, String) {
    let in_hooks =
        stats.threads.saturating_sub(threads.iter().filter(|it| !it.is_starting()).count());
    let is_content = |kind: &KindWhy| kind.queued == 0;
    let is_limited = |kind: &KindWhy| is_content(kind) || kind.reason != Reason::Pool;
    let has_had_jobs = kinds.iter().any(|kind| kind.reason != Reason::Idle);
    let (reason, text) = match () {
        () if settings.is_on(Key::Suspended) => (Reason::Suspended, "suspended".into()),
        () if stats.queued == 0 && stats.busy == 0 && !has_had_jobs => {
            return (Reason::Idle, "idle".into());
        }
        () if stats.queued == 0 => (Reason::KeepingUp, "starts each job as it comes".into()),
        () if stats.busy >= max && settings.mode == Mode::Fixed => {
            (Reason::Concurrency, format!("held at its fixed size of {}", counted(max, "thread")))
        }
        () if stats.busy >= max => (Reason::MaxThreads, format!("held at max-threads, {max}")),
        () if matches!(window, WindowReason::Shortage(_)) => {
            held_by_window(stats.ceiling, window, stats.concurrency)
        }
        () if !kinds.iter().all(is_content) && kinds.iter().all(is_limited) => {
            (Reason::Limits, "has room, but the queued jobs wait for their kinds' limits".into())
        }
        () if in_hooks > 0 => {
            (Reason::Hooks, format!("waits for {} in hooks", counted(in_hooks, "thread")))
        }
        () => held_by_window(stats.window, window, stats.concurrency),
    };
    let Stats { running, blocked, queued, .. } = *stats;
    (reason, format!("{text}; {running} running and {blocked} blocked; {}", waiting(queued)))
}

fn held_by_window(window: usize, why: WindowReason, concurrency: usize) -> (Reason, String) {
    let (reason, because) = match why {
        WindowReason::Number => (Reason::Concurrency, "its concurrency allows no more".into()),
        WindowReason::Cpus => {
            (Reason::Cpus, format!("that should keep {} full", counted(concurrency, "CPU")))
        }
        WindowReason::Quota => (Reason::Quota, "the cgroup's CPU quota pays for no more".into()),
        WindowReason::OtherPools => {
            (Reason::OtherPools, "the process's other pools need the CPUs too".into())
        }
        WindowReason::Shortage(shortage) => short_of(shortage),
        WindowReason::Awaiters => {
            (Reason::Awaiters, "the async tasks that await its jobs are short of CPU time".into())
        }
    };
    (reason, format!("held at {}, since {because}", counted(window, "job")))
}

fn short_of(
    Shortage { resource, usage: Usage { used, limit }, per_job }: Shortage,
) -> (Reason, String) {
    let mib = |bytes: u64| format!("{} MiB", rate(bytes as f64 / f64::from(1 << 20)));
    match resource {
        Resource::Descriptors => (
            Reason::Descriptors,
            format!("{used} of {limit} descriptors are open, and each job may take {per_job}"),
        ),
        Resource::Memory => (
            Reason::Memory,
            format!(
                "{} of {} of memory are in use, and each job may take {}",
                mib(used),
                mib(limit),
                mib(per_job)
            ),
        ),
    }
}

/// The most that the pool may have, and whether it would start another job now.
#[derive(Clone, Copy)]
pub(super) struct Threads {
    max: usize,
    has_room: bool,
}

impl Threads {
    pub fn of(stats: &Stats, settings: &Settings) -> Self {
        let max = *settings.threads(stats.capacity).end();
        Self { max, has_room: stats.busy < max && stats.running < stats.concurrency }
    }

    /// A kind's limit, if that is what keeps its jobs queued.
    fn holding_limit(
        self,
        &KindStats { in_flight, queued, limit, .. }: &KindStats,
    ) -> Option<usize> {
        // A job may just have ended, with the next yet to start, unless it is the pool that keeps it waiting.
        let slack = |limit: usize| if self.has_room && limit > 1 { limit / 10 + 1 } else { 0 };
        limit.filter(|&it| queued > 0 && in_flight + queued > it && in_flight + slack(it) >= it)
    }
}

fn of_kind(
    kind: KindStats,
    why: LimitReason,
    slowdown: Option<Slowdown>,
    pool: Threads,
) -> KindWhy {
    let KindStats { in_flight, queued, limit, .. } = kind;
    let why = if kind.is_named { LimitReason::None } else { why };
    let flow = || format!("{in_flight} in flight and {} a second", rate(kind.rate));
    let (reason, mut text) = match (pool.holding_limit(&kind), why) {
        (Some(limit), _) => held_by_limit(limit, why, pool.max),
        (_, LimitReason::Stalled(stall)) if in_flight > 0 && queued == 0 => {
            let stall = time(stall);
            (
                Reason::Silent,
                format!("not held, with {in_flight} in flight; none has ended for {stall}"),
            )
        }
        _ if queued > 0 => (Reason::Pool, format!("waits for the pool, with {}", flow())),
        _ if in_flight > 0 || kind.rate > 0.0 => {
            (Reason::KeepingUp, format!("not held, with {}", flow()))
        }
        _ => (Reason::Idle, "idle".into()),
    };
    if let Some(Slowdown { usual, now }) = slowdown {
        let factor = now.div_duration_f64(usual);
        text += &format!(
            "; its jobs have slowed from {} to {} ({factor:.0} times)",
            time(usual),
            time(now)
        );
    }
    if queued > 0 {
        text += &format!("; {}", waiting(queued));
    }
    KindWhy {
        name: kind.name,
        reason,
        text: after_losses(kind.expiry_rate, kind.expired, text),
        limit: limit.map(|jobs| jobs as u64),
        in_flight: in_flight as u64,
        queued: queued as u64,
        expired: kind.expired,
        expiry_rate: (kind.expiry_rate * 100.0).round() / 100.0,
        slowdown: slowdown.map(|it| it.now.div_duration_f64(it.usual).round()),
        waits: Vec::new(),
    }
}

fn held_by_limit(limit: usize, why: LimitReason, max: usize) -> (Reason, String) {
    let seen = |evidence: Option<Comparison>| evidence.map(compare).unwrap_or_default();
    let (reason, clause) = match why {
        LimitReason::None => (Reason::Named, " by its named limit".into()),
        LimitReason::Climbing(it) => (Reason::Climbing, format!(" and rising{}", seen(it))),
        LimitReason::Dipping(it) => {
            (Reason::Dipping, format!(" to test whether fewer do as well{}", seen(it)))
        }
        LimitReason::Holding(it) => (Reason::BackEnd, format!(" by its back end{}", seen(it))),
        LimitReason::Stalled(stall) => (
            Reason::Silent,
            format!(" and let rise only slowly; none has ended for {}", time(stall)),
        ),
        LimitReason::Late => {
            (Reason::Late, ", since its jobs took longer than their deadlines allow".into())
        }
        LimitReason::Refused(callers) => (
            Reason::Refused,
            format!(", since its jobs reported an overload with {callers} others in flight"),
        ),
        LimitReason::Bulkhead if limit >= max => (Reason::Bulkhead, " by max-threads".into()),
        LimitReason::Bulkhead => (Reason::Bulkhead, ", to keep threads for other kinds".into()),
        LimitReason::Rivals => (Reason::Rivals, ", to leave CPU time for other kinds".into()),
    };
    (reason, format!("held at {}{clause}", counted(limit, "job")))
}

fn compare(Comparison { more, fewer, has_gained, kinds }: Comparison) -> String {
    let shared = match kinds {
        ..2 => String::new(),
        _ => format!("for {kinds} kinds together, "),
    };
    let verdict = match () {
        () if has_gained => "more",
        () if more.rate > MEASURABLE * fewer.rate => "little more",
        () => "no more",
    };
    format!(
        "; {shared}{} callers gave {verdict} than {} ({} against {} a second)",
        more.callers,
        fewer.callers,
        rate(more.rate),
        rate(fewer.rate),
    )
}

#[derive(Clone, Copy)]
struct Slowdown {
    usual: Duration,
    now: Duration,
}

impl Slowdown {
    fn of(table: &Kinds, id: KindId, kind: &KindStats, threads: &[ThreadView]) -> Option<Self> {
        let usual = table.profile(id).usual.get().filter(|usual| !usual.is_zero())?;
        let own = threads.iter().filter(|it| it.has_job && it.thread.kind() == id);
        let mut ages = Vec::from_iter(own.map(|it| it.thread.job_age()));
        ages.sort_unstable();
        // Jobs are half done on average. That overstates a long tail, which Little's law does not.
        let by_age = (2 * *ages.get(ages.len() / 2)?).min(*ages.last()?);
        let by_rate = Duration::try_from_secs_f64(ages.len() as f64 / kind.rate);
        let now = by_rate.map_or(by_age, |by_rate| by_rate.min(by_age));
        let telling = TELLING_AGES[usize::from(ages.len() < SEVERAL)];
        (now >= usual.mul_f64(SLOWED).max(telling)).then_some(Self { usual, now })
    }
}
