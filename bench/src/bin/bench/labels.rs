//! What labels cost: one that is constant, one for each job, and thousands with a limit each.

use crate::Figures;
use pwqr_core::{Dispatch, Pool};
use pwqr_tests::harness::MS;
use std::thread::sleep;
use std::time::Instant;

/// Empty jobs that are told apart in this `way`.
pub fn empty(way: &str) -> Figures {
    const JOBS: u32 = 1_000_000;
    const DB: Dispatch = Dispatch::new().label("database");
    let pool = Pool::new().unwrap();
    let (handle, labelled) = (pool.handle(), pool.with(DB));
    let time = || {
        let began = Instant::now();
        let jobs = 0..JOBS;
        match way {
            "closure" => jobs.for_each(|_| pool.execute(|| ()).unwrap()),
            "handle" => jobs.for_each(|_| handle.execute(|| ()).unwrap()),
            "label" => jobs.for_each(|_| pool.execute_with(DB, || ()).unwrap()),
            "with" => jobs.for_each(|_| labelled.execute(|| ()).unwrap()),
            _ => jobs.for_each(|n| {
                pool.execute_with(Dispatch::new().label(&n.to_string()), || ()).unwrap()
            }),
        }
        pool.wait_idle();
        began.elapsed().as_nanos() as f64 / f64::from(JOBS)
    };
    time();
    vec![("ns/job", time())]
}

/// Ten fetches of 20 ms from each of 2,000 hosts, which have a `way` of being limited.
pub fn crawl(way: &str) -> Figures {
    const HOSTS: usize = 2000;
    let pool = match way {
        "fixed" => Pool::builder().fixed(512).limit("host/*", 2),
        "named" => Pool::builder().limit("host/*", 2),
        _ => Pool::builder(),
    };
    let (pool, began) = (pool.build().unwrap(), Instant::now());
    for host in (0..HOSTS).flat_map(|host| [host; 10]) {
        let host = if way == "one-label" { 0 } else { host };
        pool.execute_with(Dispatch::new().label(&format!("host/{host}")), || sleep(20 * MS))
            .unwrap();
    }
    pool.wait_idle();
    vec![("jobs/s", 10.0 * HOSTS as f64 / began.elapsed().as_secs_f64())]
}
