//! Text for a terminal.

use std::collections::HashSet;

/// Controls, line separators and the marks that set the direction of text.
pub(super) fn is_unprintable(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Text with everything escaped that could move a cursor, start a line or reorder what is shown.
pub fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for c in text.chars() {
        match is_unprintable(c) {
            true => shown.extend(c.escape_default()),
            false => shown.push(c),
        }
    }
    shown
}

/// What to do about it, if one of the `shown` kinds has a name that `all` have again with a number.
pub fn labelling_hint<'a>(
    all: impl IntoIterator<Item = &'a str>,
    shown: impl IntoIterator<Item = &'a str>,
) -> Option<String> {
    let site = |name: &'a str| {
        let (site, number) = name.rsplit_once(" #")?;
        (site.ends_with(')') && number.parse::<u32>().is_ok()).then_some(site)
    };
    let shared = HashSet::<_>::from_iter(all.into_iter().filter_map(site));
    let mut sites = shown.into_iter().map(|name| site(name).unwrap_or(name));
    Some(format!(
        "\"{}\" stands for several closures that one line submits. To tell them apart, label them \
         with Dispatch::label, or put #[track_caller] on the function with that line",
        sites.find(|site| shared.contains(site))?
    ))
}

/// A time, as precisely as anybody cares.
pub fn span(millis: u64) -> String {
    let seconds = millis / 1000;
    match seconds {
        0 => format!("{millis}ms"),
        1..60 => format!("{seconds}.{}s", millis % 1000 / 100),
        60..3600 => format!("{}m{:02}s", seconds / 60, seconds % 60),
        _ => format!("{}h{:02}m", seconds / 3600, seconds % 3600 / 60),
    }
}
