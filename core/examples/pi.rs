//! Pi from 101 Bailey-Borwein-Plouffe terms, each a future.

use pwqr_core::Pool;

fn term(k: i32) -> f64 {
    let base = 8.0 * f64::from(k);
    (4.0 / (base + 1.0) - 2.0 / (base + 4.0) - 1.0 / (base + 5.0) - 1.0 / (base + 6.0))
        / 16f64.powi(k)
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let pool = Pool::new()?;
    let terms: Vec<_> = (0..=100).map(|k| pool.spawn(move || term(k))).collect();
    let pi: f64 = terms.into_iter().map(|term| term.join()).sum::<Result<_, _>>()?;
    println!("pi = {pi:.15}");
    assert!((pi - std::f64::consts::PI).abs() < 1e-14);
    Ok(())
}
