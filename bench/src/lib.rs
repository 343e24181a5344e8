//! The simulator, the scorecard, and the loads that the benchmark shares with `pwqrctl demo`.
#![allow(missing_docs, reason = "nothing here is published")]

mod cohort;
mod dice;
#[path = "../../cli/src/demo/files.rs"]
pub mod files;
pub mod scorecard;
pub mod sim;

use pwqr_tests::load;
