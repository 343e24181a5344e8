//! Commands to suggest: only ones that the pool would accept.

use super::watch::Case;
use pwqr_core::control::Tunable;

const READ_ONLY: &str = "the application has made the pool read-only";

impl Case {
    /// Any name that a shell or the option parser could misread gives way to the pool's number.
    fn command(&self, verb: &str, rest: &str) -> String {
        let (name, is_plain) = (&self.now().name, |c: char| c.is_ascii_alphanumeric());
        let pool = match name.starts_with(is_plain)
            && name.chars().all(|c| is_plain(c) || "-_.".contains(c))
        {
            true => format!("--pool {name}"),
            false => format!("--pool-id {}", self.now().id),
        };
        format!("`pwqrctl {verb} {} {pool}{rest}`", self.pid)
    }

    /// Its one thread keeps its jobs in order.
    pub fn is_serial(&self) -> bool {
        self.now().mode == "fixed" && self.now().gauge("concurrency") == 1
    }

    /// The tunable that says how many threads may run.
    pub fn target_tunable(&self) -> &'static str {
        if self.now().mode == "dynamic" { "max-threads" } else { "concurrency" }
    }

    pub fn number(&self, tunable: &str) -> Option<u64> {
        self.now().value(tunable)?.parse().ok()
    }

    fn cap(&self, key: &str) -> Option<u64> {
        let (cap, cpus) =
            (self.now().tunables.get(key)?.cap.as_deref()?, self.now().gauge("capacity"));
        match cap.strip_suffix('%') {
            Some(percent) => Some((cpus.saturating_mul(percent.parse().ok()?) / 100).max(1)),
            None => Some(cap.parse().unwrap_or(cpus)),
        }
    }

    /// How to move a count towards `wanted`, or why that cannot be done, as a clause.
    pub fn how_to_set(&self, key: &str, wanted: u64) -> String {
        let (Some(now), true) = (self.number(key), self.now().tunables.contains_key(key)) else {
            return format!("this kind of pool has no {key} to set");
        };
        let is_valid =
            |n: &u64| Tunable::find(key).is_ok_and(|row| row.normalize(&n.to_string()).is_ok());
        let value =
            Some(wanted.min(self.cap(key).unwrap_or(wanted))).filter(is_valid).unwrap_or(now);
        let set =
            |verb| format!("{verb} {key} with {}", self.command("set", &format!(" {key} {value}")));
        match () {
            () if self.now().read_only => READ_ONLY.into(),
            () if self.is_serial() && key == "concurrency" => {
                "its one thread keeps its jobs in order".into()
            }
            () if wanted < now => set("lower"),
            () if value > now => set("raise"),
            () if self.cap(key).is_some() => "the application's cap allows no more".into(),
            () => format!("{key} cannot be doubled"),
        }
    }

    pub fn how_to_resume(&self) -> String {
        match self.now().read_only {
            true => READ_ONLY.into(),
            false => format!("{} starts them", self.command("resume", "")),
        }
    }
}
