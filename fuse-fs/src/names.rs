//! A pool's or a kind's name as a file name.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

/// The bytes that [`abridge`] keeps.
const KEPT: usize = 200;

/// Percent-encodes whatever could leave the directory, hide in it or disturb a terminal. Distinct names stay
/// distinct.
pub(crate) fn escape(name: &str) -> String {
    let mut escaped = String::new();
    for c in name.chars() {
        let text = c.to_string();
        if matches!(c, '/' | '%')
            || (c == '.' && escaped.is_empty())
            || pwqr_core::control::printable(&text) != text
        {
            escaped.extend(text.bytes().map(|byte| format!("%{byte:02X}")));
        } else {
            escaped.push(c);
        }
    }
    escaped
}

pub(crate) fn is_file_name(escaped: &str) -> bool {
    (1..=nix::libc::NAME_MAX as usize).contains(&escaped.len())
}

/// Like [`escape`], but a name that is empty or too long becomes its start, `%~` and a hash.
pub(crate) fn abridge(name: &str) -> String {
    let escaped = escape(name);
    if is_file_name(&escaped) {
        return escaped;
    }
    let hash = BuildHasherDefault::<DefaultHasher>::default().hash_one(name);
    let start = escaped.char_indices().take_while(|&(index, _)| index < KEPT).map(|(_, c)| c);
    format!("{}%~{hash:016x}", String::from_iter(start))
}

#[test]
fn names_stay_one_component() {
    for (name, file) in [
        ("img é", "img é"),
        ("../a", "%2E.%2Fa"),
        ("..", "%2E."),
        ("%2F", "%252F"),
        ("a\n\x1b", "a%0A%1B"),
    ] {
        assert_eq!(escape(name), file);
    }
}
