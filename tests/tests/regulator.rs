//! The regulator's operations and its three ways of reporting an excess, on real threads.

use nix::poll::{PollFd, PollFlags, poll};
use pwqr_core::{Builder, Pace, Pacer, RegisterError, Regulator, Wakeup};
use pwqr_tests::harness::*;
use std::io::Read;
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

static TICKET: AtomicU32 = AtomicU32::new(0);

/// Registered threads that do one thing, report it, and then stay runnable until the test ends.
#[derive(Clone)]
struct Rig {
    regulator: Arc<Regulator>,
    wakeups: Arc<Mutex<Vec<Wakeup>>>,
    quit: Arc<AtomicU32>,
}

impl Rig {
    fn new(builder: Builder<Regulator>) -> Self {
        Self {
            regulator: builder.build().unwrap().into(),
            wakeups: Arc::default(),
            quit: Arc::default(),
        }
    }

    fn of(concurrency: usize) -> Self {
        Self::new(Regulator::builder().concurrency(concurrency))
    }

    fn start(
        &self,
        count: usize,
        act: impl Fn(&pwqr_core::Registration) -> Option<Wakeup> + Send + Clone + 'static,
    ) {
        let before = self.regulator.stats().threads_started;
        for _ in 0..count {
            let (Self { regulator, wakeups, quit }, act) = (self.clone(), act.clone());
            let quit = Arc::downgrade(&quit);
            thread::spawn(move || {
                let me = regulator.register().unwrap();
                let wakeup = act(&me);
                wakeups.lock().unwrap().extend(wakeup);
                let leave = |quit: Arc<AtomicU32>| {
                    quit.fetch_update(SeqCst, SeqCst, |n| n.checked_sub(1)).is_ok()
                };
                while !quit.upgrade().is_none_or(leave) {
                    thread::yield_now();
                }
            });
        }
        eventually(|| self.regulator.stats().threads_started == before + count as u64);
    }

    fn run(&self, count: usize) {
        self.start(count, |_| None);
    }

    fn wait(&self, count: usize) {
        self.start(count, |me| Some(me.wait(&TICKET, 0)));
    }

    fn park(&self, count: usize) {
        self.start(count, |me| Some(me.park()));
    }

    /// Ends this many running threads.
    fn retire(&self, count: u32) {
        self.quit.fetch_add(count, SeqCst);
    }

    /// Running, blocked, waiting, quarantined and parked.
    fn counts(&self) -> [usize; 5] {
        let stats = self.regulator.stats();
        [stats.running, stats.blocked, stats.waiting, stats.quarantined, stats.parked]
    }

    #[track_caller]
    fn reaches(&self, counts: [usize; 5]) {
        eventually(|| self.counts() == counts);
    }

    #[track_caller]
    fn reports(&self, expected: &[Wakeup]) {
        eventually(|| self.wakeups.lock().unwrap().len() >= expected.len());
        let mut seen = std::mem::take(&mut *self.wakeups.lock().unwrap());
        seen.sort_by_key(|wakeup| *wakeup as u8);
        assert_eq!(seen, expected);
    }
}

fn readable(fd: impl AsFd) -> bool {
    let mut fds = [PollFd::new(fd.as_fd(), PollFlags::POLLIN | PollFlags::POLLOUT)];
    poll(&mut fds, 0u8).unwrap();
    assert!(!fds[0].revents().unwrap().contains(PollFlags::POLLOUT));
    fds[0].revents().unwrap().contains(PollFlags::POLLIN)
}

fn read_excess(mut fd: impl Read) -> i32 {
    let mut bytes = [0; 4];
    fd.read_exact(&mut bytes).unwrap();
    i32::from_ne_bytes(bytes)
}

#[test]
fn concurrency_is_automatic_until_set_and_set_returns_the_old_value() {
    let regulator = Regulator::builder().build().unwrap();
    let automatic = regulator.stats().capacity;
    assert_eq!([7, 0].map(|n| regulator.set_concurrency(n).unwrap()), [automatic, 7]);
    assert_eq!(regulator.concurrency(), automatic);
}

#[test]
fn a_thread_asleep_in_a_system_call_is_blocked() {
    let (rig, gate) = (Rig::of(2), Gate::default());
    let theirs = gate.clone();
    rig.start(3, move |_| {
        theirs.wait();
        None
    });
    rig.reaches([0, 3, 0, 0, 0]);
    gate.open();
    rig.reaches([3, 0, 0, 0, 0]);
}

#[test]
fn registering_elsewhere_moves_the_thread_and_exit_unregisters_it() {
    let [first, second] = [(); 2].map(|()| Regulator::builder().build().unwrap());
    let threads = || (first.stats().threads, second.stats().threads);
    let old = first.register().unwrap();
    let new = second.register().unwrap();
    assert_eq!((threads(), old.park()), ((0, 1), Wakeup::Unregistered));
    drop(old);
    assert_eq!(threads(), (0, 1));
    drop(new);
    thread::scope(|scope| scope.spawn(|| std::mem::forget(first.register())).join().unwrap());
    assert_eq!((threads(), first.stats().threads_retired), ((0, 0), 2));

    let pool = pwqr_core::Pool::new().unwrap();
    assert_eq!(
        pool.scope(|scope| scope.spawn(|| first.register().err()).join().unwrap()),
        Some(RegisterError::PoolWorker)
    );
}

#[test]
fn a_changed_ticket_does_not_block_unless_the_thread_is_one_too_many() {
    let rig = Rig::of(1);
    rig.start(1, |me| Some(me.wait(&TICKET, 1)));
    rig.reports(&[Wakeup::TicketChanged]);
    rig.reaches([1, 0, 0, 0, 0]);
    rig.start(1, |me| Some(me.wait(&TICKET, 1)));
    rig.reaches([1, 0, 0, 1, 0]);
    rig.retire(1);
    rig.reports(&[Wakeup::TicketChanged]);
}

#[test]
fn wake_stays_within_the_target_and_then_empties_the_quarantine_one_by_one() {
    let rig = Rig::of(2);
    rig.wait(5);
    rig.reaches([0, 0, 2, 3, 0]);
    assert_eq!((rig.regulator.wake(0), rig.regulator.wake(4)), (0, 2));
    rig.reports(&[Wakeup::Woken; 2]);
    for left in [2, 1, 0] {
        rig.reaches([4 - left, 0, 0, left + 1, 0]);
        assert_eq!(rig.regulator.wake(4), 0);
        rig.reports(&[Wakeup::Overcommitted]);
    }
    assert_eq!(rig.regulator.wake(4), 0);
}

#[test]
fn waiters_enter_and_leave_quarantine_without_waking() {
    let rig = Rig::of(3);
    rig.wait(3);
    rig.run(2);
    rig.reaches([2, 0, 1, 2, 0]);
    rig.retire(2);
    rig.reaches([0, 0, 3, 0, 0]);
    rig.regulator.close();
    rig.reports(&[Wakeup::Closed; 3]);
    assert_eq!(rig.regulator.register().err(), Some(RegisterError::Closed));
}

#[test]
fn an_overcommitting_wake_takes_waiters_first_and_gives_the_true_count() {
    let rig = Rig::of(1);
    rig.wait(2);
    rig.reaches([0, 0, 1, 1, 0]);
    rig.park(3);
    rig.reaches([0, 0, 1, 1, 3]);
    assert_eq!(rig.regulator.wake_overcommit(3), 3);
    rig.reports(&[Wakeup::Woken, Wakeup::Overcommitted, Wakeup::Overcommitted]);
    rig.reaches([3, 0, 0, 0, 2]);
    assert_eq!(
        [rig.regulator.wake(9), rig.regulator.wake_overcommit(9), rig.regulator.wake_overcommit(9)],
        [0, 2, 0]
    );
}

#[test]
fn parked_threads_return_only_after_none_has_waited_through_the_delay() {
    let rig = Rig::new(Regulator::builder().concurrency(2).classic());
    rig.wait(1);
    rig.reaches([0, 0, 1, 0, 0]);
    rig.park(2);
    rig.reaches([0, 0, 1, 0, 2]);
    (0..2).for_each(|_| steadily(|| rig.counts()[4] == 2));
    let emptied = Instant::now();
    assert_eq!(rig.regulator.wake(1), 1);
    rig.reaches([2, 0, 0, 0, 1]);
    assert!(emptied.elapsed() >= 100 * MS);
    (0..2).for_each(|_| steadily(|| rig.counts()[4] == 1));
    rig.regulator.close();
}

#[test]
fn the_flag_parks_the_excess() {
    let rig = Rig::of(2);
    let regulator = rig.regulator.clone();
    rig.start(6, |me| {
        loop {
            if me.should_park() && me.park() == Wakeup::Closed {
                return None;
            }
            thread::yield_now();
        }
    });
    rig.reaches([2, 0, 0, 0, 4]);
    regulator.set_concurrency(5).unwrap();
    rig.reaches([5, 0, 0, 0, 1]);
    regulator.set_concurrency(1).unwrap();
    rig.reaches([1, 0, 0, 0, 5]);
    assert!(regulator.stats().signals > 0);
    // One too many, so that the last looping thread parks and sees the close.
    let _me = regulator.register().unwrap();
    while rig.counts()[4] < 6 {}
    regulator.close();
}

#[test]
fn the_descriptor_reports_the_current_excess_at_the_pace_of_the_delay() {
    let rig = Rig::new(Regulator::builder().concurrency(1).classic());
    let fd = rig.regulator.overcommit_fd().unwrap();
    rig.run(1);
    steadily(|| !readable(&fd));
    let began = Instant::now();
    rig.run(3);
    eventually(|| readable(&fd));
    assert!(began.elapsed() >= 50 * MS);
    eventually(|| read_excess(&fd) == 3);
    eventually(|| readable(&fd));
    let before_read = Instant::now();
    read_excess(&fd);
    read_excess(&fd);
    assert!(before_read.elapsed() >= 50 * MS);

    eventually(|| readable(&fd));
    rig.regulator.set_concurrency(4).unwrap();
    eventually(|| !readable(&fd));
    steadily(|| !readable(&fd));
    rig.regulator.close();
    assert_eq!((&fd).read(&mut [0; 4]).unwrap(), 0);
}

#[test]
fn the_probe_waits_for_the_delay_and_the_outside_signal_waives_it() {
    isolated(|| {
        let rig =
            Rig::new(Regulator::builder().concurrency(1).overcommit_delay(Duration::from_secs(60)));
        rig.run(3);
        rig.reaches([3, 0, 0, 0, 0]);
        steadily(|| rig.regulator.excess() == 0);
        let kill =
            format!("kill -{} {}", rig.regulator.stats().signal.unwrap(), std::process::id());
        assert!(std::process::Command::new("sh").args(["-c", &kill]).status().unwrap().success());
        eventually(|| rig.regulator.stats().checks == 1);
        assert_eq!(rig.regulator.excess(), 2);
        rig.regulator.set_concurrency(3).unwrap();
        assert_eq!(rig.regulator.excess(), 0);
    });
}

#[test]
fn the_pacer_moves_between_none_slow_and_aggressive() {
    let mut pacer = Pacer::default();
    assert!(!(0..100).any(|_| pacer.should_park(21, 20, || unreachable!())));
    assert_eq!(pacer.pace(), Pace::None);
    let mut jobs_until_probe = |excess| {
        let mut probed = false;
        let jobs = (1..).find_map(|jobs| {
            thread::sleep(MS);
            let park = pacer.should_park(22, 20, || {
                probed = true;
                excess
            });
            probed.then_some((jobs, park))
        });
        (jobs.unwrap(), pacer.pace())
    };
    assert_eq!(jobs_until_probe(0), ((32, false), Pace::Slow));
    assert_eq!(jobs_until_probe(1), ((32, true), Pace::Slow));
    assert_eq!(jobs_until_probe(2), ((32, true), Pace::Aggressive));
    assert_eq!(jobs_until_probe(2), ((1, true), Pace::Aggressive));
    assert_eq!(jobs_until_probe(0), ((1, false), Pace::Slow));
}
