//! How quickly pwqr reacts, and what it costs when there is little to do.

use crate::Figures;
use crate::pools::Executor;
use crate::setup::cpus;
use pwqr_core::{Dispatch, Pool, Priority};
use pwqr_tests::load::{compute, quantile, uniform};
use pwqr_tests::tasks;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Barrier, Mutex, RwLock};
use std::thread::sleep;
use std::time::{Duration, Instant};

const MS: Duration = Duration::from_millis(1);

pub fn percentiles(mut times: Vec<f64>) -> Figures {
    vec![("p50 µs", quantile(&mut times, 0.5)), ("p99 µs", quantile(&mut times, 0.99))]
}

pub fn micros(time: Duration) -> f64 {
    time.as_secs_f64() * 1e6
}

fn until(done: impl Fn() -> bool) {
    while !done() {
        sleep(MS / 10);
    }
}

/// Every worker computes for about 3 ms and then blocks, with a job queued behind them: the time from the
/// first block until that job starts.
pub fn handover(pool: &str, hinted: bool) -> Figures {
    let pool = Executor::new(pool).pwqr();
    let trial = |round| {
        // Long enough for the pool to forget that jobs block, or it would not wait for them to.
        sleep(150 * MS);
        let (blocked, started) = (Mutex::new(Vec::new()), Mutex::new(None));
        let block = || {
            compute(MS.mul_f64(2.0 + 2.0 * uniform(round)));
            blocked.lock().unwrap().push(Instant::now());
            if hinted { pwqr_core::blocking(|| sleep(10 * MS)) } else { sleep(10 * MS) }
        };
        let follow = || {
            *started.lock().unwrap() = Some(Instant::now());
            // As long as the others, or it would be let past them before they block.
            compute(3 * MS);
        };
        // All of one kind, or the last would have a turn of its own.
        let job = |n| move || if n < cpus() { block() } else { follow() };
        pool.scope(|scope| (0..=cpus()).for_each(|n| _ = scope.spawn(job(n))));
        micros(started.into_inner().unwrap().unwrap() - blocked.into_inner().unwrap()[0])
    };
    percentiles((0..40).map(trial).collect())
}

/// Jobs of 200 ms fill the target and the queue: the time until a `High` job starts.
pub fn urgent(pool: &str) -> Figures {
    let pool = Executor::new(pool).pwqr();
    (0..20 * cpus()).for_each(|_| pool.execute(|| compute(200 * MS)).unwrap());
    let trial = |_| {
        sleep(37 * MS);
        let (high, submitted) = (Dispatch::new().priority(Priority::High), Instant::now());
        micros(pool.spawn_with(high, move || submitted.elapsed()).unwrap().join().unwrap())
    };
    percentiles((0..40).map(trial).collect())
}

/// Jobs that fill the target spin until the job behind them has run.
pub fn spinning(pool: &str) -> Figures {
    let (pool, freed, began) = (Executor::new(pool).pwqr(), AtomicBool::new(false), Instant::now());
    let spin = || {
        while !freed.load(SeqCst) && began.elapsed() < Duration::from_secs(5) {
            std::hint::spin_loop()
        }
    };
    pool.scope(|scope| {
        (0..cpus()).for_each(|_| _ = scope.spawn(spin));
        scope.spawn(|| freed.store(true, SeqCst));
    });
    vec![("ms", began.elapsed().as_secs_f64() * 1e3)]
}

/// Sixteen blocked jobs a CPU wake at once, over a backlog of 1 ms jobs. Each then has 1 ms of work
/// left, which it cannot drop: the time from the end of the last until the target is met.
pub fn shed(pool: &str) -> Figures {
    let pool = Executor::new(pool).pwqr();
    let trial = |_| {
        let sleepers = 16 * cpus();
        let (gate, in_jobs, left) =
            (Barrier::new(sleepers + 1), AtomicUsize::new(0), AtomicUsize::new(sleepers));
        let (last_ended, met, beyond) = (Mutex::new(None), Mutex::new(None), AtomicUsize::new(0));
        let leave = || {
            if in_jobs.fetch_sub(1, SeqCst) <= cpus() + 1 && left.load(SeqCst) == 0 {
                met.lock().unwrap().get_or_insert_with(Instant::now);
            }
        };
        let sleeper = || {
            in_jobs.fetch_add(1, SeqCst);
            gate.wait();
            compute(MS);
            *last_ended.lock().unwrap() = Some(Instant::now());
            left.fetch_sub(1, SeqCst);
            leave();
        };
        let filler = || {
            if met.lock().unwrap().is_none() {
                let others = in_jobs.fetch_add(1, SeqCst) - left.load(SeqCst).min(sleepers);
                beyond.fetch_max(others + 1, SeqCst);
                compute(MS);
                leave();
            }
        };
        pool.scope(|scope| {
            (0..sleepers).for_each(|_| _ = scope.spawn(sleeper));
            until(|| in_jobs.load(SeqCst) == sleepers);
            (0..500).for_each(|_| _ = scope.spawn(filler));
            sleep(5 * MS);
            gate.wait();
        });
        micros(met.into_inner().unwrap().unwrap() - last_ended.into_inner().unwrap().unwrap())
    };
    percentiles((0..20).map(trial).collect())
}

/// Eight jobs of ten seconds run at concurrency 8: the time from `set_concurrency(1)` until the
/// kernel shows one of them runnable.
pub fn downsize(signalled: bool) -> Figures {
    let pool = Pool::builder().concurrency(8).build().unwrap();
    let (started, done, began) = (AtomicUsize::new(0), AtomicBool::new(false), Instant::now());
    let crunch = |step: fn()| {
        started.fetch_add(1, SeqCst);
        while !done.load(SeqCst) && began.elapsed() < Duration::from_secs(10) {
            step();
        }
    };
    let runnable = || tasks::named("pool-").iter().filter(|task| task.runnable).count();
    pool.scope(|scope| {
        for _ in 0..8 {
            scope.spawn(|| {
                if signalled {
                    pwqr_core::preemptible(|| crunch(|| ()))
                } else {
                    crunch(pwqr_core::checkpoint)
                }
            });
        }
        until(|| started.load(SeqCst) == 8);
        let trial = |_| {
            pool.set_concurrency(8).unwrap();
            until(|| runnable() == 8);
            sleep(20 * MS);
            let asked = Instant::now();
            pool.set_concurrency(1).unwrap();
            until(|| runnable() <= 1);
            micros(asked.elapsed())
        };
        let times = (0..20).map(trial).collect();
        done.store(true, SeqCst);
        percentiles(times)
    })
}

pub fn idle(pool: &str) -> Figures {
    let pool = Executor::new(pool);
    (0..100).for_each(|_| pool.execute(|| sleep(MS)));
    sleep(300 * MS);
    let before = tasks::sleeps_of_others();
    sleep(2000 * MS);
    vec![("wake-ups/s", tasks::sleeps_of_others().saturating_sub(before) as f64 / 2.0)]
}

/// One empty job a millisecond. The submitter's own time is included.
pub fn trickle(pool: &str) -> Figures {
    let pool = Executor::new(pool);
    let (before, began) = (tasks::cpu_time(""), Instant::now());
    for _ in 0..1000 {
        pool.execute(|| ());
        sleep(MS);
    }
    vec![("% of a CPU", 100.0 * (tasks::cpu_time("") - before).div_duration_f64(began.elapsed()))]
}

/// The agent's cost with this many threads blocked, the io load running, and 1,024 fds allowed.
pub fn sampler(blocked: usize) -> Figures {
    static GATE: RwLock<()> = RwLock::new(());
    static ARRIVED: AtomicUsize = AtomicUsize::new(0);
    nix::sys::resource::setrlimit(nix::sys::resource::Resource::RLIMIT_NOFILE, 1024, 1024).unwrap();
    let (fds, began) = (tasks::open_fds(), Instant::now());
    let pool = Box::leak(Box::new(
        Pool::builder().max_threads(8192).stack_size(128 << 10).build().unwrap(),
    ));
    std::mem::forget(GATE.write());
    (0..blocked)
        .for_each(|_| pool.execute(|| _ = (ARRIVED.fetch_add(1, SeqCst), GATE.read())).unwrap());
    until(|| ARRIVED.load(SeqCst) == blocked);
    let ramp = began.elapsed();
    (0..5000 * cpus() as u64)
        .for_each(|n| pool.execute(move || pwqr_tests::load::IO.run(n)).unwrap());
    let agent = tasks::named("pwqr-agent")[0].tid;
    let spent = || pwqr_agent::sys::clock::cpu_time(agent).unwrap();
    let (before, done) = (spent(), pool.stats().completed);
    sleep(2000 * MS);
    vec![
        ("agent % of a CPU", 100.0 * (spent() - before).as_secs_f64() / 2.0),
        ("open fds", (tasks::open_fds() - fds) as f64),
        ("jobs/s", (pool.stats().completed - done) as f64 / 2.0),
        ("ms to start them", ramp.as_secs_f64() * 1e3),
    ]
}
