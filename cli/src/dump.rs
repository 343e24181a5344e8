//! `dump`: a process's tunables as a config file.

use crate::args::{Format, Selection};
use crate::census::Census;
use crate::failure::Outcome;
use pwqr_core::control::{Pid, limited_kind, printable};
use std::io::Write;

/// A TOML basic string.
fn quoted(text: &str) -> String {
    let escape = |c: char| match c {
        '"' | '\\' => format!("\\{c}"),
        c if printable(&c.to_string()) != c.to_string() => format!("\\u{:04X}", u32::from(c)),
        c => c.into(),
    };
    format!("\"{}\"", text.chars().map(escape).collect::<String>())
}

fn key(text: &str) -> String {
    let bare = !text.is_empty()
        && text.chars().all(|c| c.is_ascii_alphanumeric() || matches!(c, '-' | '_'));
    if bare { text.into() } else { quoted(text) }
}

pub fn run(pid: Pid, pool: Option<String>, format: Format, out: &mut dyn Write) -> Outcome {
    let pools = Census::take(&Selection { pid: Some(pid), pool })?
        .pools
        .into_iter()
        .map(|found| found.pool);
    if format.json {
        let pools: serde_json::Map<_, _> =
            pools.map(|pool| (pool.name, serde_json::json!(pool.tunables))).collect();
        return Ok(writeln!(out, "{:#}", serde_json::json!({ "pools": pools }))?);
    }
    writeln!(out, "# Start the application with PWQR_CONFIG naming this file.")?;
    for pool in pools {
        writeln!(out, "\n[pools.{}]", key(&pool.name))?;
        for (name, setting) in &pool.tunables {
            let value = setting
                .value
                .parse::<u32>()
                .map_or_else(|_| quoted(&setting.value), |number| number.to_string());
            // A default would override whatever a later build sets, and nobody wants the next
            // start to be suspended because this run was.
            let comment =
                if setting.source == "default" || name == "suspended" { "# " } else { "" };
            let name =
                limited_kind(name).map_or_else(|| key(name), |kind| format!("limit.{}", key(kind)));
            writeln!(
                out,
                "{:<32} # {}",
                format!("{comment}{name} = {value}"),
                printable(&setting.source)
            )?;
        }
    }
    Ok(())
}
