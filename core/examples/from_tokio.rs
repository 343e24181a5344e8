//! pwqr in place of `tokio::task::spawn_blocking`. It needs the feature `tokio`.

use pwqr_core::Pool;
use pwqr_core::tokio::spawn_blocking;
use std::time::Duration;

fn fetch_and_digest(page: u64) -> u64 {
    // A job may call back into the runtime.
    tokio::runtime::Handle::current().block_on(tokio::time::sleep(Duration::from_millis(5)));
    (0..=page).sum()
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let jobs: Vec<_> =
        (0..100).map(|page| spawn_blocking(move || fetch_and_digest(page))).collect();
    let mut total = 0;
    for job in jobs {
        total += tokio::time::timeout(Duration::from_secs(60), job).await??;
    }
    assert_eq!(total, 166_650);
    println!("100 blocking calls on {} threads gave {total}", Pool::global()?.stats().threads);
    Ok(())
}
