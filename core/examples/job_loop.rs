//! A hand-written job loop under regulation: sixteen threads, of which enough run to fill the CPUs.

use pwqr_core::{Regulator, Wakeup};
use std::collections::VecDeque;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::sync::{Mutex, mpsc};
use std::thread;
use std::time::Duration;

const THREADS: usize = 16;
const JOBS: u64 = 400;

fn run(job: u64) -> u64 {
    if job.is_multiple_of(4) {
        thread::sleep(Duration::from_millis(5));
    }
    (0..50_000).fold(job, |job, _| std::hint::black_box(job))
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let regulator = Regulator::builder().name("job-loop").build()?;
    let (queue, ticket) = (Mutex::new(VecDeque::new()), AtomicU32::new(0));
    let (results, finished) = mpsc::channel();

    let job_loop = || {
        let Ok(me) = regulator.register() else { return };
        loop {
            // The ticket is read first, so that a job queued after the pop ends the wait.
            let seen = ticket.load(SeqCst);
            let job = queue.lock().unwrap().pop_front();
            let must_park = match job {
                Some(job) => results.send(run(job)).is_ok() && me.should_park(),
                None => match me.wait(&ticket, seen) {
                    Wakeup::Closed => return,
                    wakeup => wakeup == Wakeup::Overcommitted,
                },
            };
            if must_park && me.park() == Wakeup::Closed {
                return;
            }
        }
    };

    let sum: u64 = thread::scope(|scope| {
        (0..THREADS).for_each(|_| _ = scope.spawn(job_loop));
        for job in 0..JOBS {
            queue.lock().unwrap().push_back(job);
            ticket.fetch_add(1, SeqCst);
            regulator.wake(1);
        }
        let sum = finished.iter().take(JOBS as usize).sum();
        regulator.close();
        sum
    });
    assert_eq!(sum, JOBS * (JOBS - 1) / 2);
    println!("{JOBS} jobs ran under regulation");
    Ok(())
}
