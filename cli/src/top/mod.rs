//! `top`: the terminal and the event loop.

mod model;
mod view;

use crate::args::Selection;
use crate::census::Census;
use crate::failure::{Exit, Failure, Outcome};
use model::Model;
use ratatui::DefaultTerminal;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyEventKind, KeyModifiers};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use std::io::{self, IsTerminal};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::time::Duration;

const REFRESH: Duration = Duration::from_millis(250);
const KEY_WAIT: Duration = Duration::from_millis(50);

pub fn run(selection: Selection) -> Outcome {
    let mut model = Model::default();
    model.update(Ok(Census::take(&selection)?));
    if !io::stdout().is_terminal() {
        return Err(Failure::new(
            Exit::Usage,
            "top needs a terminal; `pwqrctl watch` prints lines",
        ));
    }
    let ended = Arc::new(AtomicBool::new(false));
    [SIGINT, SIGTERM, SIGHUP]
        .into_iter()
        .try_for_each(|signal| signal_hook::flag::register(signal, ended.clone()).map(drop))?;
    // On its own thread, so that a process that does not answer cannot freeze the keys.
    let (sender, censuses) = mpsc::sync_channel(1);
    std::thread::Builder::new().spawn(move || {
        while sender.send(Census::take(&selection)).is_ok() {
            std::thread::sleep(REFRESH);
        }
    })?;
    let result = interact(&mut ratatui::try_init()?, &mut model, &censuses, &ended);
    ratatui::try_restore()?;
    Ok(result?)
}

fn interact(
    terminal: &mut DefaultTerminal,
    model: &mut Model,
    censuses: &mpsc::Receiver<Result<Census, Failure>>,
    ended: &AtomicBool,
) -> io::Result<()> {
    let mut changed = true;
    while !ended.load(Ordering::Relaxed) {
        if changed {
            terminal.draw(|frame| view::draw(frame, model))?;
        }
        changed = censuses.try_recv().map(|census| model.update(census)).is_ok();
        if event::poll(KEY_WAIT)? {
            changed = true;
            let Event::Key(key) = event::read()? else { continue };
            match key.code {
                _ if key.kind == KeyEventKind::Release => {}
                KeyCode::Char('q') | KeyCode::Esc => break,
                KeyCode::Char('c') if key.modifiers == KeyModifiers::CONTROL => break,
                KeyCode::Up | KeyCode::Char('k') => model.select(-1),
                KeyCode::Down | KeyCode::Char('j') => model.select(1),
                KeyCode::Char('+' | '=') => {
                    model.retune("concurrency", |now| now.parse().map(|n: u64| n.saturating_add(1)))
                }
                KeyCode::Char('-') => {
                    model.retune("concurrency", |now| now.parse().map(|n: u64| n.max(2) - 1))
                }
                KeyCode::Char('a') => model.retune("concurrency", |_| Ok("auto")),
                KeyCode::Char(']') => {
                    model.retune("max-threads", |now| now.parse().map(|n: u64| n.saturating_mul(2)))
                }
                KeyCode::Char('[') => {
                    model.retune("max-threads", |now| now.parse().map(|n: u64| n.div_ceil(2)))
                }
                KeyCode::Char('s') => {
                    model.retune("suspended", |now| Ok(if now == "on" { "off" } else { "on" }))
                }
                _ => {}
            }
        }
    }
    Ok(())
}
