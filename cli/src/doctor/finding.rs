//! The kinds of finding. pwqrctl(1) lists them from here.

use pwqr_core::control::Pid;

macro_rules! kinds {
    ($($kind:ident $name:literal $meaning:literal;)*) => {
        #[derive(Clone, Copy, Debug, Eq, PartialEq)]
        pub enum Kind { $($kind,)* }

        /// Each kind's name and meaning.
        pub const KINDS: &[(&str, &str)] = &[$(($name, $meaning),)*];
    };
}

kinds! {
    Expired "expired" "Jobs of one kind were dropped, because they could not have met their deadlines. It is a problem if that befalls 1% of them now.";
    Rejecting "rejecting" "The pool refuses 1% of its jobs now, or has refused 10% since its start.";
    Stuck "stuck" "A job has been blocked for 10 s without running, or as good as that while jobs are queued and none ends.";
    Runaway "runaway" "A job has computed for 10 s, and jobs are queued.";
    Slowed "slowed" "The jobs of one kind take at least five times as long as they usually do, or none of them ends.";
    Convoy "convoy" "At least half of the busy threads take turns at one lock.";
    Crowded "crowded" "Workers wait for the CPUs, because other threads use them or the concurrency is too high.";
    Throttled "throttled" "The cgroup's CPU quota holds the pool back.";
    Suspended "suspended" "The pool starts no jobs.";
    AtLimit "at-limit" "The pool has all the threads that it may, and too few of them run.";
    Bottleneck "bottleneck" "Jobs are queued and CPUs idle, but more threads did not complete more jobs.";
    Refused "refused" "The jobs of one kind report that their back end is overloaded, so fewer of them run.";
    Descriptors "descriptors" "Jobs are queued, because the process is near its limit of open descriptors.";
    Memory "memory" "Jobs are queued, because the process is near the memory limit of its cgroup or machine.";
    Behind "behind" "Jobs are queued and CPUs idle, for another reason, which the finding gives.";
    LowConcurrency "low-concurrency" "Jobs are queued, and the concurrency is below the CPUs.";
    Degraded "degraded" "Something that pwqr needs is unavailable.";
    Unreadable "unreadable" "A process that was found by its pool's name does not answer.";
    Panicked "panicked" "Jobs have panicked.";
    Ignored "ignored" "A variable or a section of the config file has had no effect. It is a problem only if it looks like a mistake.";
    CpuBound "cpu-bound" "No problem: jobs are queued, and the CPUs are in use.";
    Limited "limited" "No problem: jobs wait for a limit that was set on purpose, or for one that is still rising.";
    Waiting "waiting" "No problem yet: every job is blocked and none ended, but not for 10 s.";
    KeepingUp "keeping-up" "No problem: the pool is busy, and no queue stands.";
    Idle "idle" "No problem: it has nothing to do.";
    Unlabelled "unlabelled" "No problem: another finding names one of several closures that only a number tells apart, and this one says how to name them.";
    OtherThreads "other-threads" "No problem that can be seen: a group of threads that are in no pool, such as tokio's.";
    Machine "machine" "A check of this machine.";
}

impl Kind {
    pub fn name(self) -> &'static str {
        KINDS[self as usize].0
    }
}

pub struct Finding {
    pub kind: Kind,
    pub healthy: bool,
    pub text: String,
    /// A pool's name, or a part of the machine.
    pub subject: String,
    pub pid: Option<Pid>,
    /// The name of the job to look at.
    pub job: Option<String>,
}

impl Finding {
    pub fn problem(kind: Kind, text: String) -> Self {
        Self { kind, healthy: false, text, subject: String::new(), pid: None, job: None }
    }

    pub fn fine(kind: Kind, text: String) -> Self {
        Self { healthy: true, ..Self::problem(kind, text) }
    }

    pub fn about(self, job: Option<String>) -> Self {
        Self { job, ..self }
    }

    pub fn to_json(&self) -> serde_json::Value {
        serde_json::json!({
            "subject": self.subject,
            "ok": self.healthy,
            "finding": self.text,
            "kind": self.kind.name(),
            "pid": self.pid.map(|pid| pid.0),
            "job": self.job,
        })
    }
}
