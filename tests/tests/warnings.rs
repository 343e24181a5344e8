//! What a pool logs.

use pwqr_core::{Pool, SubmitError};
use pwqr_tests::harness::*;
use std::sync::Mutex;

/// Keeps each line, and then panics as a logger with a closed pipe might.
struct Capture(Mutex<Vec<String>>);

impl log::Log for Capture {
    fn enabled(&self, _: &log::Metadata) -> bool {
        true
    }

    fn log(&self, record: &log::Record) {
        self.0.lock().unwrap().push(record.args().to_string());
        panic!("closed pipe");
    }

    fn flush(&self) {}
}

fn capture() -> impl Fn() -> Vec<String> {
    static LOG: Capture = Capture(Mutex::new(Vec::new()));
    log::set_logger(&LOG).map(|()| log::set_max_level(log::LevelFilter::Warn)).unwrap();
    || LOG.0.lock().unwrap().clone()
}

#[test]
fn overload_is_logged_once() {
    isolated(|| {
        let (lines, pool) = (capture(), Pool::builder().name("busy").fixed(2).build().unwrap());
        pool.suspend();
        (0..200).for_each(|_| pool.execute(|| ()).unwrap());
        assert!(lines().is_empty());
        (0..5000).for_each(|_| pool.execute(|| ()).unwrap());
        let lines = lines();
        let expected = "pool \"busy\" is overloaded: 20";
        assert!(matches!(&lines[..], [line] if line.starts_with(expected)), "{lines:?}");
    });
}

#[test]
fn a_logger_that_panics_does_not_unwind_a_submitter() {
    isolated(|| {
        let (lines, ran) = (capture(), Count::default());
        let pool = Pool::builder().max_threads(1).build().unwrap();
        pool.suspend();
        pool.scope(|scope| {
            (0..200).for_each(|_| _ = scope.spawn(|| ran.add()));
            pool.resume();
        });
        assert_eq!((ran.get(), lines().len()), (200, 1));
    });
}

#[test]
fn waiting_on_a_full_queue_is_logged_once_and_at_its_start() {
    isolated(|| {
        let (lines, pool) =
            (capture(), Pool::builder().name("full").max_queued(1).build().unwrap());
        pool.suspend();
        pool.execute(|| ()).unwrap();
        assert!(pool.try_execute(|| ()).is_err() && lines().is_empty());
        std::thread::scope(|scope| {
            scope.spawn(|| pool.execute(|| ()).unwrap());
            eventually(|| !lines().is_empty());
            assert_eq!(pool.execute_timeout(|| (), MS).unwrap_err().error(), SubmitError::TimedOut);
            pool.resume();
        });
        let lines = lines();
        let expected = "pool \"full\" has no free worker and its queue is full";
        assert!(matches!(&lines[..], [line] if line.starts_with(expected)), "{lines:?}");
    });
}

#[test]
fn a_limit_that_nearly_matches_a_kind_is_logged_whichever_comes_first() {
    isolated(|| {
        let (lines, pool) = (capture(), Pool::builder().name("p").limit("DB", 1).build().unwrap());
        for label in ["db", "db", "search", "host/1"] {
            pool.execute_with(pwqr_core::Dispatch::new().label(label), || ()).unwrap();
        }
        ["serach", "host/2", "cache"]
            .iter()
            .for_each(|name| pool.set(&format!("limit.{name}"), 1).unwrap());
        let warning = |(limit, kind)| {
            format!(
                "in \"p\", the limit for {limit:?} has matched no job; was it meant for {kind:?}?"
            )
        };
        assert_eq!(lines(), [("DB", "db"), ("serach", "search")].map(warning));
    });
}
