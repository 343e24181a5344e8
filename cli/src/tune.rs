//! `get`, `set` and `tunables`.

use crate::args::{Format, Selection, Target};
use crate::failure::{Exit, Failure, Outcome};
use crate::table;
use pwqr_core::control::{
    Applies, Change, ControlError, Json, PoolId, PoolStatus, Process, TUNABLES, Tunable, printable,
};
use serde_json::json;
use std::io::{self, Write};

pub fn get(target: &Target, key: &str, format: Format, out: &mut dyn Write) -> Outcome {
    let (_, pool) = target.open()?;
    if let Some(kind) = pwqr_core::control::limited_kind(key) {
        return get_limit(&pool, kind, format, out);
    }
    let key = &key.trim().to_lowercase();
    let described = match &**key {
        "degraded" => Some((pool.degraded.join("; "), json!(pool.degraded))),
        "name" => Some((pool.name.clone(), json!(pool.name))),
        "mode" => Some((pool.mode.clone(), json!(pool.mode))),
        _ => None,
    };
    if let Some((text, value)) = described {
        let json = Json(json!({ "key": key, "value": value, "source": null }));
        return Ok(writeln!(
            out,
            "{}",
            if format.json { json.to_string() } else { printable(&text) }
        )?);
    }
    let name = pwqr_core::control::find_value(key)?;
    let lacking = || {
        Failure::new(
            Exit::Usage,
            format!("{:?} ({}) has no {name}", pool.name, printable(&pool.mode)),
        )
    };
    let value = pool.value(name).ok_or_else(lacking)?;
    if !format.json {
        return Ok(writeln!(out, "{value}")?);
    }
    let value = value.parse::<u64>().map_or_else(|_| json!(value), |number| json!(number));
    let source = pool.tunables.get(name).map(|setting| &setting.source);
    Ok(writeln!(out, "{}", Json(json!({ "key": name, "value": value, "source": source })))?)
}

/// The number in force, whether it is named or automatic.
fn get_limit(pool: &PoolStatus, kind: &str, format: Format, out: &mut dyn Write) -> Outcome {
    let unknown = || {
        let message = format!(
            "{:?} has no kind of job called {kind:?}; `pwqrctl jobs` lists them",
            pool.name
        );
        Failure::new(Exit::Usage, message)
    };
    let as_shown = || pool.jobs.iter().find(|job| printable(&job.name) == kind);
    let job =
        pool.jobs.iter().find(|job| job.name == kind).or_else(as_shown).ok_or_else(unknown)?;
    if !format.json {
        return Ok(writeln!(out, "{}", job.limit.map_or("none".into(), |it| it.to_string()))?);
    }
    let source = pool.tunables.get(&job.limit_key()).map_or("default", |setting| &setting.source);
    Ok(writeln!(
        out,
        "{}",
        Json(json!({ "key": job.limit_key(), "value": job.limit, "source": source }))
    )?)
}

pub fn set(
    target: &Target,
    key: &str,
    value: &str,
    format: Format,
    out: &mut dyn Write,
) -> Outcome {
    edit(target, key, format, out, |process, pool| process.set(pool, key, value))
}

pub fn reset(target: &Target, key: &str, format: Format, out: &mut dyn Write) -> Outcome {
    edit(target, key, format, out, |process, pool| process.reset(pool, key))
}

fn edit(
    target: &Target,
    key: &str,
    format: Format,
    out: &mut dyn Write,
    apply: impl FnOnce(&Process, PoolId) -> Result<Change, ControlError>,
) -> Outcome {
    let (process, pool) = target.open()?;
    if let Ok(gauge) = pwqr_core::control::find_value(key)
        && Tunable::find(key).is_err()
    {
        return Err(Failure::new(
            Exit::Usage,
            format!("{gauge} is a gauge and cannot be set; `pwqrctl tunables` lists what can"),
        ));
    }
    let change = apply(&process, pool.id)?;
    match format.json {
        true => writeln!(out, "{}", Json(json!(change)))?,
        false => writeln!(
            out,
            "{}",
            printable(&format!("{}: {} -> {}", change.key, change.old, change.new))
        )?,
    }
    // Whoever names no pool may not know that there are several.
    let others = other_pools(&process, &pool).join(", ");
    if !others.is_empty() && !target.names_pool() {
        crate::complain(printable(&format!(
            "that is pool {}; other pools (--pool NAME): {others}",
            pool.name
        )));
    }
    Ok(())
}

pub fn other_pools(process: &Process, pool: &PoolStatus) -> Vec<String> {
    let others = process.last_pools().into_iter().flatten().filter(|other| other.id != pool.id);
    others.map(|other| other.name).collect()
}

pub fn write_values(pool: &PoolStatus, out: &mut dyn Write) -> io::Result<()> {
    let rows = pool.tunables.iter().map(|(name, setting)| {
        vec![
            name.clone(),
            setting.value.clone(),
            setting.source.clone(),
            setting.cap.clone().unwrap_or("-".into()),
        ]
    });
    table::write(out, &["tunable", "value", "from", "cap"], rows)
}

/// Who has a tunable and when it can be set, in words.
pub fn scope(row: &Tunable) -> String {
    let owners = match (row.applies, row.applies_to_gates()) {
        (Applies::Pool, false) => "pools",
        (Applies::Pool, true) => "pools and gates",
        (Applies::Regulator, _) => "regulators",
        (_, false) => "pools and regulators",
        (_, true) => "pools, gates and regulators",
    };
    format!("{owners}, {}", if row.live { "live" } else { "only at the start" })
}

pub fn tunables(selection: Selection, format: Format, out: &mut dyn Write) -> Outcome {
    if let Some(pid) = selection.pid {
        let (_, pool) = Target { pid, pool: selection.pool, pool_id: None }.open()?;
        return Ok(if format.json {
            writeln!(out, "{:#}", Json(json!(pool.tunables)))
        } else {
            write_values(&pool, out)
        }?);
    }
    if format.json {
        let describe = |row: &Tunable| json!({ "name": row.name, "default": row.default_value(), "allowed": row.allowed(), "live": row.live, "variable": row.variable(), "meaning": row.meaning });
        return Ok(writeln!(
            out,
            "{:#}",
            TUNABLES.iter().map(describe).collect::<serde_json::Value>()
        )?);
    }
    for row in TUNABLES {
        writeln!(out, "{} = {}  ({})", row.name, row.default_value(), scope(row))?;
        let mut line = String::from("   ");
        for word in format!("{} Takes {}.", row.meaning, row.allowed()).split(' ') {
            if line.len() + word.len() >= 79 {
                writeln!(out, "{}", std::mem::replace(&mut line, "   ".into()))?;
            }
            line = line + " " + word;
        }
        writeln!(out, "{line}")?;
    }
    Ok(writeln!(
        out,
        "limit.KIND = auto  (pools, live)\n    How many jobs of one kind may be in flight. Takes a whole number, or auto."
    )?)
}
