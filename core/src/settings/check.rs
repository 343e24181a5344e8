//! Checking a config file with no application at hand, by working out its pools' settings as a build would.

use super::file::{self, Cause, ConfigFile, Entry, Mistake, Section};
use super::{Access, Key, Knob, Mode, Settings, Source, Value};
use crate::{BuildError, SettingError};
use std::path::Path;

/// The likeliest first.
const MODES: [Mode; 5] = [Mode::Regulated, Mode::Regulator, Mode::Dynamic, Mode::Fixed, Mode::Gate];

/// A valid section of a config file.
#[derive(Debug)]
pub struct CheckedSection {
    /// The name that it is for.
    pub pool: String,
    /// The modes that can be built with it, such as `regulated`. There is at least one.
    #[cfg_attr(not(feature = "internal"), allow(dead_code, reason = "only pwqrctl shows them"))]
    pub modes: Vec<&'static str>,
}

/// Checks a config file. Returns the pools that it has sections for, or every mistake in it.
pub fn check_file(path: &Path) -> Result<Vec<String>, Vec<BuildError>> {
    Ok(check_sections(path)?.into_iter().map(|section| section.pool).collect())
}

/// [`check_file`], with what each section can be used for.
pub fn check_sections(path: &Path) -> Result<Vec<CheckedSection>, Vec<BuildError>> {
    let name = format!("{path:?}");
    let bytes =
        file::read(path).map_err(|error| vec![BuildError::Config(format!("{name}: {error}"))])?;
    let ConfigFile { general, sections, mut mistakes } = ConfigFile::parse(&bytes);
    let at_top = [Mode::Regulated, Mode::Regulator].map(|mode| rehearse(mode, &general, &[]).err());
    let at_top = Vec::from_iter(at_top.into_iter().flatten());
    let mut checked = Vec::new();
    for section in sections {
        match modes(&general, &section) {
            Ok(modes) => checked.push(CheckedSection { pool: section.pool, modes }),
            Err(mistake) if at_top.iter().any(|it| it.line == mistake.line) => {}
            Err(mistake) => mistakes.push(mistake.in_pool(&section.pool)),
        }
    }
    mistakes.extend(at_top);
    mistakes.sort_by_key(|mistake| mistake.line);
    match mistakes.is_empty() {
        true => Ok(checked),
        false => Err(mistakes.iter().map(|mistake| mistake.to_error(&name)).collect()),
    }
}

/// Those that can be built with a section, or why the likeliest one that has all its keys cannot.
fn modes(general: &[Entry], section: &Section) -> Result<Vec<&'static str>, Mistake> {
    let own = &section.entries;
    let has_all = |mode: &Mode| own.iter().all(|entry| entry.knob.lacking_in(*mode).is_none());
    rehearse(MODES.into_iter().find(has_all).unwrap_or(MODES[0]), general, own)?;
    let builds = |mode: &Mode| rehearse(*mode, general, own).is_ok();
    Ok(MODES.into_iter().filter(builds).map(Mode::name).collect())
}

/// What would stop the build, if the application itself set nothing.
fn rehearse(mode: Mode, general: &[Entry], own: &[Entry]) -> Result<(), Mistake> {
    let mut settings = Settings::new(mode, Access::default());
    let entries = general.iter().filter(|entry| entry.knob.is_general_in(mode)).chain(own);
    for Entry { knob, value, line } in entries.clone() {
        let blame = |error| Mistake::new(*line, Cause::Setting(error));
        settings.assign(knob, *value, Source::File).map_err(blame)?;
    }
    let bounds = [Key::MinThreads, Key::MaxThreads].map(Knob::from);
    let last = entries.clone().map(|entry| &entry.knob).rfind(|knob| bounds.contains(knob));
    let verdict = settings.check(last).map_err(|(_, error)| error).and(check_signal(&settings));
    verdict.map_err(|error| {
        let is_blamed = |entry: &&Entry| {
            matches!(error, SettingError::Invalid { key, .. } | SettingError::Unavailable { key, .. }
                if key == entry.knob.title())
        };
        let line = entries.clone().rfind(is_blamed).map_or(1, |entry| entry.line);
        Mistake::new(line, Cause::Setting(error))
    })
}

/// A build finds this only when it claims the signal.
fn check_signal(settings: &Settings) -> Result<(), SettingError> {
    match [Key::SignalDelivery, Key::Signal].map(|key| settings.get(key).value) {
        [Value::Word(word @ "process"), Value::Auto] => {
            Err(Key::SignalDelivery.row().invalid(word, "agent, unless signal is a number".into()))
        }
        _ => Ok(()),
    }
}
