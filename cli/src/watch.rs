//! `watch`: a line for each interval.

use crate::args::{Format, Target};
use crate::failure::Outcome;
use crate::show::SUMMARY;
use pwqr_core::control::{ControlError, Json};
use std::io::Write;
use std::time::{Duration, Instant};

pub fn run(
    target: &Target,
    interval: Duration,
    count: Option<u64>,
    format: Format,
    out: &mut dyn Write,
) -> Outcome {
    let (process, first) = target.open()?;
    let columns = |cells: &mut dyn Iterator<Item = String>| {
        cells.map(|cell| format!("{cell:>11}")).collect::<String>()
    };
    if !format.json {
        writeln!(
            out,
            "{}",
            columns(&mut SUMMARY.into_iter().chain(["jobs/s"]).map(str::to_uppercase))
        )?;
    }
    let mut last: Option<(Instant, u64)> = None;
    for line in 0..count.unwrap_or(u64::MAX) {
        std::thread::sleep(if line > 0 { interval } else { Duration::ZERO });
        let pool = match process.pool_by_id(first.id) {
            Err(error @ (ControlError::Stopped(_) | ControlError::Unresponsive(_))) => {
                crate::complain(error);
                continue;
            }
            other => other?,
        };
        let done = pool.gauge("completed");
        let rate = last
            .replace((Instant::now(), done))
            .map(|(at, before)| done.saturating_sub(before) as f64 / at.elapsed().as_secs_f64());
        if format.json {
            writeln!(out, "{}", Json(pool.to_json(target.pid)))?;
        } else {
            let counts = SUMMARY.map(|gauge| pool.gauge(gauge).to_string());
            writeln!(
                out,
                "{}",
                columns(
                    &mut counts
                        .into_iter()
                        .chain([rate.map_or("-".into(), |rate| format!("{rate:.0}"))])
                )
            )?;
        }
    }
    Ok(())
}
