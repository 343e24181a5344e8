//! What `top` remembers, and what its keys do.

use crate::census::{Census, Found};
use crate::failure::{Exit, Failure};
use pwqr_core::control::{Pid, PoolId, Process};
use std::collections::VecDeque;
use std::num::ParseIntError;
use std::time::Instant;

/// Readings kept for each pool: thirty seconds' worth.
pub const HISTORY: usize = 120;

#[derive(Clone, Copy)]
pub struct Reading {
    at: Instant,
    completed: u64,
    pub target: u64,
    pub running: u64,
    pub blocked: u64,
    pub queued: u64,
}

pub struct Row {
    pub found: Found,
    /// Newest first.
    pub history: VecDeque<Reading>,
}

impl Row {
    fn key(&self) -> (Pid, PoolId) {
        (self.found.pid, self.found.pool.id)
    }

    /// Jobs a second over about the last second.
    pub fn rate(&self) -> f64 {
        let (now, then) = (self.history[0], self.history[4.min(self.history.len() - 1)]);
        now.completed.saturating_sub(then.completed) as f64
            / (now.at - then.at).as_secs_f64().max(0.1)
    }
}

#[derive(Default)]
pub struct Model {
    pub rows: Vec<Row>,
    pub selected: usize,
    /// The outcome of the last key.
    pub message: String,
    /// Why some process is missing.
    pub trouble: Option<String>,
}

impl Model {
    pub fn update(&mut self, census: Result<Census, Failure>) {
        let selected = self.rows.get(self.selected).map(Row::key);
        let mut old = std::mem::take(&mut self.rows);
        let census = match census {
            Ok(census) => census,
            Err(failure) => return self.trouble = Some(failure.message),
        };
        self.trouble = census.failures.first().map(|(_, error)| error.to_string());
        for found in census.pools {
            let [completed, target, running, blocked, queued] =
                ["completed", "concurrency", "running", "blocked", "queued"]
                    .map(|name| found.pool.gauge(name));
            let mut row = Row { found, history: VecDeque::new() };
            if let Some(earlier) = old.iter_mut().find(|earlier| earlier.key() == row.key()) {
                row.history = std::mem::take(&mut earlier.history);
            }
            row.history.push_front(Reading {
                at: Instant::now(),
                completed,
                target,
                running,
                blocked,
                queued,
            });
            row.history.truncate(HISTORY);
            self.rows.push(row);
        }
        self.selected = self.rows.iter().position(|row| Some(row.key()) == selected).unwrap_or(0);
    }

    pub fn select(&mut self, step: isize) {
        self.selected =
            self.selected.saturating_add_signed(step).min(self.rows.len().saturating_sub(1));
    }

    /// Sets a tunable of the selected pool from its value at this moment.
    pub fn retune<T: ToString>(
        &mut self,
        key: &str,
        next: impl FnOnce(&str) -> Result<T, ParseIntError>,
    ) {
        let Some((pid, id)) = self.rows.get(self.selected).map(Row::key) else { return };
        let edit = || -> Result<String, Failure> {
            let process = Process::open(pid)?;
            let value = process.pool_by_id(id)?.value(key).and_then(|now| next(&now).ok());
            let value = value
                .ok_or_else(|| Failure::new(Exit::Usage, format!("this pool has no {key}")))?;
            let change = process.set(id, key, &value.to_string())?;
            Ok(format!("{key}: {} -> {}", change.old, change.new))
        };
        self.message = edit().unwrap_or_else(|failure| failure.message);
    }
}
