//! Jobs' names, their costs, and what their threads wait on.

use pwqr_core::control::{JobStatus, Pid, Process};
use pwqr_core::{Dispatch, Pool};
use pwqr_tests::app::*;
use pwqr_tests::harness::*;
use pwqr_tests::load::compute;
use serde_json::Value;
use std::process::Command;

fn jobs(pool: &Pool) -> Vec<JobStatus> {
    pool.wait_idle();
    eventually(|| pool.stats().busy == 0);
    Process::open(Pid(std::process::id())).unwrap().pool(Some(pool.name())).unwrap().jobs
}

#[test]
fn every_way_in_names_a_job_after_its_closure_and_its_call() {
    fn resize() {}
    let (pool, first) = (Pool::builder().name("sites").build().unwrap(), line!() + 1);
    pool.execute(resize).unwrap();
    pool.handle().try_execute(resize).unwrap();
    pool.spawn(resize).join().unwrap();
    pool.spawn_with(Dispatch::new().after(MS), resize).unwrap().join().unwrap();
    pool.spawn_blocking(resize).join().unwrap();
    pool.install(resize).unwrap();
    pool.scope(|scope| _ = scope.spawn(resize));
    pool.map(0..1, |_| ()).for_each(Result::unwrap);
    pool.scope(|scope| scope.map(0..1, |_| ()).for_each(Result::unwrap));

    let test = "names::every_way_in_names_a_job_after_its_closure_and_its_call";
    let name =
        |n| format!("{test}{} (names.rs:{})", if n < 7 { "::resize" } else { "" }, first + n);
    let mut expected = Vec::from_iter((0..9).map(|n| (name(n), 1)));
    expected.sort();
    assert_eq!(Vec::from_iter(jobs(&pool).into_iter().map(|job| (job.name, job.count))), expected);
}

#[test]
fn counts_are_exact_and_times_go_to_the_right_name() {
    let pool = Pool::builder().name("costs").idle_timeout(MS).build().unwrap();
    let submit = |label, job: fn()| pool.execute_with(Dispatch::new().label(label), job).unwrap();
    for _ in 0..30 {
        submit("computes", || compute(5 * MS));
        submit("sleeps", || std::thread::sleep(10 * MS));
        (0..1000).for_each(|_| submit("tiny", || ()));
    }
    let [computes, sleeps, tiny] = &jobs(&pool)[..] else { panic!() };
    assert_eq!([computes, sleeps, tiny].map(|job| job.count), [30, 30, 30_000]);
    // A page fault can put any job to sleep.
    assert!(computes.cpu_ms >= 140 && computes.blocked_ms < sleeps.blocked_ms / 2, "{computes:?}");
    assert!(sleeps.blocked_ms >= 280 && sleeps.cpu_ms < computes.cpu_ms, "{sleeps:?}");
}

#[test]
fn cancelled_jobs_do_not_count_and_joined_ones_do() {
    let pool = Pool::builder().name("joined").fixed(1).build().unwrap();
    let (handle, child) = (pool.handle(), Dispatch::new().label("child"));
    let parent = move || {
        assert!(handle.spawn_with(child, || ()).unwrap().cancel());
        handle.spawn_with(child, || ()).unwrap().join().unwrap();
    };
    pool.spawn_with(Dispatch::new().label("parent"), parent).unwrap().join().unwrap();
    assert_eq!(Vec::from_iter(jobs(&pool).iter().map(|job| job.count)), [1, 1]);
}

#[test]
fn threads_says_what_each_job_waits_on() {
    let dir = tempfile::tempdir().unwrap();
    let [opened, read] = ["a", "b"].map(|name| dir.path().join(name).display().to_string());
    Ran::of(Command::new("mkfifo").args([&opened, &read])).ok();
    let mut app = App::start(&["p"]);
    app.ask(&format!("run sleep socket child output pipe open={opened} read={read}"));
    app.ask("block 3");
    let waits = |threads: &Value, job: &str, kind: &str, what: &str| {
        threads.as_array().unwrap().iter().any(|thread| {
            let wait = &thread["waits-on"];
            thread["job"] == job
                && wait["kind"] == kind
                && wait["what"].as_str().unwrap().contains(what)
        })
    };
    for (job, kind, what) in [
        ("sleep", "sleep", ""),
        ("socket", "socket", "to 127.0.0.1:"),
        ("child", "child", "(cat)"),
        ("output", "child", "(cat)"),
        ("pipe", "pipe", ""),
        ("open", "file", &opened),
        ("read", "file", &read),
    ] {
        eventually(|| waits(&app.ctl("threads --json").json(), job, kind, what));
    }
    eventually(|| app.ctl("threads").ok().contains("\n3 threads wait on one lock"));
    assert!(app.ctl("threads").ok().contains("gdb ") && app.ctl("jobs").ok().contains("socket\n"));
}

#[test]
fn a_tid_is_the_operators_and_shares_come_from_the_kernel() {
    if is_root() {
        let (mut unshare, name) = (Command::new("unshare"), format!("ns{}", std::process::id()));
        unshare
            .args(["--pid", "--kill-child", "--mount-proc"])
            .arg(pwqr_tests::artifact("test-app"));
        let mut app = App::spawn(unshare.arg(format!("{name},fixed=1")));
        app.ask("run spin");
        let pid = ctl(&format!("doctor --json --pool {name}")).json()[0]["pid"].clone();
        let thread = || ctl(&format!("threads {pid} --json")).json()[0].clone();
        eventually(|| thread()["cpu-share"].as_f64() > Some(0.0));
        let (outer, inner) = (&thread()["host-tid"], &thread()["tid"]);
        let status = std::fs::read_to_string(format!("/proc/{pid}/task/{outer}/status")).unwrap();
        assert!(
            outer != inner && status.contains(&format!("NSpid:\t{outer}\t{inner}\n")),
            "{status}"
        );
        assert!(ctl(&format!("threads {pid}")).ok().contains(&format!("\n{outer} ")));
    }
}
