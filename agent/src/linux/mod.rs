//! Linux: the scheduler's own word on each thread, cgroups, futexes and a real-time signal.

pub mod capacity;
pub mod cgroup;
pub mod computing;
pub mod held;
pub mod machine;
pub mod probe;
pub mod resources;
pub mod signal;
pub mod stat;
pub mod status;
pub mod sys;
