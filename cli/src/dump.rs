//! `dump`: a process's tunables as a config file.

use crate::args::Format;
use crate::failure::Outcome;
use pwqr_core::control::{Json, Pid, Process, limited_kind, printable};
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

/// Whether `other` is what a second pool that was built as `name` is shown as.
fn is_namesake(other: &str, name: &str) -> bool {
    other.rsplit_once('-').is_some_and(|(stem, n)| stem == name && n.parse::<u32>().is_ok())
}

pub fn run(pid: Pid, name: Option<String>, format: Format, out: &mut dyn Write) -> Outcome {
    let process = Process::open(pid)?;
    let all = process.pools()?;
    let named = name.map(|name| process.pool(Some(&name))).transpose()?;
    let pools = named.as_ref().map_or(&all[..], std::slice::from_ref);
    if format.json {
        let pools: serde_json::Map<_, _> = pools
            .iter()
            .map(|pool| (pool.name.clone(), serde_json::json!(pool.tunables)))
            .collect();
        return Ok(writeln!(out, "{:#}", Json(serde_json::json!({ "pools": pools })))?);
    }
    writeln!(out, "# Start the application with PWQR_CONFIG naming this file.")?;
    for pool in pools {
        writeln!(out, "\n[pools.{}]", key(&pool.name))?;
        if all.iter().any(|other| is_namesake(&other.name, &pool.name)) {
            writeln!(out, "{:<32} # not for later pools of this name", "exact = true")?;
        }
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
