//! Applications that fork at any moment, and close descriptors that are not theirs.

use pwqr_core::control::{Pid, Process};
use pwqr_core::{Access, Pool, Regulator};
use pwqr_tests::harness::*;
use std::fs::File;
use std::io::{Read, Seek, Write};
use std::os::fd::IntoRawFd;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;

fn block_twelve(pool: &Pool) {
    let gate = Gate::default();
    (0..12).for_each(|_| pool.execute(gate.job()).unwrap());
    eventually(|| gate.arrived() == 12 && pool.stats().blocked == 12);
    gate.open();
    pool.wait_idle();
}

/// Closes every descriptor above 2, at a moment when pwqr has none open only to read it once.
fn close_all() {
    eventually(|| {
        let before = pwqr_tests::tasks::sleeps_of_others();
        thread::sleep(600 * MS);
        pwqr_tests::tasks::sleeps_of_others() == before
    });
    (3..200).for_each(|fd| _ = nix::unistd::close(fd));
}

#[test]
fn descriptors_that_the_application_has_reused_are_left_alone() {
    isolated(|| {
        let (pool, hidden) =
            (Pool::new().unwrap(), Pool::builder().access(Access::Hidden).build().unwrap());
        let regulator = Regulator::builder().build().unwrap();
        let _ = regulator.overcommit_fd().unwrap().into_raw_fd();
        [&pool, &hidden].into_iter().for_each(block_twelve);
        close_all();

        // A sampler that read one of these would take a blocked worker for a running one.
        let forged = format!("1 (job) R{}\n", " 0".repeat(49));
        let mut files = Vec::from_iter((0..100).map(|_| tempfile::tempfile().unwrap()));
        files.iter_mut().for_each(|file| file.write_all(forged.as_bytes()).unwrap());
        [&pool, &hidden].into_iter().for_each(block_twelve);
        regulator.set_concurrency(1).unwrap();
        assert!(pool.stats().degraded.iter().any(|why| why.contains("cannot be published")));
        assert_eq!(
            hidden.stats().degraded,
            ["the application has closed descriptors that were pwqr's"]
        );

        // A new pool brings them all back into view.
        let later = Pool::new().unwrap();
        assert_eq!(Process::open(Pid(std::process::id())).unwrap().pools().unwrap().len(), 3);
        drop((pool, hidden, regulator, later));
        for mut file in files {
            let mut text = String::new();
            file.rewind().and_then(|()| file.read_to_string(&mut text)).unwrap();
            assert_eq!(text, forged);
        }
    });
}

#[test]
fn so_is_the_applications_own_descriptor_for_a_file_that_pwqr_had_open() {
    isolated(|| {
        let pool = Pool::new().unwrap();
        block_twelve(&pool);
        close_all();
        let files = Vec::from_iter((0..50).map(|_| File::open("/proc/loadavg").unwrap()));
        drop(pool);
        assert!(files.iter().all(|file| file.metadata().is_ok()));
    });
}

#[test]
fn a_child_can_build_a_pool_whatever_threads_were_starting_or_ending() {
    isolated(|| {
        let (pool, done) = (
            Pool::builder().min_threads(0).idle_timeout(MS).build().unwrap(),
            AtomicBool::new(false),
        );
        thread::scope(|scope| {
            scope.spawn(|| {
                while !done.load(SeqCst) {
                    (0..4).for_each(|_| pool.execute(|| thread::sleep(MS / 10)).unwrap());
                    thread::spawn(|| ()).join().unwrap();
                    pool.wait_idle();
                }
            });
            for _ in 0..1500 {
                in_forked_child(|| assert_eq!(Pool::new().unwrap().spawn(|| 7).join().unwrap(), 7));
            }
            done.store(true, SeqCst);
        });
    });
}
