//! pwqr and its peers behind one interface, each as its documentation would have it used.

use std::sync::mpsc;

pub const PEERS: &[&str] =
    &["pwqr", "rayon", "tokio", "blocking", "threadpool-1", "threadpool-4", "threadpool-32"];

pub fn cpus() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

/// Which pool a trial runs on. One predictable branch per job is the same for all.
pub enum Executor {
    Pwqr(pwqr_core::Pool),
    Rayon(rayon::ThreadPool),
    Tokio(tokio::runtime::Runtime),
    Blocking,
    Fixed(threadpool::ThreadPool),
}

impl Executor {
    /// `pwqr-sampling` is pwqr without sentinels, and `threadpool-N` has N threads per CPU.
    pub fn new(name: &str) -> &'static Self {
        Box::leak(Box::new(match name {
            "pwqr" => Self::Pwqr(pwqr_core::Pool::new().unwrap()),
            "pwqr-sampling" => {
                Self::Pwqr(pwqr_core::Pool::builder().set("sentinels", "off").build().unwrap())
            }
            "rayon" => Self::Rayon(rayon::ThreadPoolBuilder::new().build().unwrap()),
            "tokio" => Self::Tokio(tokio::runtime::Builder::new_current_thread().build().unwrap()),
            "blocking" => Self::Blocking,
            _ => {
                let per_cpu: usize = name
                    .strip_prefix("threadpool-")
                    .and_then(|n| n.parse().ok())
                    .expect("a pool's name");
                Self::Fixed(threadpool::ThreadPool::new(per_cpu * cpus()))
            }
        }))
    }

    pub fn pwqr(&self) -> &pwqr_core::Pool {
        let Self::Pwqr(pool) = self else { panic!("this scenario is for pwqr alone") };
        pool
    }

    #[inline]
    pub fn execute(&self, job: impl FnOnce() + Send + 'static) {
        match self {
            Self::Pwqr(pool) => pool.execute(job).unwrap(),
            Self::Rayon(pool) => pool.spawn(job),
            Self::Tokio(runtime) => drop(runtime.spawn_blocking(job)),
            Self::Blocking => blocking::unblock(job).detach(),
            Self::Fixed(pool) => pool.execute(job),
        }
    }

    /// Runs a job on the pool and waits for its value.
    pub fn call(&self, job: impl FnOnce() -> u64 + Send + 'static) -> u64 {
        match self {
            Self::Pwqr(pool) => pool.spawn(job).join().unwrap(),
            Self::Rayon(pool) => pool.install(job),
            Self::Tokio(runtime) => runtime.block_on(runtime.spawn_blocking(job)).unwrap(),
            Self::Blocking => futures_lite::future::block_on(blocking::unblock(job)),
            Self::Fixed(pool) => {
                let (sender, receiver) = mpsc::sync_channel(1);
                pool.execute(move || sender.send(job()).unwrap());
                receiver.recv().unwrap()
            }
        }
    }
}
