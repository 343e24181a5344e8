//! Reading a config file, and each of its values.

use super::knob::is_limit;
use super::value::{Domain, tidy};
use super::{Knob, Value, excerpt};
use crate::{BuildError, SettingError};
use std::collections::HashSet;
use std::io::{self, Read};
use std::path::Path;
use toml::Spanned;
use toml::de::{DeString, DeTable, DeValue};

/// Room for any dump: the shared page holds under 4 MiB of settings, and an escape makes a byte into six.
const MAX_FILE_BYTES: u64 = 32 << 20;
/// The key of [`Section::is_exact`].
const EXACT: &str = "exact";
/// No tunable has this name, but stored files may, and they must open.
const RETIRED: &str = "sentinels";

/// One valid `key = value`.
pub(super) struct Entry {
    pub knob: Knob,
    pub value: Value,
    pub line: usize,
}

pub(super) struct Section {
    pub pool: String,
    pub line: usize,
    /// It is not for later pools that are built with the name too, and so are shown with a number.
    pub is_exact: bool,
    pub entries: Vec<Entry>,
}

#[derive(Default)]
pub(super) struct ConfigFile {
    /// What stands above the first section.
    pub general: Vec<Entry>,
    pub sections: Vec<Section>,
    /// In the order of their lines.
    pub mistakes: Vec<Mistake>,
}

pub(super) struct Mistake {
    pub line: usize,
    /// What else helps to find it: its section, or the line's text.
    place: Option<String>,
    cause: Cause,
}

pub(super) enum Cause {
    Setting(SettingError),
    Form(String),
}

impl Mistake {
    pub fn new(line: usize, cause: Cause) -> Self {
        Self { line, place: None, cause }
    }

    pub fn in_pool(self, pool: &str) -> Self {
        Self { place: Some(format!("pool {:?}", excerpt(pool))), ..self }
    }

    pub fn to_error(&self, file: &str) -> BuildError {
        let place = self.place.as_ref().map(|place| format!(", {place}")).unwrap_or_default();
        let origin = format!("{file}, line {}{place}", self.line);
        match &self.cause {
            Cause::Setting(error) => BuildError::Setting { origin, error: error.clone() },
            Cause::Form(problem) => BuildError::Config(format!("{origin}: {problem}")),
        }
    }
}

pub(super) fn read(path: &Path) -> io::Result<Vec<u8>> {
    // A pipe could be read for only one pool.
    let file = pwqr_agent::sys::open_unless_pipe(path)?;
    let file = file.ok_or_else(|| io::Error::other("it is a pipe, not a file"))?;
    let mut bytes = Vec::new();
    if file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)? as u64 > MAX_FILE_BYTES {
        return Err(io::Error::other(format!("it is larger than {MAX_FILE_BYTES} bytes")));
    }
    Ok(bytes)
}

/// UTF-16 with a byte-order mark, or UTF-8 in which any other byte is Latin-1.
fn decode(bytes: &[u8]) -> String {
    let wide = |rest: &[u8], unit: fn([u8; 2]) -> u16| {
        let units = rest.chunks(2).map(|pair| pair.try_into().map_or(0xfffd, unit));
        String::from_utf16_lossy(&Vec::from_iter(units))
    };
    match bytes {
        [0xff, 0xfe, rest @ ..] => wide(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => wide(rest, u16::from_be_bytes),
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => rest
            .utf8_chunks()
            .flat_map(|run| run.valid().chars().chain(run.invalid().iter().map(|&it| it.into())))
            .collect(),
    }
}

/// A value as it would be typed anywhere else.
fn text_of(value: &DeValue<'_>) -> String {
    let text = match value {
        DeValue::String(text) => Some(text.to_string()),
        DeValue::Integer(number) => {
            i128::from_str_radix(number.as_str(), number.radix()).ok().map(|it| it.to_string())
        }
        DeValue::Float(number) => number.as_str().parse().ok().map(|it: f64| it.to_string()),
        DeValue::Boolean(on) => Some(on.to_string()),
        _ => None,
    };
    text.unwrap_or_else(|| format!("<{}>", value.type_str()))
}

type Pair<'a> = (&'a Spanned<DeString<'a>>, &'a Spanned<DeValue<'a>>);

struct Parser {
    /// Where each line ends.
    newlines: Vec<usize>,
    file: ConfigFile,
}

impl ConfigFile {
    /// Checks the whole file, so that a mistake shows at the first start and not when its pool is built.
    pub fn parse(bytes: &[u8]) -> Self {
        let text = decode(bytes);
        let newlines = text.match_indices('\n').map(|(at, _)| at).collect();
        let mut parser = Parser { newlines, file: Self::default() };
        match DeTable::parse(&text) {
            Ok(table) => parser.document(table.get_ref()),
            Err(error) => {
                let line = parser.line(error.span().map_or(0, |span| span.start));
                let quoted = excerpt(text.lines().nth(line - 1).unwrap_or_default().trim());
                let hint = "words, times and percentages need quotes, as in \"30s\"";
                let cause = Cause::Form(format!("{} ({hint})", error.message()));
                parser.file.mistakes.push(Mistake {
                    line,
                    place: Some(format!("{quoted:?}")),
                    cause,
                });
            }
        }
        parser.file.mistakes.sort_by_key(|mistake| mistake.line);
        parser.file
    }
}

impl Parser {
    fn line(&self, offset: usize) -> usize {
        1 + self.newlines.partition_point(|&newline| newline < offset)
    }

    fn document(&mut self, table: &DeTable<'_>) {
        let (headed, general): (Vec<_>, _) =
            table.iter().partition(|(key, it)| it.get_ref().is_table() && !is_limit(key.get_ref()));
        self.file.general = self.entries(None, general);
        for (heading, pools) in headed {
            let is_pools = matches!(&*tidy(heading.get_ref()), "pools" | "pool");
            for (name, section) in pools.get_ref().as_table().into_iter().flatten() {
                let (pool, line) = (name.get_ref().to_string(), self.line(name.span().start));
                let Some(section) = section.get_ref().as_table().filter(|_| is_pools) else {
                    let (key, heading) = (excerpt(&pool), excerpt(heading.get_ref()));
                    let cause = Cause::Form(format!(
                        "{key:?} is in [{}]; a pool's section is [pools.NAME]",
                        heading.escape_debug()
                    ));
                    self.file.mistakes.push(Mistake::new(line, cause));
                    continue;
                };
                self.section(pool, line, section);
            }
        }
    }

    fn section(&mut self, pool: String, line: usize, table: &DeTable<'_>) {
        let (exact, settings): (Vec<_>, _) =
            table.iter().partition(|(key, _)| tidy(key.get_ref()) == EXACT);
        let mut is_exact = false;
        for (key, value) in exact {
            let (line, text) = (self.line(key.span().start), text_of(value.get_ref()));
            if let Some(value) = Domain::Switch.parse(&text) {
                is_exact = value == Value::Switch(true);
            } else {
                let (value, allowed) = (excerpt(&text), Domain::Switch.allowed());
                let cause = Cause::Setting(SettingError::Invalid { key: EXACT, value, allowed });
                self.file.mistakes.push(Mistake::new(line, cause).in_pool(&pool));
            }
        }
        let entries = self.entries(Some(&pool), settings);
        self.file.sections.push(Section { pool, line, is_exact, entries });
    }

    fn entries(&mut self, pool: Option<&str>, pairs: Vec<Pair<'_>>) -> Vec<Entry> {
        // To TOML, `limit.db = 10` is a table called `limit`.
        let mut found = Vec::new();
        for (key, value) in pairs {
            match value.get_ref().as_table().filter(|_| is_limit(key.get_ref())) {
                Some(limits) => found.extend(limits.iter().map(|(kind, value)| {
                    (kind.span().start, Ok(Knob::Limit(kind.get_ref().to_string())), value)
                })),
                None if tidy(key.get_ref()) == RETIRED => {}
                None => found.push((key.span().start, Knob::find(key.get_ref()), value)),
            }
        }
        found.sort_by_key(|(offset, ..)| *offset);
        let (mut entries, mut seen) = (Vec::new(), HashSet::new());
        for (offset, knob, value) in found {
            let line = self.line(offset);
            let parse = |knob: Knob| Ok((knob.parse(&text_of(value.get_ref()))?, knob));
            let cause = match knob.and_then(parse) {
                Err(SettingError::Invalid { .. }) if value.get_ref().is_table() => Cause::Form(
                    "a value is expected here; a name with a dot needs quotes, as in limit.\"a.b\""
                        .into(),
                ),
                Err(error) => Cause::Setting(error),
                Ok((_, knob)) if !seen.insert(knob.to_string()) => Cause::Form(format!(
                    "{} is set twice",
                    excerpt(&knob.to_string()).escape_debug()
                )),
                Ok((value, knob)) => {
                    entries.push(Entry { knob, value, line });
                    continue;
                }
            };
            self.file
                .mistakes
                .push(pool.into_iter().fold(Mistake::new(line, cause), Mistake::in_pool));
        }
        entries
    }
}
