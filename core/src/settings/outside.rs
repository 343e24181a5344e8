//! Settings from outside the program: the file named by `PWQR_CONFIG`, then `PWQR_*` variables.

use super::file::{self, ConfigFile, Entry};
use super::notices::{self, Notice};
use super::table::{TYPO_EDITS, nearest};
use super::value::{tidy, unquote};
use super::{Knob, Source, TUNABLES, Tunable, Value, excerpt};
use crate::BuildError;
use std::path::{Path, PathBuf};
use std::sync::RwLock;

const PREFIX: &str = "PWQR_";
const CONFIG_VARIABLE: &str = "PWQR_CONFIG";
/// A shorter name is a few edits from too many words for a near miss to be surely a typo.
const DISTINCTIVE_LEN: usize = 9;

/// One valid `key = value` for the pool being built.
#[derive(Debug)]
pub(crate) struct Assignment {
    pub knob: Knob,
    pub value: Value,
    pub source: Source,
    /// Where it stands, for messages.
    pub origin: String,
    /// Whether it names this pool, or is meant for any that can use it.
    pub named: bool,
}

/// The assignments for a pool that goes by `names`, weakest first.
pub(crate) fn read_outside(names: &[&str]) -> Result<Vec<Assignment>, BuildError> {
    let (mut assignments, mut ignored, mut config) = Default::default();
    if pwqr_agent::sys::is_secure_exec() {
        return Ok(assignments);
    }
    if let Some(path) = config_path() {
        let origin = format!("{CONFIG_VARIABLE} file {path:?}");
        config = ConfigFile::parse(&read_or_recall(&path, &origin, &mut ignored)?);
        assignments = select(&mut config, &origin, names)?;
    }
    for (name, text) in std::env::vars_os() {
        let (name, text) = (name.to_string_lossy(), text.to_string_lossy());
        let is_ours = name.get(..PREFIX.len()).is_some_and(|it| it.eq_ignore_ascii_case(PREFIX));
        if is_ours && name != CONFIG_VARIABLE && !tidy(&text).is_empty() {
            assignments.extend(variable(&name, &text, &mut ignored)?);
        }
    }
    notices::record(names, ignored, &config.sections);
    Ok(assignments)
}

/// An environment file may leave quotes or a carriage return around the path.
fn config_path() -> Option<PathBuf> {
    let given = PathBuf::from(std::env::var_os(CONFIG_VARIABLE)?);
    let tidied = given.to_str().filter(|_| !given.exists()).map(|text| unquote(text).into());
    Some(tidied.unwrap_or(given)).filter(|path| !path.as_os_str().is_empty())
}

/// An application that has read its file once goes on without it.
fn read_or_recall(
    path: &Path,
    origin: &str,
    ignored: &mut Vec<Notice>,
) -> Result<Vec<u8>, BuildError> {
    // Forked children share it, and may find it locked for good, so nobody waits for it.
    static LAST_READ: RwLock<Option<(PathBuf, Vec<u8>)>> = RwLock::new(None);
    let last = LAST_READ.try_read().ok().and_then(|last| last.clone());
    match (file::read(path), last.filter(|last| last.0 == path).map(|last| last.1)) {
        (Ok(bytes), last) if last.as_ref() == Some(&bytes) => Ok(bytes),
        (Ok(bytes), _) => {
            let new = Some((path.into(), bytes.clone()));
            let _ = LAST_READ.try_write().map(|mut last| *last = new);
            Ok(bytes)
        }
        (Err(error), Some(bytes)) if error.raw_os_error().is_some() => {
            let text =
                format!("{origin}: {error}; new pools get what it held when it was last read");
            ignored.push(Notice { text, suspect: true });
            Ok(bytes)
        }
        (Err(error), _) => Err(BuildError::Config(format!("{origin}: {error}"))),
    }
}

/// What the file has for a pool that goes by `names`, or its first mistake.
pub(super) fn select(
    config: &mut ConfigFile,
    origin: &str,
    names: &[&str],
) -> Result<Vec<Assignment>, BuildError> {
    if let Some(mistake) = config.mistakes.drain(..).next() {
        return Err(mistake.into_error(origin));
    }
    let assignment = |Entry { knob, value, line }: &Entry, named| Assignment {
        knob: knob.clone(),
        value: *value,
        source: Source::File,
        origin: format!("{origin}, line {line}"),
        named,
    };
    let sections =
        names.iter().flat_map(|&name| config.sections.iter().filter(move |it| it.pool == name));
    let named = sections.flat_map(|section| &section.entries).map(|entry| assignment(entry, true));
    Ok(config.general.iter().map(|entry| assignment(entry, false)).chain(named).collect())
}

/// Only a sure typo is an error: any other variable may belong to something else.
fn variable(
    name: &str,
    text: &str,
    ignored: &mut Vec<Notice>,
) -> Result<Option<Assignment>, BuildError> {
    let (prefix, key) = name.split_at(PREFIX.len());
    let (meant, edits) = nearest(key, TUNABLES.iter().map(|row| row.name));
    let meant = Tunable::find(meant).expect("the name is from the table");
    let is_near = edits == 0 || (edits <= TYPO_EDITS && meant.parse(text).is_ok());
    if prefix == PREFIX && is_near && (edits == 0 || meant.name.len() >= DISTINCTIVE_LEN) {
        let origin = format!("variable {name:?}");
        return match Tunable::find(key).and_then(|row| row.parse(text)) {
            Ok(value) => {
                let source = Source::Environment;
                Ok(Some(Assignment { knob: meant.key.into(), value, source, origin, named: false }))
            }
            Err(error) => Err(BuildError::Setting { origin, error }),
        };
    }
    let meant = match name.eq_ignore_ascii_case(CONFIG_VARIABLE) {
        true => Some(CONFIG_VARIABLE.into()),
        false => is_near.then(|| meant.variable()),
    };
    let why = meant.as_ref().map_or("it is no tunable".into(), |it| format!("did you mean {it}?"));
    let text = format!("the variable {:?} is ignored: {why}", excerpt(name));
    ignored.push(Notice { text, suspect: meant.is_some() });
    Ok(None)
}
