//! A backlog of jobs that all call one back end, which can serve only so many.

use crate::Figures;
use crate::pools::Executor;
use crate::setup::cpus;
use pwqr_tests::load::{Slots, Trial, compute, is_among, jittered};
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread::sleep;
use std::time::{Duration, Instant};

pub const LENGTH: Duration = Duration::from_secs(10);
const MS: Duration = Duration::from_millis(1);
/// No back end here ends jobs more often than this.
const LEAST_GAP: Duration = Duration::from_micros(125);

/// Counts the threads that are inside a call.
struct Callers {
    now: AtomicUsize,
    most: AtomicUsize,
}

impl Callers {
    const fn new() -> Self {
        Self { now: AtomicUsize::new(0), most: AtomicUsize::new(0) }
    }

    /// `call` is told how many there are, its own thread included.
    fn during<R>(&self, call: impl FnOnce(usize) -> R) -> R {
        let callers = self.now.fetch_add(1, SeqCst) + 1;
        self.most.fetch_max(callers, SeqCst);
        let result = call(callers);
        self.now.fetch_sub(1, SeqCst);
        result
    }
}

/// Submits the jobs from `sites` call sites in turn.
pub fn backlog(pool: &str, sites: u64, job: impl Fn(u64) + Send + Sync + 'static) -> Figures {
    staggered(pool, sites, Duration::ZERO, job)
}

/// The same, but each site begins `gap` after the last.
fn staggered(
    pool: &str,
    sites: u64,
    gap: Duration,
    job: impl Fn(u64) + Send + Sync + 'static,
) -> Figures {
    static IN_FLIGHT: Callers = Callers::new();
    let (pool, (trial, job)) =
        (Executor::new(pool), &*Box::leak(Box::new((Trial::start(LENGTH), job))));
    let mut jobs = Vec::from_iter(0..trial.backlog(LEAST_GAP * cpus() as u32, cpus()));
    let (began, start) = (Instant::now(), |index: u64| gap * (index % sites) as u32);
    jobs.sort_by_key(|&index| start(index));
    for index in jobs {
        sleep(start(index).saturating_sub(began.elapsed()));
        pool.execute_from(index % sites, move || trial.time(|| IN_FLIGHT.during(|_| job(index))));
    }
    sleep(trial.remaining());
    let (rate, p99) = trial.result();
    vec![("jobs/s", rate), ("p99 ms", p99), ("most in flight", IN_FLIGHT.most.load(SeqCst) as f64)]
}

/// Each job holds one of 10 connections for 2 ms, or one in twenty for 50 ms, and computes for 0.2 ms.
pub fn conns(pool: &str, sites: u64) -> Figures {
    static CONNECTIONS: Slots = Slots::new(10);
    backlog(pool, sites, |job| {
        CONNECTIONS
            .with(|| sleep(jittered(job, if is_among(job, 0.05) { 50 * MS } else { 2 * MS })));
        compute(MS / 5);
    })
}

/// Three jobs in ten hold one mutex over a sleep of 2 ms, and all compute for 0.3 ms.
pub fn lockmix(pool: &str, sites: u64) -> Figures {
    static LOCK: Mutex<()> = Mutex::new(());
    backlog(pool, sites, |job| {
        if is_among(job, 0.3) {
            let _held = LOCK.lock();
            sleep(jittered(job, 2 * MS));
        }
        compute(3 * MS / 10);
    })
}

/// A call to a server that takes `millis` × (1 + (callers / `best`)²), and 0.1 ms of computing.
fn thrashing(millis: u32, best: u32) -> impl Fn(u64) + Send + Sync {
    static SERVER: Callers = Callers::new();
    move |job| {
        SERVER.during(|callers| {
            let slowdown = 1.0 + (callers as f64 / f64::from(best)).powi(2);
            sleep(jittered(job, millis * MS).mul_f64(slowdown));
        });
        compute(MS / 10);
    }
}

pub fn thrash(pool: &str, sites: u64, millis: u32, best: u32) -> Figures {
    backlog(pool, sites, thrashing(millis, best))
}

/// Six kinds bring their backlogs to such a server, half a second apart.
pub fn late_kinds(pool: &str, millis: u32, best: u32) -> Figures {
    staggered(pool, 6, 500 * MS, thrashing(millis, best))
}

/// One kind has a backlog of 5 ms queries for 4 slots, and another of 200 ms calls to a service with room.
pub fn two_back_ends(pool: &str) -> Figures {
    static DATABASE: Slots = Slots::new(4);
    static CALLERS: [Callers; 2] = [const { Callers::new() }; 2];
    static ENDED: [AtomicUsize; 2] = [const { AtomicUsize::new(0) }; 2];
    backlog(pool, 2, |job| {
        let kind = job as usize % 2;
        CALLERS[kind].during(|_| match kind {
            0 => DATABASE.with(|| sleep(jittered(job, 5 * MS))),
            _ => sleep(jittered(job, 200 * MS)),
        });
        ENDED[kind].fetch_add(1, SeqCst);
    });
    let [queries, calls] = ENDED.each_ref().map(|it| it.load(SeqCst) as f64 / LENGTH.as_secs_f64());
    let [database, service] = CALLERS.each_ref().map(|it| it.most.load(SeqCst) as f64);
    vec![
        ("queries/s", queries),
        ("calls/s", calls),
        ("most at the database", database),
        ("most at the service", service),
    ]
}

/// A server with 16 slots. A query takes 10 ms, and 1% more for each caller beyond 16. Once, it
/// stalls for 0.3 s. The rate is that of the half second which ends 2 s after the stall.
pub fn stall(pool: &str, sites: u64) -> Figures {
    static SERVER: (Callers, Slots) = (Callers::new(), Slots::new(16));
    static COUNTED: AtomicUsize = AtomicUsize::new(0);
    let stalls = Instant::now() + 4000 * MS;
    let (resumes, counts_until) = (stalls + 300 * MS, stalls + 2300 * MS);
    let counted = counts_until - 500 * MS..counts_until;
    let mut figures = backlog(pool, sites, move |job| {
        let query = || {
            let slowdown = 1.0 + SERVER.0.now.load(SeqCst).saturating_sub(16) as f64 / 100.0;
            sleep(jittered(job, 10 * MS).mul_f64(slowdown));
            if Instant::now() >= stalls {
                sleep(resumes.saturating_duration_since(Instant::now()));
            }
        };
        SERVER.0.during(|_| SERVER.1.with(query));
        COUNTED.fetch_add(counted.contains(&Instant::now()).into(), SeqCst);
    });
    let overall = std::mem::replace(&mut figures[0].1, 2.0 * COUNTED.load(SeqCst) as f64);
    figures.push(("overall jobs/s", overall));
    figures
}

/// Ten connections and 20 ms a query. A caller that waits 250 ms for a connection fails.
pub fn checkout(pool: &str, sites: u64) -> Figures {
    static CONNECTIONS: Slots = Slots::new(10);
    static FAILED: AtomicUsize = AtomicUsize::new(0);
    let figures = backlog(pool, sites, |job| {
        let answer = CONNECTIONS.within(250 * MS, || sleep(jittered(job, 20 * MS)));
        FAILED.fetch_add(answer.is_none().into(), SeqCst);
    });
    less_failures(figures, FAILED.load(SeqCst))
}

/// Takes the jobs that failed out of a backlog's rate, and adds their share.
pub fn less_failures(mut figures: Figures, failed: usize) -> Figures {
    let (ended, failed) = (figures[0].1, failed as f64 / LENGTH.as_secs_f64());
    figures[0].1 = ended - failed;
    figures.push(("% failed", 100.0 * failed / ended));
    figures
}
