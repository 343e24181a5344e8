//! Drawing `top`. It fits 80 by 24.

use super::detail::View;
use super::model::{HISTORY, Model, Reading, Row};
use crate::show::SUMMARY;
use pwqr_core::control::{JobStatus, printable};
use ratatui::Frame;
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::style::{Color, Style, Stylize};
use ratatui::symbols::Marker;
use ratatui::text::{Line, Span};
use ratatui::widgets::{
    self, Axis, Block, Chart, Dataset, GraphType, RenderDirection, Sparkline, Table, TableState,
};
use std::cmp::Reverse;

const KEYS: &str =
    "↑↓ pool  t view  w why  o sort  +/-/a concurrency  [] threads  s suspend  q quit";

/// A line of the chart. Each has its own marker, so that they differ without colour too.
type Series = (&'static str, Color, Marker, fn(&Reading) -> u64);

const SERIES: [Series; 3] = [
    ("• blocked", Color::Yellow, Marker::Dot, |reading| reading.blocked),
    ("▄ target", Color::Blue, Marker::HalfBlock, |reading| reading.target),
    ("⡠ running", Color::Green, Marker::Braille, |reading| reading.running),
];

fn paint(color: Color) -> Style {
    let wanted = std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
    if wanted { Style::new().fg(color) } else { Style::new() }
}

pub fn draw(frame: &mut Frame, model: &Model) {
    let listed = (model.rows.len().max(1) as u16 + 1).min(frame.area().height / 3);
    let heights = [
        Constraint::Length(listed),
        Constraint::Fill(3),
        Constraint::Fill(1),
        Constraint::Length(1),
        Constraint::Length(1),
    ];
    let [pools, states, queue, message, keys] = Layout::vertical(heights).areas(frame.area());
    draw_pools(frame, pools, model);
    let (selected, detail) =
        (model.position().map(|index| &model.rows[index]), states.union(queue));
    let threads = model.threads.as_ref().filter(|it| Some(it.pool) == selected.map(Row::key));
    match (selected, model.detail.view) {
        (Some(row), View::History) => {
            draw_states(frame, states, row);
            draw_queue(frame, queue, row);
        }
        (Some(_), View::Others) => {
            model.detail.draw_others(frame, detail, threads.map_or(&[], |it| &it.others))
        }
        (Some(_), View::Threads) => {
            model.detail.draw_threads(frame, detail, threads.map_or(&[], |it| &it.workers));
        }
        (Some(_), View::Why) => {
            model.detail.draw_why(frame, detail, threads.map_or("", |it| &it.why))
        }
        (Some(row), View::Jobs) => model.detail.draw_jobs(frame, detail, &row.found.pool.jobs),
        (None, _) if model.rows.is_empty() => {
            frame.render_widget("No pool to show. `pwqrctl demo --serve` starts one.", detail)
        }
        (None, _) => frame.render_widget("The selected pool has gone. ↑↓ selects another.", detail),
    }
    let degraded = selected
        .and_then(|row| row.found.pool.degraded.first())
        .map(|reason| format!("degraded: {reason}"));
    let notes = [
        Some(model.message.clone()).filter(|message| !message.is_empty()),
        losses(model),
        degraded,
        model.trouble.clone(),
    ];
    frame.render_widget(
        printable(&notes.into_iter().flatten().collect::<Vec<_>>().join(" | ")),
        message,
    );
    frame.render_widget(Line::from(KEYS).reversed(), keys);
}

/// The kinds whose jobs are being dropped, in any pool and in any view. The worst comes first.
fn losses(model: &Model) -> Option<String> {
    let pools = model.rows.iter().filter(|row| !row.is_stale).map(|row| &row.found.pool);
    let jobs = pools.flat_map(|pool| pool.jobs.iter().map(move |job| (pool, job)));
    let rate = |job: &JobStatus| job.expiry_rate.ceil() as u64;
    let mut losing = Vec::from_iter(jobs.filter(|(_, job)| job.is_expiring()));
    losing.sort_by_key(|(_, job)| Reverse(rate(job)));
    let each =
        losing.iter().map(|(pool, job)| format!("{} of {} in {}", rate(job), job.name, pool.name));
    (!losing.is_empty())
        .then(|| format!("jobs expire each second: {}", Vec::from_iter(each).join(", ")))
}

fn draw_pools(frame: &mut Frame, area: Rect, model: &Model) {
    let right = |text: String| Line::from(text).right_aligned();
    let rows = model.rows.iter().map(|row| {
        let pool = &row.found.pool;
        let names =
            [row.found.pid.to_string(), printable(&row.found.command), printable(&pool.name)]
                .map(Line::from);
        let counts = SUMMARY.map(|gauge| pool.gauge(gauge).to_string());
        let rate = if row.is_stale {
            "silent".into()
        } else if pool.value("suspended").as_deref() == Some("on") {
            "paused".into()
        } else {
            format!("{:.0}", row.rate())
        };
        widgets::Row::new(names.into_iter().chain(counts.into_iter().chain([rate]).map(right)))
    });
    let numbers = ["TARGET", "RUN", "BLOCK", "WAIT", "PARK", "QUEUED", "JOBS/S"]
        .map(|title| right(title.into()));
    let heading =
        widgets::Row::new(["PID", "COMMAND", "POOL"].map(Line::from).into_iter().chain(numbers))
            .bold();
    let widths = [Constraint::Length(7), Constraint::Fill(1), Constraint::Fill(1)]
        .into_iter()
        .chain([6, 4, 5, 4, 4, 7, 8].map(Constraint::Length));
    let table =
        Table::new(rows, widths).header(heading).row_highlight_style(Style::new().reversed());
    frame.render_stateful_widget(
        table,
        area,
        &mut TableState::new().with_selected(model.position()),
    );
}

fn draw_states(frame: &mut Frame, area: Rect, row: &Row) {
    let points = SERIES.map(|(.., read)| {
        (0..)
            .zip(&row.history)
            .map(|(age, reading)| (-f64::from(age), read(reading) as f64))
            .collect::<Vec<_>>()
    });
    let top = (points.iter().flatten().map(|point| point.1).fold(2.0, f64::max) / 2.0).floor()
        * 2.0
        + 2.0;
    let datasets = SERIES.iter().zip(&points).map(|(&(_, color, marker, _), points)| {
        let shape = if marker == Marker::Dot { GraphType::Scatter } else { GraphType::Line };
        Dataset::default().data(points).marker(marker).graph_type(shape).style(paint(color))
    });
    let legend = SERIES
        .iter()
        .rev()
        .map(|&(name, color, ..)| Span::styled(format!(" {name} "), paint(color)));
    let block = Block::bordered()
        .title(" Threads, last 30 s ")
        .title(Line::from_iter(legend).right_aligned());
    let chart = Chart::new(datasets.collect())
        .block(block)
        .x_axis(Axis::default().bounds([1.0 - HISTORY as f64, 0.0]))
        .y_axis(
            Axis::default()
                .bounds([0.0, top])
                .labels([0.0, top / 2.0, top].map(|count| count.to_string())),
        );
    frame.render_widget(chart, area);
}

fn draw_queue(frame: &mut Frame, area: Rect, row: &Row) {
    let pool = &row.found.pool;
    let wait = pool
        .queue_wait
        .quantile(0.99)
        .map_or(String::new(), |time| format!(", p99 wait <= {time:.0?}"));
    let title =
        format!(" Queue: {} now, peak {}{wait} ", pool.gauge("queued"), pool.gauge("peak-queued"));
    // Capped, since the widget multiplies them.
    let depths = row.history.iter().map(|reading| reading.queued.min(u32::MAX.into()));
    let sparkline = Sparkline::default()
        .data(depths)
        .direction(RenderDirection::RightToLeft)
        .style(paint(Color::Cyan));
    frame.render_widget(sparkline.block(Block::bordered().title(title)), area);
}
