//! Settings from outside the program: the file named by `PWQR_CONFIG`, then `PWQR_*` variables.

use super::file::{self, ConfigFile, Entry, Section};
use super::notices::{self, Notice};
use super::table::{TYPO_EDITS, nearest};
use super::value::{tidy, unquote};
use super::{Key, Knob, Mode, Source, TUNABLES, Tunable, Value, excerpt};
use crate::BuildError;
use std::path::{Path, PathBuf};
use std::sync::{Arc, RwLock};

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

impl Knob {
    /// Whether a setting that names no pool reaches one in this mode. The size of a fixed pool can carry
    /// meaning, such as order, so it does not change that.
    pub fn is_general_in(&self, mode: Mode) -> bool {
        self.lacking_in(mode).is_none()
            && !(mode == Mode::Fixed && *self == Key::Concurrency.into())
    }
}

/// The assignments for a pool that goes by `names`, weakest first. Operators know it by the last name.
pub(crate) fn read_outside(names: &[&str]) -> Result<Vec<Assignment>, BuildError> {
    let (mut assignments, mut ignored, mut config) = Default::default();
    if pwqr_agent::sys::is_secure_exec() {
        return Ok(assignments);
    }
    if let Some(path) = config_path() {
        let origin = format!("{CONFIG_VARIABLE} file {path:?}");
        config = read_or_recall(&path, &origin, &mut ignored)?;
        assignments = select(&config, &origin, names)?;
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

struct Reading {
    path: PathBuf,
    bytes: Vec<u8>,
    config: Arc<ConfigFile>,
}

/// An application that has read its file once goes on without it, and parses it only when it has changed.
fn read_or_recall(
    path: &Path,
    origin: &str,
    ignored: &mut Vec<Notice>,
) -> Result<Arc<ConfigFile>, BuildError> {
    // Forked children share it, and may find it locked for good, so nobody waits for it.
    static LAST: RwLock<Option<Arc<Reading>>> = RwLock::new(None);
    let last = LAST.try_read().ok().and_then(|last| last.clone());
    match (file::read(path), last.filter(|last| last.path == path)) {
        (Ok(bytes), Some(last)) if last.bytes == bytes => Ok(last.config.clone()),
        (Ok(bytes), _) => {
            let config = Arc::new(ConfigFile::parse(&bytes));
            let new = Arc::new(Reading { path: path.into(), bytes, config: config.clone() });
            let _ = LAST.try_write().map(|mut last| last.replace(new));
            Ok(config)
        }
        (Err(error), Some(last)) if error.raw_os_error().is_some() => {
            let text =
                format!("{origin}: {error}; new pools get what it held when it was last read");
            ignored.push(Notice { text, suspect: true });
            Ok(last.config.clone())
        }
        (Err(error), _) => Err(BuildError::Config(format!("{origin}: {error}"))),
    }
}

/// What the file has for a pool that goes by `names`, or its first mistake.
pub(super) fn select(
    config: &ConfigFile,
    origin: &str,
    names: &[&str],
) -> Result<Vec<Assignment>, BuildError> {
    if let Some(mistake) = config.mistakes.first() {
        return Err(mistake.to_error(origin));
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
    let applies = |section: &&Section| !section.is_exact || names.last() == Some(&&*section.pool);
    let named = sections
        .filter(applies)
        .flat_map(|section| &section.entries)
        .map(|entry| assignment(entry, true));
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
