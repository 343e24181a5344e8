//! `doctor`: findings in plain words.

mod machine;
mod pool;

use crate::args::{Format, Selection};
use crate::census::Census;
use crate::failure::Outcome;
use crate::table;
use serde_json::json;
use std::io::Write;

struct Finding {
    subject: String,
    healthy: bool,
    text: String,
}

impl Finding {
    /// `Ok` describes something healthy, and `Err` a problem and its remedy.
    fn new(subject: &str, verdict: Result<String, String>) -> Self {
        Self {
            subject: subject.into(),
            healthy: verdict.is_ok(),
            text: verdict.unwrap_or_else(|problem| problem),
        }
    }
}

pub fn run(selection: &Selection, format: Format, out: &mut dyn Write) -> Outcome {
    let findings = match selection.pid {
        Some(_) => Census::take(selection)?.pools.iter().flat_map(pool::examine).collect(),
        None => machine::examine(),
    };
    if format.json {
        let findings = findings.iter().map(
            |found| json!({ "subject": found.subject, "ok": found.healthy, "finding": found.text }),
        );
        return Ok(writeln!(out, "{:#}", findings.collect::<serde_json::Value>())?);
    }
    let row = |found: Finding| {
        vec![if found.healthy { "ok" } else { "problem" }.into(), found.subject, found.text]
    };
    Ok(table::write(out, &[], findings.into_iter().map(row))?)
}
