//! Settings from outside that have had no effect: kept for operators, and logged once.

use super::excerpt;
use super::file::Section;
use crate::spelling::resembles;
use pwqr_agent::fork::PerProcess;
use pwqr_agent::lock;
use std::collections::{BTreeMap, HashSet};
use std::sync::Mutex;

/// The most that are shown with one pool.
pub(crate) const SHOWN: usize = 16;

#[derive(Clone)]
pub(crate) struct Notice {
    pub text: String,
    /// It looks like a mistake, and not like something meant for another pool or program.
    pub suspect: bool,
}

#[derive(Default)]
struct Notices {
    /// About the file and the variables, as of the latest build.
    general: Vec<Notice>,
    /// The line of each of the file's sections, and those that some pool has taken.
    sections: BTreeMap<String, usize>,
    taken: HashSet<String>,
    logged: HashSet<String>,
    unlogged: Vec<String>,
}

static NOTICES: PerProcess<Mutex<Notices>> = PerProcess::new();

impl Notices {
    fn unused_sections(&self, pool: &str) -> impl Iterator<Item = Notice> {
        let unused = self.sections.iter().filter(|(section, _)| !self.taken.contains(*section));
        unused.map(move |(section, line)| {
            // Whoever wrote a section for this pool could spell its name.
            let suspect = !self.sections.contains_key(pool) && resembles(section, pool);
            let name = excerpt(section);
            let text = format!(
                "no pool has used the section for {name:?}, on line {line} of the config file"
            );
            Notice {
                text: if suspect { format!("{text}; did you mean {pool:?}?") } else { text },
                suspect,
            }
        })
    }
}

/// Notes what was read for a pool that goes by `names`.
pub(super) fn record(names: &[&str], general: Vec<Notice>, sections: &[Section]) {
    let notices = &mut *lock(NOTICES.get());
    notices.sections = sections.iter().map(|it| (it.pool.clone(), it.line)).collect();
    let taken = names.iter().filter(|name| notices.sections.contains_key(**name));
    notices.taken.extend(taken.map(|name| name.to_string()));
    let suspects = Vec::from_iter(notices.unused_sections(names[0]).filter(|it| it.suspect));
    for Notice { text, .. } in general.iter().chain(&suspects) {
        notices.unlogged.extend(notices.logged.insert(text.clone()).then(|| text.clone()));
    }
    notices.general = general;
}

/// Logs what is new. No lock may be held, since the logger may use a pool.
pub(crate) fn log_notices() {
    let unlogged = std::mem::take(&mut lock(NOTICES.get()).unlogged);
    unlogged.iter().for_each(|text| log::warn!("{text}"));
}

/// What to show with this pool, mistakes first.
pub(crate) fn ignored(pool: &str) -> Vec<Notice> {
    let notices = lock(NOTICES.get());
    let mut all =
        Vec::from_iter(notices.general.iter().cloned().chain(notices.unused_sections(pool)));
    all.sort_by_key(|notice| !notice.suspect);
    all.truncate(SHOWN);
    all
}
