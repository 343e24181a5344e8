//! Telling the process's own computing from a neighbour's.

use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;
use pwqr_agent::computing::Lookout;
use pwqr_tests::harness::*;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command};

const SPIN: &str = "while :; do :; done";

/// A script, and all that it starts.
struct Script(Child);

impl Script {
    fn start(script: &str) -> Self {
        Self(Command::new("sh").args(["-c", script]).process_group(0).spawn().unwrap())
    }
}

impl Drop for Script {
    fn drop(&mut self) {
        killpg(Pid::from_raw(self.0.id() as i32), Signal::SIGKILL).unwrap();
        self.0.wait().unwrap();
    }
}

fn counts_busy_descendants_and_no_others() {
    let mut lookout = Lookout::default();
    // The loop is orphaned, and so a neighbour.
    let (_idle, _neighbour) = (Script::start("sleep 600"), Script::start(&format!("({SPIN}) &")));
    eventually(|| lookout.look(true).cpus.is_some());
    let mut is_at = |threads| {
        (0..50).all(|_| (std::thread::sleep(MS), lookout.look(true)).1.in_children == threads)
    };
    eventually(|| is_at(0));
    let busy = Script::start(&format!("({SPIN}) & ({SPIN}) & wait"));
    eventually(|| is_at(2));
    drop(busy);
    eventually(|| is_at(0));
}

#[test]
fn after_an_entrypoint_script_that_ran_children_of_its_own() {
    isolated_under(
        &["sh", "-c", "/bin/true; exec \"$@\"", "sh"],
        counts_busy_descendants_and_no_others,
    );
}

#[test]
fn under_the_proc_of_an_outer_namespace() {
    if is_root() {
        // The shell is the namespace's first process, and so adopts its orphans.
        let wrapper = ["unshare", "--pid", "--fork", "sh", "-c", "\"$@\"; exit", "sh"];
        isolated_under(&wrapper, counts_busy_descendants_and_no_others);
    }
}

#[test]
fn the_cpu_time_of_every_thread_counts_for_as_long_as_it_is_watched() {
    isolated(|| {
        let mut lookout = Lookout::default();
        eventually(|| lookout.look(true).cpus.is_some_and(|cpus| cpus < 0.2));
        std::thread::spawn(|| pwqr_tests::load::compute(DEADLINE));
        eventually(|| lookout.look(true).cpus > Some(0.5));
        assert_eq!(lookout.look(false).cpus, None);
    });
}
