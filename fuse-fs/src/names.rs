//! A pool's name as a file name.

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
