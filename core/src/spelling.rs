//! Telling which name somebody meant to type.

/// The most edits that are taken for a slip, in a name that is long enough.
const SLIP: usize = 2;
/// A part of a name says nothing if it is shorter than this.
const TELLING_PART: usize = 3;

/// How many characters must be added, dropped, changed or swapped with a neighbour to make `a` into `b`. This
/// is the optimal string alignment distance.
pub(crate) fn distance(a: &str, b: &str) -> usize {
    let (a, b) = (Vec::from_iter(a.chars()), Vec::from_iter(b.chars()));
    let (mut earlier, mut last) = (Vec::new(), Vec::from_iter(0..=b.len()));
    for i in 0..a.len() {
        let mut row = vec![i + 1];
        for j in 0..b.len() {
            let best = (last[j] + usize::from(a[i] != b[j])).min(last[j + 1] + 1).min(row[j] + 1);
            let is_swap = i > 0 && j > 0 && a[i] == b[j - 1] && a[i - 1] == b[j];
            row.push(if is_swap { best.min(earlier[j - 1] + 1) } else { best });
        }
        earlier = std::mem::replace(&mut last, row);
    }
    last[b.len()]
}

/// The edits between two names, whatever their letter case, if those are at most `most`.
fn edits(typed: &str, name: &str, most: usize) -> Option<usize> {
    let is_possible = typed.chars().count().abs_diff(name.chars().count()) <= most;
    let edits = is_possible.then(|| distance(&typed.to_lowercase(), &name.to_lowercase()));
    edits.filter(|&edits| edits <= most)
}

/// Whether `typed` looks like a slip in typing `name`, and not like a numbered sibling of it. It is for
/// warnings that nobody has asked for, so it is strict.
pub(crate) fn resembles(typed: &str, name: &str) -> bool {
    let (typed, name) = (typed.trim(), name.trim());
    let stem = |name: &str| name.trim_end_matches(|c: char| !c.is_alphabetic()).to_lowercase();
    edits(typed, name, SLIP.min((name.chars().count() + 1) / 4))
        .is_some_and(|edits| edits == 0 || stem(typed) != stem(name))
}

/// What to suggest in place of a name that is known to be wrong: one that is near it, or else the only one
/// that it is a part of.
pub(crate) fn nearest<'a>(typed: &str, names: &'a [String]) -> Option<&'a String> {
    let most = (typed.chars().count() / 2).min(SLIP);
    let near = names.iter().filter_map(|name| Some((edits(typed, name, most)?, name))).min();
    let mut whole = names.iter().filter(|name| typed.len() >= TELLING_PART && name.contains(typed));
    near.map(|(_, name)| name).or(whole.next().filter(|_| whole.next().is_none()))
}

#[test]
fn a_misspelt_name_is_suspect_and_another_is_not() {
    assert!(["imgg", "IMG", "igm", "im", "img "].iter().all(|typed| resembles(typed, "img")));
    assert!(!["img2", "img-2", "db", "log"].iter().any(|typed| resembles(typed, "img")));
    assert!(!resembles("io", "db") && resembles("DB", "db") && !resembles("loader", "reader"));
}

#[test]
fn only_a_near_name_is_suggested() {
    let names = ["svc", "io", "app::resize (a.rs:1)", "app::load (a.rs:2)"].map(String::from);
    let suggested = ["db", "oi", "SVC", "resize", "app"].map(|typed| nearest(typed, &names));
    assert_eq!(
        suggested,
        [None, Some(1), Some(0), Some(2), None].map(|at| at.map(|at| &names[at]))
    );
}
