//! `check`: a config file's mistakes, before an application meets them.

use crate::failure::{Exit, Failure, Outcome};
use pwqr_core::control::{CheckedSection, check_sections, printable};
use std::io::Write;
use std::path::Path;

pub fn run(file: &Path, out: &mut dyn Write) -> Outcome {
    let sections = check_sections(file).map_err(|mistakes| {
        let lines = Vec::from_iter(mistakes.iter().map(|it| printable(&it.to_string())));
        Failure::new(Exit::Usage, lines.join("\npwqrctl: "))
    })?;
    match &Vec::from_iter(sections.iter().map(|section| &section.pool))[..] {
        [] => writeln!(out, "{file:?} is valid")?,
        pools => writeln!(out, "{file:?} is valid, with sections for {pools:?}")?,
    }
    for CheckedSection { pool, modes } in &sections {
        writeln!(out, "{pool:?} can be built in these modes: {}", modes.join(", "))?;
    }
    Ok(())
}
