//! `check`: a config file's mistakes, before an application meets them.

use crate::failure::{Exit, Failure, Outcome};
use pwqr_core::control::{check_file, printable};
use std::io::Write;
use std::path::Path;

pub fn run(file: &Path, out: &mut dyn Write) -> Outcome {
    match check_file(file) {
        Ok(pools) if pools.is_empty() => Ok(writeln!(out, "{file:?} is valid")?),
        Ok(pools) => Ok(writeln!(out, "{file:?} is valid, with sections for {pools:?}")?),
        Err(mistakes) => {
            let lines = Vec::from_iter(mistakes.iter().map(|it| printable(&it.to_string())));
            Err(Failure::new(Exit::Usage, lines.join("\npwqrctl: ")))
        }
    }
}
