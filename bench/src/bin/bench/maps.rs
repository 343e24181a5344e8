//! What it costs to get a result for each job, beside only running them.

use crate::Figures;
use pwqr_core::Pool;
use std::hash::{DefaultHasher, Hasher};
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

fn hash(path: PathBuf) -> u64 {
    let mut hasher = DefaultHasher::new();
    hasher.write(&std::fs::read(path).unwrap());
    hasher.finish()
}

/// Hashes 53,000 cached files of 256 bytes to 128 KiB, most of them small, in this `way`.
pub fn hash_files(way: &str) -> Figures {
    static SUM: AtomicU64 = AtomicU64::new(0);
    let (dir, pool) = (tempfile::tempdir().unwrap(), Pool::new().unwrap());
    let paths = Vec::from_iter((0..1000).map(|n| dir.path().join(n.to_string())));
    (0..)
        .zip(&paths)
        .for_each(|(n, path)| std::fs::write(path, vec![7; 256 << (n * 7 % 10)]).unwrap());
    let paths = paths.into_iter().cycle().take(53_000);
    let (add, began) = (|hash| _ = SUM.fetch_xor(hash, Relaxed), Instant::now());
    match way {
        "execute" => paths.for_each(|path| pool.execute(move || add(hash(path))).unwrap()),
        "map" => pool.map(paths, hash).flatten().for_each(add),
        _ => pool.map_unordered(paths, hash).flatten().for_each(add),
    }
    pool.wait_idle();
    vec![("ms", began.elapsed().as_secs_f64() * 1e3)]
}
