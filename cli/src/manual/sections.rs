//! The parts of the manual that are generated, as roff.

use crate::args::Cli;
use crate::failure::EXITS;
use clap::{Arg, CommandFactory};
use pwqr_core::control::{GAUGES, GaugeKind, TUNABLES};

/// Text as roff, in lines short enough to read in a diff.
fn prose(text: &str) -> String {
    let mut lines = vec![String::new()];
    for word in text.replace('\\', "\\e").replace('-', "\\-").split(' ') {
        let line = lines.last_mut().expect("it starts with one");
        match line.len() {
            0 => line.push_str(word),
            len if len + word.len() < 76 && !line.ends_with('.') => line.extend([" ", word]),
            _ => lines.push(word.into()),
        }
    }
    lines
        .iter()
        .map(|line| format!("{}{line}\n", if line.starts_with(['.', '\'']) { "\\&" } else { "" }))
        .collect()
}

fn item(term: &str, text: &str) -> String {
    format!(".TP\n{}\n{}", term.replace('-', "\\-"), prose(text))
}

fn spelling(arg: &Arg) -> String {
    let value = arg
        .get_value_names()
        .filter(|_| arg.get_action().takes_values())
        .map(|names| format!("\\fI{}\\fR", names[0]));
    let flags = [
        arg.get_short().map(|short| format!("-{short}")),
        arg.get_long().map(|long| format!("--{long}")),
    ];
    let flags = Some(flags.into_iter().flatten().collect::<Vec<_>>().join("|"))
        .filter(|flags| !flags.is_empty());
    flags
        .map(|flags| format!("\\fB{flags}\\fR"))
        .into_iter()
        .chain(value)
        .collect::<Vec<_>>()
        .join(" ")
}

pub fn commands() -> String {
    let mut roff = String::new();
    let mut cli = Cli::command();
    cli.build();
    for command in cli.get_subcommands().filter(|command| command.get_name() != "help") {
        let mut args: Vec<_> =
            command.get_arguments().filter(|arg| arg.get_id() != "help").collect();
        args.sort_by_key(|arg| !arg.is_positional());
        let usage = args.iter().map(|arg| {
            if arg.is_required_set() {
                format!(" {}", spelling(arg))
            } else {
                format!(" [{}]", spelling(arg))
            }
        });
        let term = format!("\\fB{}\\fR{}", command.get_name(), usage.collect::<String>());
        roff += &item(&term, &format!("{}.", command.get_about().unwrap_or_default()));
        roff += ".RS\n";
        for arg in args {
            let choices: Vec<_> =
                arg.get_possible_values().iter().map(|value| value.get_name().to_owned()).collect();
            let note = match arg.get_default_values() {
                _ if !arg.get_action().takes_values() => String::new(),
                [default] => format!(" (default {})", default.display()),
                _ if !choices.is_empty() => format!(": {}", choices.join(", ")),
                _ => String::new(),
            };
            roff +=
                &item(&spelling(arg), &format!("{}{note}.", arg.get_help().unwrap_or_default()));
        }
        roff += ".RE\n";
    }
    roff
}

pub fn exits() -> String {
    EXITS.iter().map(|(exit, meaning)| item(&format!(".B {}", *exit as u8), meaning)).collect()
}

pub fn kinds() -> String {
    crate::doctor::KINDS
        .iter()
        .map(|(name, meaning)| item(&format!(".B {name}"), meaning))
        .collect()
}

pub fn tunables() -> String {
    let describe = |row: &pwqr_core::control::Tunable| {
        let term = format!(
            "\\fB{}\\fR (default {}; \\fB{}\\fR)",
            row.name,
            row.default_value(),
            row.variable()
        );
        item(
            &term,
            &format!("{} Takes {}. For {}.", row.meaning, row.allowed(), crate::tune::scope(row)),
        )
    };
    TUNABLES.iter().map(describe).collect()
}

pub fn gauges() -> String {
    let note = |kind| if kind == GaugeKind::Counter { " (counter)" } else { "" };
    GAUGES
        .iter()
        .map(|gauge| item(&format!("\\fB{}\\fR{}", gauge.name, note(gauge.kind)), gauge.meaning))
        .collect()
}
