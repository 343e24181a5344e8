//! Words that agree with a count.

use std::fmt::Display;

/// A count and a noun whose plural ends in "s".
pub fn counted(count: impl Display, noun: &str) -> String {
    format!("{count} {noun}{}", agreeing(&count, "", "s"))
}

/// The form that goes with `count` as it is written.
pub fn agreeing<'a>(count: impl Display, one: &'a str, other: &'a str) -> &'a str {
    if count.to_string() == "1" { one } else { other }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_exactly_one_is_singular() {
        let written = [0.0, 0.5, 1.0, 1.5, 11.0].map(|count| counted(count, "CPU"));
        assert_eq!(written, ["0 CPUs", "0.5 CPUs", "1 CPU", "1.5 CPUs", "11 CPUs"]);
    }
}
