//! Running a blocking call off the runtime. This is all that differs between the setups.

use crate::shop::Error;
use clap::ValueEnum;
use pwqr_core::Dispatch;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tokio::sync::Semaphore;

#[derive(Clone, Copy, ValueEnum)]
pub enum Pool {
    Tokio,
    Pwqr,
}

/// What a call depends on.
#[derive(Clone, Copy)]
pub enum Dependency {
    Queries,
    Reports,
    Files,
    Warehouse,
}

#[derive(clap::Args)]
pub struct Options {
    /// Whose blocking pool to use
    #[arg(long, default_value = "pwqr")]
    pool: Pool,
    /// For tokio: the size of its blocking pool
    #[arg(long, default_value_t = 512, value_parser = clap::value_parser!(u16).range(1..))]
    pub max_blocking_threads: u16,
    /// For tokio: a semaphore each for queries, reports, files and the warehouse
    #[arg(long, num_args = 4, value_name = "N")]
    permits: Vec<u16>,
    /// For tokio: refuse a request once half of its client's timeout has gone in waiting
    #[arg(long)]
    shed: bool,
}

pub struct Offload {
    pool: Pool,
    semaphores: Vec<Arc<Semaphore>>,
    sheds: bool,
}

impl Offload {
    pub fn new(Options { pool, permits, shed, .. }: Options) -> Self {
        let semaphores = permits.into_iter().map(|count| Semaphore::new(count.into()).into());
        Self { pool, semaphores: semaphores.collect(), sheds: shed }
    }

    /// `None` if the call was not made, because its client would have left before the answer.
    pub async fn run<T: Send + 'static>(
        &self,
        dependency: Dependency,
        timeout: Option<Duration>,
        call: impl FnOnce() -> T + Send + 'static,
    ) -> Result<Option<T>, Error> {
        match self.pool {
            Pool::Pwqr => on_pwqr(timeout, call).await,
            Pool::Tokio => {
                let patience = timeout.filter(|_| self.sheds).map_or(Duration::MAX, |it| it / 2);
                on_tokio(self.semaphores.get(dependency as usize), patience, call).await
            }
        }
    }
}

/// Each route has a closure of its own, so its jobs are a kind of their own.
async fn on_pwqr<T: Send + 'static>(
    timeout: Option<Duration>,
    call: impl FnOnce() -> T + Send + 'static,
) -> Result<Option<T>, Error> {
    let how = timeout.into_iter().fold(Dispatch::new(), Dispatch::deadline);
    match pwqr_core::tokio::spawn_blocking_with(how, call).cancel_on_drop().await {
        Err(error) if error.is_expired() => Ok(None),
        answer => Ok(Some(answer?)),
    }
}

async fn on_tokio<T: Send + 'static>(
    semaphore: Option<&Arc<Semaphore>>,
    patience: Duration,
    call: impl FnOnce() -> T + Send + 'static,
) -> Result<Option<T>, Error> {
    let (arrived, mut permit) = (Instant::now(), None);
    if let Some(semaphore) = semaphore {
        let acquired = tokio::time::timeout(patience, semaphore.clone().acquire_owned()).await;
        let Ok(acquired) = acquired else { return Ok(None) };
        permit = Some(acquired?);
    }
    let job =
        move || (permit.is_some() || arrived.elapsed() < patience).then(|| (call(), permit).0);
    Ok(tokio::task::spawn_blocking(job).await?)
}
