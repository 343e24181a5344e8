//! Any other system. It tells a thread's state from its CPU clock, and sleeps on condition variables.
//!
//! It has no quota, no signal and no priorities, and knows of neither idle time, nor what else the process
//! computes, nor its descriptors and memory.
#![allow(missing_docs, reason = "each item stands in for the one in `linux/`, which documents it")]

pub mod probe;
pub mod signal;
pub mod sys;

pub mod capacity {
    use std::time::Duration;

    pub use crate::common::Capacity;

    pub const MAX_AGE: Duration = Duration::from_millis(250);

    impl Capacity {
        pub fn current() -> Self {
            Self { cpus: super::sys::sched::online_cpus(), quota: None }
        }
    }

    #[derive(Debug, Default)]
    pub struct Spending(());

    impl Spending {
        pub fn since(&mut self, _wanted: bool) -> Duration {
            Duration::ZERO
        }

        pub fn is_blind(&self) -> bool {
            false
        }
    }
}

pub mod computing {
    use crate::policy::Computing;

    #[derive(Debug, Default)]
    pub struct Lookout(());

    impl Lookout {
        pub fn look(&mut self, _wanted: bool) -> Computing {
            Computing::default()
        }
    }
}

pub mod held {
    pub fn losses() -> u64 {
        0
    }
}

pub mod resources {
    use crate::policy::Readings;

    pub fn latest() -> Readings {
        Readings::default()
    }

    #[derive(Debug, Default)]
    pub struct Lookout(());

    impl Lookout {
        pub fn look(&mut self, _urgent: bool) -> Readings {
            latest()
        }

        pub fn is_blind(&self) -> [bool; 2] {
            [false; 2]
        }
    }
}

pub mod machine {
    use std::time::Duration;

    #[derive(Debug, Default)]
    pub struct Machine(());

    impl Machine {
        pub fn is_blind(&self) -> bool {
            false
        }

        pub fn idle_time(&mut self, _wanted: bool) -> Duration {
            Duration::ZERO
        }
    }
}
