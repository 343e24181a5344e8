//! `why`: what holds each pool and each kind of job, in the policy's own reasons.

use crate::args::{Format, Target};
use crate::failure::Outcome;
use pwqr_core::control::{ControlError, Json, Why};
use serde_json::json;
use std::io::Write;

pub fn run(target: &Target, format: Format, out: &mut dyn Write) -> Outcome {
    let (process, chosen) = target.open()?;
    let pools = if target.names_pool() { vec![chosen] } else { process.pools()? };
    let answers = pools.iter().map(|pool| process.why(pool.id));
    // A pool may have ended since the list was made.
    let answers = answers.filter(|answer| !matches!(answer, Err(ControlError::NoPool(_))));
    let answers = answers.collect::<Result<Vec<Why>, _>>()?;
    match format.json {
        true => writeln!(out, "{:#}", Json(json!(answers)))?,
        false => {
            writeln!(out, "{}", Vec::from_iter(answers.iter().map(Why::to_string)).join("\n\n"))?
        }
    }
    Ok(())
}
