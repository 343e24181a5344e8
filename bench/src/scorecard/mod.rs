//! The policy's limits on back ends and demand that are drawn at random.
//!
//! Unlike the simulator, this model has no CPUs and so no window. In return its jobs come in bursts,
//! steps and mixes, and it runs a thousand loads in a minute.

mod family;
mod load;
mod pool;
mod server;

pub use family::{BackEnd, Demand, FAMILIES, Family, Mix};
pub use load::Load;
pub use pool::Outcome;

use pool::{MAX_THREADS, Pool, Sizing};
use pwqr_agent::policy::{Decision, Sample};

/// Runs a load on the policy. `watch` is shown each sample and decision, with its time in seconds.
pub fn run(load: &Load, watch: impl FnMut(f64, &Sample, &Decision)) -> Outcome {
    Pool::new(load, Sizing::Policy).run(watch)
}

/// The [`Outcome::time`] of the fixed pool that an expert would choose, with one for each back end.
pub fn best_time(load: &Load) -> f64 {
    let slots = load.slots as usize;
    let sizes = match (load.family.back_end, load.family.mix) {
        (_, Mix::Apart | Mix::FarApart) => return load.backlog_time(),
        (_, Mix::Bystander) => return bystanders_time(load),
        (BackEnd::Free, _) => vec![MAX_THREADS],
        (BackEnd::Refuses, _) => vec![slots],
        _ => vec![slots, 2 * slots, MAX_THREADS],
    };
    let time = |size| Pool::new(load, Sizing::Fixed(size)).run(|_, _, _| {}).time;
    sizes.into_iter().map(time).fold(f64::MAX, f64::min)
}

/// With a pool of their own, they never wait to start.
fn bystanders_time(load: &Load) -> f64 {
    let jobs = Vec::from_iter(load.jobs().into_iter().filter(|job| job.kind == 1));
    jobs.iter().map(|job| job.elsewhere).sum::<f64>() / jobs.len() as f64
}
