//! Priority inversion among three `SCHED_FIFO` threads on one CPU, with the standard library's
//! `Mutex` and `Condvar` and then with pwqr's. It needs root or an `RLIMIT_RTPRIO` of 40.
//!
//! *Low* holds the mutex when it notifies *high*. *Middle*, which wants no lock, then hogs the CPU.
//! Unless low inherits high's priority, high waits for all of middle's work.

use pwqr_core::sync::{PiCondvar, PiMutex};
use pwqr_core::{BuildError, Pool, ThreadPriority};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Condvar, Mutex};
use std::time::{Duration, Instant};

/// A flag under a mutex, with a condition variable.
trait Monitor: Default + Sync {
    /// Waits for the flag, calling `locked` first with the mutex held.
    fn wait(&self, locked: impl FnOnce());
    /// Raises the flag and notifies, then calls `locked` before unlocking.
    fn raise(&self, locked: impl FnOnce());
}

impl Monitor for (Mutex<bool>, Condvar) {
    fn wait(&self, locked: impl FnOnce()) {
        let flag = self.0.lock().unwrap();
        locked();
        drop(self.1.wait_while(flag, |raised| !*raised));
    }

    fn raise(&self, locked: impl FnOnce()) {
        let mut flag = self.0.lock().unwrap();
        *flag = true;
        self.1.notify_one();
        locked();
    }
}

impl Monitor for (PiMutex<bool>, PiCondvar) {
    fn wait(&self, locked: impl FnOnce()) {
        let flag = self.0.lock();
        locked();
        drop(self.1.wait_while(flag, |raised| !*raised));
    }

    fn raise(&self, locked: impl FnOnce()) {
        let mut flag = self.0.lock();
        *flag = true;
        self.1.notify_one();
        locked();
    }
}

fn spin(millis: u64) {
    let began = Instant::now();
    while began.elapsed() < Duration::from_millis(millis) {}
}

/// Returns whether high had to wait for middle.
fn is_inverted<M: Monitor>(label: &str, [low, middle, high]: &[Pool; 3]) -> bool {
    let (monitor, hog_done) = (M::default(), AtomicBool::new(false));
    let (waiting, is_waiting) = std::sync::mpsc::channel();
    high.scope(|high| {
        let woken = high.spawn(|| {
            monitor.wait(|| waiting.send(()).unwrap());
            (Instant::now(), hog_done.load(SeqCst))
        });
        is_waiting.recv().unwrap();
        let hog = || {
            spin(100);
            hog_done.store(true, SeqCst);
        };
        let began = Instant::now();
        middle.scope(|middle| {
            let critical_section = || {
                middle.spawn(hog);
                spin(2);
            };
            low.scope(|low| _ = low.spawn(|| monitor.raise(critical_section)));
        });
        let (at, inverted) = woken.join().unwrap();
        println!("{label}: high waited {:.1?}", at - began);
        inverted
    })
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    // Every thread that starts from here on inherits this one CPU.
    let mut one = nix::sched::CpuSet::new();
    one.set(nix::sched::sched_getcpu()?)?;
    nix::sched::sched_setaffinity(nix::unistd::Pid::this(), &one)?;

    let pool = |priority| {
        Pool::builder().fixed(1).thread_priority(ThreadPriority::RealTime(priority)).build()
    };
    let pools = match pool(30) {
        Err(error @ BuildError::Priority(_)) => return Err(error.to_string().into()),
        high => [pool(10)?, pool(20)?, high?],
    };
    assert!(is_inverted::<(Mutex<bool>, Condvar)>("std ", &pools));
    assert!(!is_inverted::<(PiMutex<bool>, PiCondvar)>("pwqr", &pools));
    Ok(())
}
