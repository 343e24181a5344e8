//! The guide's recipe for a command-line tool.

use nix::sys::signal::Signal;
use pwqr_tests::app::{Ran, Running};
use pwqr_tests::artifact;
use std::io::{Read, read_to_string};
use std::process::{Command, Stdio};

fn checker() -> Command {
    Command::new(artifact("examples/link_checker"))
}

#[test]
fn it_finds_the_broken_links_and_no_others() {
    let out = Ran::of(&mut checker()).ok();
    assert_eq!(out.lines().filter(|line| line.ends_with("/13")).count(), 20);
    assert!(out.ends_with("checked 2000 of 2000 links\n") && out.lines().count() == 21, "{out}");
}

#[test]
fn an_interrupt_ends_it_with_a_summary() {
    let mut running =
        Running(checker().stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap());
    running.0.stderr.as_mut().unwrap().read_exact(&mut [0]).unwrap();
    running.signal(Signal::SIGINT);
    assert_eq!(running.exit_code(), Some(0));
    assert!(
        read_to_string(running.0.stdout.take().unwrap()).unwrap().ends_with(" of 2000 links\n")
    );
}
