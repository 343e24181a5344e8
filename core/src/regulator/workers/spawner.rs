//! Starting the threads that a pool asks for.

use super::supply::Supply;
use crate::regulator::monitor::{Monitor, Parts};
use crate::regulator::threads::Thread;
use nix::errno::Errno;
use std::io;
use std::sync::{Arc, OnceLock};

type Spawn = Box<dyn Fn(Arc<Thread>) -> io::Result<()> + Send + Sync>;

/// Does nothing until the pool that it starts threads for exists.
#[derive(Default)]
pub(super) struct Spawner(OnceLock<Spawn>);

impl Spawner {
    /// Starts every thread that is needed now, and keeps `spawn` for later ones.
    pub fn start(&self, monitor: &Monitor<Supply>, spawn: Spawn) -> io::Result<()> {
        Self::spawn_with(&spawn, monitor, usize::MAX)?;
        self.0.get_or_init(|| spawn);
        monitor.agent.raise();
        Ok(())
    }

    /// Starts up to `limit` threads that are needed, and says how many.
    pub fn spawn(&self, monitor: &Monitor<Supply>, limit: usize) -> io::Result<usize> {
        self.0.get().map_or(Ok(0), |spawn| Self::spawn_with(spawn, monitor, limit))
    }

    fn spawn_with(spawn: &Spawn, monitor: &Monitor<Supply>, limit: usize) -> io::Result<usize> {
        let mut parts = monitor.lock();
        for started in 0..limit {
            let Parts { config, threads, role: supply, .. } = &mut *parts;
            let Some(thread) = supply.add_worker(config, threads) else { return Ok(started) };
            let spawned;
            (parts, spawned) = parts.unlocked(|| spawn(thread.clone()));
            let errno =
                |error: &io::Error| error.raw_os_error().map_or(Errno::EAGAIN, Errno::from_raw);
            let Parts { threads, role: supply, .. } = &mut *parts;
            supply.spawned(threads, &thread, spawned.as_ref().err().map(errno));
            spawned?;
        }
        Ok(limit)
    }
}
