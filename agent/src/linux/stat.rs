//! The parser for `/proc/<pid>/task/<tid>/stat`.

use crate::sys::sched::Cpu;

/// A thread's state in the scheduler.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum RunState {
    /// On a CPU or waiting for one.
    Runnable,
    /// Asleep in the kernel.
    Blocked,
    /// Stopped by a signal or a debugger.
    Stopped,
    /// Exited.
    Dead,
}

/// The fields of a `stat` line that pwqr uses.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Stat<'a> {
    /// The thread's name: any bytes but NUL.
    pub name: &'a [u8],
    /// Its state.
    pub state: RunState,
    /// The pid of its process's parent.
    pub parent: u32,
    /// Whether it was forked or cloned, and has not called exec since.
    pub is_forked: bool,
    /// When it started, in clock ticks since boot.
    pub started: u64,
    /// The CPU that it last ran on.
    pub cpu: Cpu,
}

impl<'a> Stat<'a> {
    /// Parses a line, or returns `None` if it is malformed or cut short.
    pub fn parse(line: &'a [u8]) -> Option<Self> {
        // The name is not escaped, but nothing after it holds a parenthesis.
        let open = line.iter().position(|&byte| byte == b'(')?;
        let close = line.iter().rposition(|&byte| byte == b')')?;
        let name = line.get(open + 1..close)?;
        // Numbered as in proc_pid_stat(5): state is field 3, ppid 4, flags 9, starttime 22, processor 39.
        let mut fields = line.get(close + 2..)?.split(|&byte| byte == b' ');
        let state = match fields.next()? {
            b"R" => RunState::Runnable,
            b"T" | b"t" => RunState::Stopped,
            b"Z" | b"X" | b"x" => RunState::Dead,
            [letter] if letter.is_ascii_alphabetic() => RunState::Blocked,
            _ => return None,
        };
        let parent = number(fields.next()?)?;
        let is_forked = number::<u32>(fields.nth(9 - 5)?)? & libc::PF_FORKNOEXEC as u32 != 0;
        let started = number(fields.nth(22 - 10)?)?;
        let cpu = Cpu(number(fields.nth(39 - 23)?)?);
        // Without a next field, the last number may have lost digits.
        fields.next().map(|_| Self { name, state, parent, is_forked, started, cpu })
    }
}

fn number<T: std::str::FromStr>(field: &[u8]) -> Option<T> {
    std::str::from_utf8(field).ok()?.parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    /// A line in which each numeric field holds its own number.
    fn line(name: &[u8], state: char) -> Vec<u8> {
        let rest: String = (4..=52).map(|field| format!(" {field}")).collect();
        [b"77 (", name, format!(") {state}{rest}\n").as_bytes()].concat()
    }

    #[test]
    fn names_cannot_forge_fields() {
        for name in [&b"a b"[..], b") R 1 2 (", b"((", b"a\nb", b"\xff\xfe)", b""] {
            let expected = Stat {
                name,
                state: RunState::Blocked,
                parent: 4,
                is_forked: false,
                started: 22,
                cpu: Cpu(39),
            };
            assert_eq!(Stat::parse(&line(name, 'D')), Some(expected));
        }
    }

    #[test]
    fn letters_map_to_states() {
        use RunState::*;
        for (letter, state) in [('R', Runnable), ('S', Blocked), ('t', Stopped), ('Z', Dead)] {
            assert_eq!(Stat::parse(&line(b"w", letter)).unwrap().state, state);
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn a_cut_line_is_refused_or_right(name in prop::collection::vec(1u8.., 0..16), cut in 0..200usize) {
            let line = line(&name, 'R');
            let whole = Stat::parse(&line).unwrap();
            prop_assert_eq!((whole.name, whole.cpu), (&name[..], Cpu(39)));
            prop_assert!(Stat::parse(&line[..cut.min(line.len())]).is_none_or(|stat| stat == whole));
        }
    }
}
