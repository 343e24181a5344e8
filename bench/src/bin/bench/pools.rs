//! pwqr and its peers behind one interface, each as its documentation would have it used.

use crate::c_pool::CPool;
use crate::own_threads::OwnThreads;
use crate::setup::cpus;
use std::sync::mpsc;

/// The size of `xN`, which is `threadpool` with N threads for each CPU.
pub fn threads(name: &str) -> Option<usize> {
    Some(name.strip_prefix('x')?.parse::<usize>().ok()? * cpus())
}

/// How many call sites submit the jobs: `pwqr-6` is pwqr with six. To the peers it makes no difference.
pub fn sites(name: &str) -> u64 {
    if name == "pwqr-6" { 6 } else { 1 }
}

/// Which pool a trial runs on. One predictable branch per job is the same for all.
pub enum Executor {
    Pwqr(pwqr_core::Pool),
    C(CPool),
    Own(&'static OwnThreads),
    Rayon(rayon::ThreadPool),
    Tokio(tokio::runtime::Runtime),
    Blocking,
    Fixed(threadpool::ThreadPool),
}

impl Executor {
    pub fn new(name: &str) -> &'static Self {
        Box::leak(Box::new(match name {
            "pwqr" | "pwqr-6" => Self::Pwqr(pwqr_core::Pool::new().unwrap()),
            "pool-c" => Self::C(CPool::create()),
            "loop" | "loop-c" | "gate" => Self::Own(OwnThreads::start(name)),
            "rayon" => Self::Rayon(rayon::ThreadPoolBuilder::new().build().unwrap()),
            "tokio" => Self::Tokio(tokio::runtime::Builder::new_current_thread().build().unwrap()),
            "blocking" => Self::Blocking,
            _ => Self::Fixed(threadpool::ThreadPool::new(threads(name).expect("a pool's name"))),
        }))
    }

    pub fn pwqr(&self) -> &pwqr_core::Pool {
        let Self::Pwqr(pool) = self else { panic!("this scenario is for pwqr alone") };
        pool
    }

    pub fn stats(&self) -> Option<pwqr_core::Stats> {
        matches!(self, Self::Pwqr(_)).then(|| self.pwqr().stats())
    }

    #[inline]
    pub fn execute(&self, job: impl FnOnce() + Send + 'static) {
        match self {
            Self::Pwqr(pool) => pool.execute(job).unwrap(),
            Self::C(pool) => pool.execute(Box::new(job)),
            Self::Own(threads) => threads.execute(Box::new(job)),
            Self::Rayon(pool) => pool.spawn(job),
            Self::Tokio(runtime) => drop(runtime.spawn_blocking(job)),
            Self::Blocking => blocking::unblock(job).detach(),
            Self::Fixed(pool) => pool.execute(job),
        }
    }

    /// Submits from one of six closures, as six parts of an application would.
    pub fn execute_from(&self, site: u64, job: impl FnOnce() + Send + 'static) {
        #[allow(clippy::redundant_closure, reason = "each is a type of its own")]
        match site {
            0 => self.execute(move || job()),
            1 => self.execute(move || job()),
            2 => self.execute(move || job()),
            3 => self.execute(move || job()),
            4 => self.execute(move || job()),
            _ => self.execute(move || job()),
        }
    }

    /// Runs a job on the pool, and awaits its end.
    pub async fn offload(&self, job: impl FnOnce() + Send + 'static) {
        match self {
            Self::Tokio(runtime) => runtime.spawn_blocking(job).await.unwrap(),
            _ => self.pwqr().spawn(job).await.unwrap(),
        }
    }

    /// Runs a job on the pool and waits for its value.
    pub fn call(&self, job: impl FnOnce() -> u64 + Send + 'static) -> u64 {
        match self {
            Self::Pwqr(pool) => pool.spawn(job).join().unwrap(),
            Self::Rayon(pool) => pool.install(job),
            Self::Tokio(runtime) => runtime.block_on(runtime.spawn_blocking(job)).unwrap(),
            Self::Blocking => futures_lite::future::block_on(blocking::unblock(job)),
            Self::C(_) | Self::Own(_) | Self::Fixed(_) => {
                let (sender, receiver) = mpsc::sync_channel(1);
                self.execute(move || sender.send(job()).unwrap());
                receiver.recv().unwrap()
            }
        }
    }
}
