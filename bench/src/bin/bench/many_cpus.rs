//! A trial in a process that believes itself to be on a large machine.

use crate::{Figures, SELF};
use std::process::Command;

const SIXTY_FOUR_CPUS: &str = "
#include <string.h>
int sched_getaffinity(int pid, size_t size, void *set) {
    memset(set, 0, size);
    memset(set, 0xff, 8);
    return 0;
}";

/// Only pwqr is deceived, so that a fixed pool keeps its size.
pub fn trial(scenario: &str, pool: &str) -> Figures {
    let (dir, mut command) = (tempfile::tempdir().unwrap(), Command::new(SELF));
    if pool.starts_with("pwqr") {
        std::fs::write(dir.path().join("cpus.c"), SIXTY_FOUR_CPUS).unwrap();
        let args = ["-shared", "-fPIC", "cpus.c", "-o", "cpus.so"];
        assert!(Command::new("cc").current_dir(&dir).args(args).status().unwrap().success());
        command.env("LD_PRELOAD", dir.path().join("cpus.so"));
    }
    let output = command.args([scenario, "--trial", pool]).output().unwrap();
    serde_json::from_slice(output.stdout.leak()).unwrap()
}
