//! The limits that the application or an operator has set, and which of them a kind gets.

use super::label::Label;
use crate::spelling::resembles;
use std::collections::BTreeMap;
use std::ops::Bound::{Included, Unbounded};

/// What comes before the star, if a limit's name is a pattern such as `host/*`.
pub(crate) fn prefix(name: &str) -> Option<&str> {
    name.strip_suffix('*')
}

/// A limit that no kind has matched, although one without a limit nearly has.
#[derive(Clone, Debug, Eq, PartialEq)]
pub(crate) struct Slip {
    limit: String,
    kind: String,
}

impl Slip {
    pub(super) fn between(limit: &str, kind: &str) -> Option<Self> {
        let is_near = match prefix(limit) {
            Some(prefix) => kind.get(..prefix.len()).is_some_and(|head| resembles(prefix, head)),
            None => resembles(limit, kind),
        };
        is_near.then(|| Self { limit: limit.into(), kind: kind.into() })
    }
}

impl std::fmt::Display for Slip {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { limit, kind } = self;
        write!(f, "the limit for {limit:?} has matched no job; was it meant for {kind:?}?")
    }
}

struct Named {
    name: String,
    jobs: usize,
    has_matched: bool,
}

#[derive(Default)]
pub(super) struct NamedLimits {
    /// By the name as a label, and by what comes before the star.
    exact: BTreeMap<String, Named>,
    patterns: BTreeMap<String, Named>,
}

impl NamedLimits {
    pub fn is_empty(&self) -> bool {
        self.exact.is_empty() && self.patterns.is_empty()
    }

    pub fn set(&mut self, name: &str, jobs: Option<usize>) {
        let (map, key) = match prefix(name) {
            Some(prefix) => (&mut self.patterns, prefix.to_owned()),
            None => (&mut self.exact, Label::new(name).text().to_owned()),
        };
        let new = |jobs| Named { name: name.into(), jobs, has_matched: false };
        match jobs {
            Some(jobs) => map.entry(key).or_insert(new(jobs)).jobs = jobs,
            None => _ = map.remove(&key),
        }
    }

    /// The limit of the kind with this name: its own, or else that of the longest pattern. Patterns are for
    /// labels, and not for the names of code.
    pub fn apply_to(&mut self, name: &str, is_label: bool) -> Option<usize> {
        let before = self.patterns.range_mut::<str, _>((Unbounded, Included(name))).rev();
        let patterns = before.filter(|(prefix, _)| is_label && name.starts_with(*prefix));
        let matches = self.exact.get_mut(name).into_iter().chain(patterns.map(|(_, it)| it));
        matches.fold(None, |first, named| {
            named.has_matched = true;
            first.or(Some(named.jobs))
        })
    }

    /// What holds for code whose name is not known yet: the lowest limit that could be its own.
    pub fn for_nameless(&self) -> Option<usize> {
        self.exact.values().filter(|it| !it.has_matched).map(|it| it.jobs).min()
    }

    /// The names of those that no kind has ever matched.
    pub fn unmatched(&self) -> impl Iterator<Item = &str> + Clone {
        let all = self.exact.values().chain(self.patterns.values());
        all.filter(|it| !it.has_matched).map(|it| it.name.as_str())
    }

    /// Those that name one kind each.
    pub fn exact(&self) -> impl Iterator<Item = (&str, usize)> {
        self.exact.values().map(|it| (it.name.as_str(), it.jobs))
    }
}
