//! C programs, compiled with `cc` against both headers and both libraries, and the examples.

use pwqr_tests::app::*;
use pwqr_tests::artifact;
use pwqr_tests::harness::*;
use std::path::{Path, PathBuf};
use std::process::Command;
use tempfile::TempDir;

fn compile(source: &str, library: &str) -> (TempDir, PathBuf) {
    compile_with(&[], source, library)
}

fn compile_with(flags: &[&str], source: &str, library: &str) -> (TempDir, PathBuf) {
    let (root, dir) = (Path::new(".."), tempfile::tempdir().unwrap());
    let (program, library) = (dir.path().join("program"), artifact(library));
    let mut cc = Command::new("cc");
    cc.args(["-std=c11", "-Wall", "-Wextra", "-Werror", "-g", "-pthread", "-I"])
        .arg(root.join("capi/include"));
    cc.args(flags)
        .arg(root.join(source))
        .arg(&library)
        .arg(format!("-Wl,-rpath,{}", library.parent().unwrap().display()));
    Ran::of(cc.args(["-ldl", "-lm", "-o"]).arg(&program)).ok();
    (dir, program)
}

fn passes(source: &str, library: &str, wrapper: &[&str]) {
    let (_dir, program) = compile(source, library);
    let ran = Ran::of(Command::new("timeout").arg("240").args(wrapper).arg(program));
    assert_eq!((ran.code, &*ran.err), (0, ""), "{source}");
}

#[test]
fn the_regulator() {
    passes("tests/c/regulator.c", "libpwqr.so", &[]);
}

#[test]
fn the_pool_and_the_gate_under_address_sanitizer() {
    for source in ["tests/c/pool.c", "capi/examples/pool.c"] {
        let (_dir, program) = compile_with(&["-fsanitize=address"], source, "libpwqr.so");
        // Old sanitizers crash at the start where addresses are as random as new kernels make them.
        let ran = Ran::of(Command::new("timeout").args(["240", "setarch", "-R"]).arg(program));
        assert_eq!((ran.code, &*ran.err), (0, ""), "{source}");
    }
}

#[test]
fn a_job_has_the_stack_of_a_pthread_or_the_one_asked_for() {
    passes("tests/c/stack.c", "libpwqr.so", &[]);
}

#[test]
fn whatever_starts_degraded_is_logged() {
    passes("tests/c/degraded.c", "libpwqr.so", &[]);
}

#[test]
fn the_signal_to_the_process() {
    passes("tests/c/signal.c", "libpwqr.so", &[]);
}

#[test]
fn the_work_queue_linked_statically() {
    passes("tests/c/workqueue.c", "libpwqr.a", &[]);
}

#[test]
fn a_rust_plugin_that_used_a_pool_may_be_closed() {
    let (_dir, program) = compile("tests/c/plugin_host.c", "libpwqr.a");
    Ran::of(Command::new(program).arg(artifact("examples/libplugin.so"))).ok();
}

#[test]
fn the_c_example() {
    passes("capi/examples/job_loop.c", "libpwqr.so", &[]);
}

#[test]
fn under_valgrind() {
    if privileged("valgrind", Command::new("valgrind").arg("--version").output().is_ok()) {
        // Valgrind runs one thread at a time, so the cases that need several runnable are left out.
        let valgrind = "env ONE_THREAD_AT_A_TIME=1 valgrind -q --error-exitcode=9 --fair-sched=yes --leak-check=full --show-leak-kinds=definite --errors-for-leak-kinds=definite --child-silent-after-fork=yes";
        for source in ["tests/c/regulator.c", "tests/c/workqueue.c"] {
            passes(source, "libpwqr.so", &valgrind.split(' ').collect::<Vec<_>>());
        }
    }
}

#[test]
fn a_c_program_is_seen_and_retuned_like_any_other() {
    let Some(mount) = Mounted::start(&[]) else { return };
    let (_dir, program) = compile("tests/c/served.c", "libpwqr.so");
    let mut app = App::spawn(&mut Command::new(program));
    let delays = ["overcommit-delay", "undercommit-delay"].map(|file| mount.read(&app, file));
    assert_eq!(delays, ["50ms\n", "100ms\n"]);
    app.ctl("set-concurrency 2").ok();
    assert_eq!(app.ask(""), "2");
    eventually(|| ["waiting", "quarantined"].map(|file| mount.read(&app, file)) == ["2\n", "3\n"]);
}

#[test]
fn an_item_is_named_after_its_function_and_a_logger_may_add_one() {
    for library in ["libpwqr.so", "libpwqr.a"] {
        let (_dir, program) = compile("tests/c/named.c", library);
        let app = App::spawn(Command::new(&program).env("PWQR_UNRELATED", "x"));
        std::fs::remove_file(program).unwrap();
        eventually(|| app.ctl("jobs --json").json()[0]["name"] == "fetch_thumbnail");
    }
}

#[test]
fn functions_of_one_name_have_a_limit_each_although_no_descriptor_was_free_at_first() {
    let dir = tempfile::tempdir().unwrap();
    let second = dir.path().join("second.o").display().to_string();
    Ran::of(Command::new("cc").args([
        "-c",
        "-DSECOND",
        "-I../capi/include",
        "c/twins.c",
        "-o",
        &second,
    ]))
    .ok();
    let (_dir, program) = compile_with(&[&second], "tests/c/twins.c", "libpwqr.so");
    let app = App::spawn(&mut Command::new(program));
    let shown = || {
        let jobs = app.ctl("jobs --json").json();
        let jobs = jobs.as_array().unwrap().iter();
        let mut shown =
            Vec::from_iter(jobs.map(|it| format!("{} {}", it["name"], it["in-flight"])));
        // They are listed by the time that they have taken, which changes.
        shown.sort_by_key(String::len);
        shown
    };
    eventually(|| shown() == [r#""work" 2"#, r#""work #2" 3"#]);
    steadily(|| shown() == [r#""work" 2"#, r#""work #2" 3"#]);
}

#[test]
fn the_rust_examples_check_themselves() {
    let may_use_fifo = Command::new("chrt")
        .args(["-f", "50", "true"])
        .output()
        .is_ok_and(|output| output.status.success());
    let inversion =
        privileged("real-time priorities", may_use_fifo).then_some("priority_inversion");
    for example in ["pi", "taskq", "echo_server", "from_tokio", "job_loop", "connections"]
        .into_iter()
        .chain(inversion)
    {
        assert!(
            !Ran::of(
                Command::new("timeout").arg("120").arg(artifact(&format!("examples/{example}")))
            )
            .ok()
            .is_empty()
        );
    }
}
