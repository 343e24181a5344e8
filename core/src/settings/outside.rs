//! Settings from outside the program: the file named by `PWQR_CONFIG`, then `PWQR_*` variables.

use super::table::{TYPO_EDITS, nearest};
use super::{Key, Source, TUNABLES, Tunable, Value, excerpt, value::tidy};
use crate::{BuildError, SettingError};
use std::fs::File;
use std::io::Read;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

const CONFIG_VARIABLE: &str = "PWQR_CONFIG";
const MAX_FILE_BYTES: u64 = 1 << 20;

/// One valid `key = value` for the pool being built.
#[derive(Debug)]
pub(crate) struct Assignment {
    pub key: Key,
    pub value: Value,
    pub source: Source,
    /// Where it stands, for messages.
    pub origin: String,
    /// Whether it names this pool, or is meant for any that can use it.
    pub named: bool,
}

/// The assignments for a pool that goes by `names`, weakest first.
pub(crate) fn read_outside(names: &[&str]) -> Result<Vec<Assignment>, BuildError> {
    let mut assignments = Vec::new();
    if pwqr_agent::sys::is_secure_exec() {
        return Ok(assignments);
    }
    if let Some(path) = std::env::var_os(CONFIG_VARIABLE).filter(|path| !path.is_empty()) {
        let origin = format!("{CONFIG_VARIABLE} file {path:?}");
        let bytes = read_file(path.as_ref())
            .map_err(|error| BuildError::Config(format!("{origin}: {error}")))?;
        assignments = parse_file(&origin, &bytes, names)?;
    }
    for (name, text) in std::env::vars_os() {
        let (name, text) = (name.to_string_lossy(), text.to_string_lossy());
        let Some(key) = name.strip_prefix("PWQR_") else { continue };
        if name == CONFIG_VARIABLE || text.is_empty() {
            continue;
        }
        // Only a near miss is an error: any other variable may belong to something else.
        if let (nearest, edits) = nearest(key, TUNABLES.iter().map(|row| row.name))
            && edits > TYPO_EDITS
        {
            log::warn!(
                "ignoring the variable {name:?}, which is no tunable; the nearest is {nearest}"
            );
            continue;
        }
        assignments.push(assignment(
            key,
            &text,
            Source::Environment,
            format!("variable {name:?}"),
        )?);
    }
    Ok(assignments)
}

fn assignment(
    key: &str,
    text: &str,
    source: Source,
    origin: String,
) -> Result<Assignment, BuildError> {
    let parse =
        || Ok::<_, SettingError>((Tunable::find(key)?.key, Tunable::find(key)?.parse(text)?));
    match parse() {
        Ok((key, value)) => Ok(Assignment { key, value, source, origin, named: false }),
        Err(error) => Err(BuildError::Setting { origin, error }),
    }
}

fn read_file(path: &Path) -> std::io::Result<Vec<u8>> {
    // A FIFO would hang the open, and could be read for only one pool.
    let file = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path)?;
    if std::os::unix::fs::FileTypeExt::is_fifo(&file.metadata()?.file_type()) {
        return Err(std::io::Error::other("it is a pipe, not a file"));
    }
    let mut bytes = Vec::new();
    if file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)? as u64 > MAX_FILE_BYTES {
        return Err(std::io::Error::other(format!("it is larger than {MAX_FILE_BYTES} bytes")));
    }
    Ok(bytes)
}

/// UTF-8, or UTF-16 with a byte-order mark.
fn decode(bytes: &[u8]) -> Option<String> {
    let wide = |rest: &[u8], unit: fn([u8; 2]) -> u16| {
        let units: Option<Vec<_>> =
            rest.chunks(2).map(|pair| pair.try_into().ok().map(unit)).collect();
        String::from_utf16(&units?).ok()
    };
    match bytes {
        [0xff, 0xfe, rest @ ..] => wide(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => wide(rest, u16::from_be_bytes),
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => String::from_utf8(rest.into()).ok(),
    }
}

/// Checks the whole file, so that a mistake shows at the first start and not when its pool is built.
pub(super) fn parse_file(
    origin: &str,
    bytes: &[u8],
    names: &[&str],
) -> Result<Vec<Assignment>, BuildError> {
    let fail = |problem: String| BuildError::Config(format!("{origin}: {problem}"));
    let text = decode(bytes).ok_or_else(|| fail("it is not UTF-8 text".into()))?;
    let table: toml::Table = text.parse().map_err(|error: toml::de::Error| {
        let before = text.get(..error.span().map_or(0, |span| span.start)).unwrap_or_default();
        let index = before.matches('\n').count();
        let line = excerpt(text.lines().nth(index).unwrap_or_default().trim());
        let hint = "words, times and percentages need quotes, as in \"30s\"";
        fail(format!("line {}, {line:?}: {} ({hint})", index + 1, error.message()))
    })?;

    let (sections, general): (Vec<_>, Vec<_>) =
        table.iter().partition(|(_, value)| value.is_table());
    let mut assignments = parse_section(origin, general)?;
    let mut named = Vec::new();
    for (heading, pools) in sections {
        for (name, section) in pools.as_table().into_iter().flatten() {
            let section =
                section.as_table().filter(|_| matches!(&*tidy(heading), "pools" | "pool"));
            let section = section.ok_or_else(|| {
                fail(format!(
                    "{:?} is in [{}]; a pool's section is [pools.NAME]",
                    excerpt(name),
                    excerpt(heading).escape_debug()
                ))
            })?;
            let parsed = parse_section(&format!("{origin}, pool {:?}", excerpt(name)), section)?;
            named.extend(names.iter().position(|ours| ours == name).map(|rank| (rank, parsed)));
        }
    }
    named.sort_by_key(|(rank, _)| *rank);
    let named = named.into_iter().flat_map(|(_, parsed)| parsed);
    assignments.extend(named.map(|assignment| Assignment { named: true, ..assignment }));
    Ok(assignments)
}

fn parse_section<'a>(
    origin: &str,
    entries: impl IntoIterator<Item = (&'a String, &'a toml::Value)>,
) -> Result<Vec<Assignment>, BuildError> {
    let mut parsed: Vec<Assignment> = Vec::new();
    for (key, value) in entries {
        let text = match value {
            toml::Value::String(text) => text.clone(),
            toml::Value::Integer(number) => number.to_string(),
            toml::Value::Float(number) => number.to_string(),
            toml::Value::Boolean(on) => on.to_string(),
            other => format!("<{}>", other.type_str()),
        };
        let next = assignment(key, &text, Source::File, origin.into())?;
        if parsed.iter().any(|earlier| earlier.key == next.key) {
            return Err(BuildError::Config(format!(
                "{origin}: {} is set twice",
                next.key.row().name
            )));
        }
        parsed.push(next);
    }
    Ok(parsed)
}
