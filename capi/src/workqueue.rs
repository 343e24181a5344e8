//! libpwq's queues, as classes of two pools: a regulated one, and a dynamic one for overcommit.

use crate::failure::{Failure, Result};
use libc::{c_int, c_uint};
use nix::errno::Errno;
use pwqr_agent::fork::PerProcess;
use pwqr_agent::lock;
use pwqr_core::{Dispatch, Pool, Priority};
use std::ops::Deref;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Mutex, OnceLock};

const ATTR_SIGNATURE: c_uint = u32::from_ne_bytes(*b"wqat");
const QUEUE_SIGNATURE: c_uint = u32::from_ne_bytes(*b"wqqu");
/// In the order of the header's `WORKQ_*_PRIOQUEUE` numbers.
const LEVELS: [Priority; 6] = [
    Priority::High,
    Priority::Default,
    Priority::Low,
    Priority::Background,
    Priority::Background,
    Priority::High,
];
const MAX_OVERCOMMIT_THREADS: usize = 4096;

#[derive(Default)]
struct Pools {
    regulated: OnceLock<Pool>,
    overcommit: OnceLock<Pool>,
    /// Held while a pool is built, so that it misses no suspension.
    suspended: Mutex<bool>,
}

/// A forked child starts with no pools, and builds its own.
static POOLS: PerProcess<Pools> = PerProcess::new();

fn pool(overcommit: bool) -> Result<&'static Pool> {
    let pools = POOLS.get();
    let slot = if overcommit { &pools.overcommit } else { &pools.regulated };
    let suspended = slot.get().is_none().then(|| lock(&pools.suspended));
    if let Some(pool) = slot.get() {
        return Ok(pool);
    }
    let builder = match overcommit {
        true => Pool::builder()
            .name("workqueue-overcommit")
            .dynamic(MAX_OVERCOMMIT_THREADS)
            .min_threads(0),
        false => Pool::builder().name("workqueue"),
    };
    let pool = builder.stack_size(crate::stack::default_size()).block_signals().build_shared(
        move |pool| {
            let suspended = suspended;
            if suspended.as_deref() == Some(&true) {
                pool.suspend();
            }
            slot.get_or_init(|| pool)
        },
    )?;
    crate::logger::report_degraded(|| pool.stats());
    Ok(pool)
}

pub fn init() -> Result<()> {
    pool(false).map(drop)
}

pub fn signal() -> Result<()> {
    pwqr_agent::thread::look_now();
    Ok(())
}

pub fn set_suspended(suspend: bool) -> Result<()> {
    let pools = POOLS.get();
    let mut suspended = lock(&pools.suspended);
    *suspended = suspend;
    let built = [&pools.regulated, &pools.overcommit].into_iter().filter_map(OnceLock::get);
    built.for_each(if suspend { Pool::suspend } else { Pool::resume });
    Ok(())
}

pub fn peek(key: &[u8]) -> usize {
    let pools = POOLS.get();
    let idle = |pool: &OnceLock<Pool>| {
        pool.get().map(Pool::stats).map_or(0, |stats| stats.threads - stats.busy)
    };
    let regulated = || idle(&pools.regulated).saturating_sub(1);
    match key {
        b"idle" => regulated(),
        b"ocomm_idle" => idle(&pools.overcommit),
        b"combined_idle" => regulated() + idle(&pools.overcommit),
        _ => 0,
    }
}

pub fn next_token() -> usize {
    static ISSUED: AtomicUsize = AtomicUsize::new(1);
    ISSUED.fetch_add(1, Ordering::Relaxed)
}

fn priority(level: c_int) -> Result<Priority> {
    let known = usize::try_from(level).ok().and_then(|level| LEVELS.get(level).copied());
    known.ok_or_else(|| Failure::invalid(format!("{level} is no WORKQ_ priority")))
}

/// `pthread_workqueue_attr_t`.
#[repr(C)]
pub struct Attr {
    signature: c_uint,
    pub level: c_int,
    pub overcommit: c_int,
    padding: [c_uint; 13],
}

impl Attr {
    pub const DEFAULT: Self =
        Self { signature: ATTR_SIGNATURE, level: 1, overcommit: 0, padding: [0; 13] };

    pub fn checked<A: Deref<Target = Self>>(attr: Option<A>) -> Result<A> {
        attr.filter(|attr| attr.signature == ATTR_SIGNATURE)
            .ok_or(Failure::invalid("the attributes are null, destroyed or not initialised"))
    }

    pub fn set_level(&mut self, level: c_int) -> Result<()> {
        priority(level).map(|_| self.level = level)
    }

    pub fn destroy(&mut self) {
        self.signature = 0;
    }
}

/// What a `pthread_workqueue_t` points to.
#[repr(C)]
pub struct Queue {
    signature: c_uint,
    level: c_int,
    overcommit: c_int,
}

impl Queue {
    /// Queues are never destroyed, and differ only in their attributes, so a few serve for all.
    pub fn create(attr: Option<&Attr>) -> Result<&'static Self> {
        const fn pair(level: c_int) -> [Queue; 2] {
            [
                Queue { signature: QUEUE_SIGNATURE, level, overcommit: 0 },
                Queue { signature: QUEUE_SIGNATURE, level, overcommit: 1 },
            ]
        }
        static QUEUES: [[Queue; 2]; LEVELS.len()] =
            [pair(0), pair(1), pair(2), pair(3), pair(4), pair(5)];
        let attr = Attr::checked(attr.or(Some(&Attr::DEFAULT)))?;
        priority(attr.level)?;
        pool(attr.overcommit != 0)?;
        Ok(&QUEUES[attr.level as usize][usize::from(attr.overcommit != 0)])
    }

    /// `function` is the address of the code that `item` calls.
    pub fn add(&self, function: usize, item: impl FnOnce() + Send + 'static) -> Result<()> {
        if self.signature != QUEUE_SIGNATURE {
            return Err(Failure::invalid("the queue is not one that was created"));
        }
        let how = Dispatch::new().priority(priority(self.level)?).unbounded();
        let how = how.function(function, crate::symbols::name);
        pool(self.overcommit != 0)?
            .execute_with(how, item)
            .map_err(|refusal| Failure::new(Errno::ENOMEM, refusal.to_string()))
    }
}
