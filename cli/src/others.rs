//! The rest of a process: the threads that are in none of its pools, grouped by name.

use crate::plural::{agreeing, counted};
use crate::scheduler::{Share, Worker};
use crate::table::or_dash;
use pwqr_core::control::Crowd;
use serde_json::json;
use std::collections::BTreeMap;

pub const OTHER_COLUMNS: [&str; 5] = ["other threads", "count", "running", "%cpu", "waits on"];

/// How many of a group's waits are spelled out.
const NAMED: usize = 3;

pub struct Group {
    /// With `*` for a number at its end.
    pub name: String,
    /// There is at least one.
    pub threads: Vec<Worker>,
}

/// The busiest first, and then the largest.
pub fn groups(threads: Vec<Worker>) -> Vec<Group> {
    let mut by_stem = BTreeMap::<_, Vec<_>>::new();
    for thread in threads {
        let stem = thread.status.name.trim_end_matches(|c: char| c.is_ascii_digit()).to_owned();
        by_stem.entry(stem).or_default().push(thread);
    }
    let group = |(stem, threads): (String, Vec<Worker>)| {
        let first = &threads[0].status.name;
        let are_alike = threads.iter().all(|it| it.status.name == *first);
        Group { name: if are_alike { first.clone() } else { stem + "*" }, threads }
    };
    let mut groups = Vec::from_iter(by_stem.into_iter().map(group));
    groups.sort_by_key(|it| std::cmp::Reverse((it.percent(), it.threads.len())));
    groups
}

impl Group {
    fn share(&self) -> Option<Share> {
        self.threads.iter().filter_map(|it| it.share).reduce(|a, b| [a, b].into_iter().sum())
    }

    /// Of one CPU.
    pub fn percent(&self) -> Option<u32> {
        self.share().map(|share| (100.0 * share.running).round() as u32)
    }

    fn running(&self) -> usize {
        self.threads.iter().filter(|it| it.status.state == "running").count()
    }

    /// In words. Those that may be idle come last and together, since each may have a futex of its own.
    pub fn waits(&self) -> Vec<String> {
        let (idle, rest): (Vec<_>, Vec<_>) =
            self.threads.iter().map(|it| &it.status).partition(|it| it.may_be_idle());
        let rest = Crowd::by_wait(rest);
        let mut parts = Vec::from_iter(
            rest.iter().take(NAMED).map(|it| format!("{} on {}", it.count, it.waits_on)),
        );
        if let count @ 1.. = rest.iter().skip(NAMED).map(|it| it.count).sum::<usize>() {
            parts.push(format!("{count} on other things"));
        }
        if let count @ 1.. = idle.len() {
            parts.push(format!("{count} idle or at {}", agreeing(count, "a lock", "locks")));
        }
        parts
    }

    pub fn cells(&self) -> [String; 5] {
        let waits = Some(self.waits().join(", ")).filter(|text| !text.is_empty());
        let (count, running) = (self.threads.len().to_string(), self.running().to_string());
        [self.name.clone(), count, running, or_dash(self.percent()), or_dash(waits)]
    }

    pub fn sentence(&self) -> String {
        let count = self.threads.len();
        let cpu =
            self.percent().map_or(String::new(), |percent| format!(", using {percent}% of a CPU"));
        let running = (self.running() > 0).then(|| format!("{} running", self.running()));
        let doing = Vec::from_iter(running.into_iter().chain(self.waits())).join(", ");
        format!("{} outside the pools{cpu}: {doing}", counted(count, "thread"))
    }

    pub fn to_json(&self) -> serde_json::Value {
        json!({
            "name": self.name,
            "count": self.threads.len(),
            "running": self.running(),
            "cpu-share": self.share().map(|share| share.running),
            "run-queue-share": self.share().map(|share| share.waiting),
            "waits": Crowd::by_wait(self.threads.iter().map(|it| &it.status)),
            "threads": Vec::from_iter(self.threads.iter().map(Worker::to_json)),
        })
    }
}
