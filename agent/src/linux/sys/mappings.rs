//! Refusing a thread for which the process may have no memory mappings left.
//!
//! The standard library maps a signal stack as each thread begins, and aborts the process if that fails.

use std::io::{self, BufRead, BufReader};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// A stack, a signal stack, and a guard page for each.
const PER_THREAD: usize = 4;
/// One part in this many of the mappings is left to the application.
const RESERVE: usize = 16;
/// Counting the mappings takes up to tens of milliseconds, so one count does for up to this many threads.
const BATCH: usize = 256;

static CREDIT: AtomicUsize = AtomicUsize::new(0);

/// Fails if one more thread would take the process too near `vm.max_map_count`.
pub fn reserve_for_thread() -> io::Result<()> {
    if CREDIT.fetch_update(Relaxed, Relaxed, |credit| credit.checked_sub(1)).is_ok() {
        return Ok(());
    }
    let (used, most) = count().unwrap_or((0, usize::MAX));
    let threads = (most - most / RESERVE).saturating_sub(used) / PER_THREAD;
    if threads == 0 {
        let cause =
            format!("the process has {used} memory mappings, and vm.max_map_count is {most}");
        return Err(io::Error::new(io::ErrorKind::OutOfMemory, cause));
    }
    CREDIT.store(threads.min(BATCH) - 1, Relaxed);
    Ok(())
}

/// The process's mappings, and the most that it may have.
fn count() -> Option<(usize, usize)> {
    let most = std::fs::read_to_string("/proc/sys/vm/max_map_count").ok()?.trim().parse().ok()?;
    let maps = BufReader::new(std::fs::File::open("/proc/self/maps").ok()?);
    Some((maps.split(b'\n').map_while(Result::ok).count(), most))
}
