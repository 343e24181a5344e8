//! A plug-in that uses a pool, for `c/plugin_host.c`.

/// Runs a job on a pool that is gone by the return, and gives the pool's signal.
#[allow(unsafe_code)]
#[unsafe(no_mangle)]
extern "C" fn use_a_pool() -> i32 {
    let pool = pwqr_core::Pool::new().unwrap();
    pool.spawn(|| ()).join().unwrap();
    pool.stats().signal.unwrap()
}
