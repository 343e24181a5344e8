//! The lower part of `top`: the selected pool's threads, jobs or reasons, or the rest of its process.

use crate::jobs::{JOB_COLUMNS, job_cells};
use crate::others::{Group, OTHER_COLUMNS};
use crate::scheduler::Worker;
use crate::threads::{THREAD_COLUMNS, thread_cells};
use pwqr_core::control::{Crowd, JobStatus, printable};
use ratatui::Frame;
use ratatui::layout::Constraint::{self, Fill, Length};
use ratatui::layout::Rect;
use ratatui::style::Stylize;
use ratatui::widgets::{Block, Paragraph, Row, Table, Wrap};
use std::cell::Cell;
use std::cmp::Ordering;

/// A column's title, and how two rows compare in it, the first to be shown least.
type Order<T> = (&'static str, fn(&T, &T) -> Ordering);

const THREAD_ORDERS: [Order<Worker>; 5] = [
    ("age", |a, b| b.status.job_ms.cmp(&a.status.job_ms)),
    ("%cpu", |a, b| {
        b.share.unwrap_or_default().running.total_cmp(&a.share.unwrap_or_default().running)
    }),
    ("%runq", |a, b| {
        b.share.unwrap_or_default().waiting.total_cmp(&a.share.unwrap_or_default().waiting)
    }),
    ("job", |a, b| {
        (a.status.job.is_none(), &a.status.job).cmp(&(b.status.job.is_none(), &b.status.job))
    }),
    ("wait", |a, b| b.status.wait().cmp(&a.status.wait())),
];
const JOB_ORDERS: [Order<JobStatus>; 7] = [
    ("oldest", |a, b| b.oldest_ms.cmp(&a.oldest_ms)),
    ("cpu time", |a, b| b.cpu_ms.cmp(&a.cpu_ms)),
    ("blocked", |a, b| b.blocked_ms.cmp(&a.blocked_ms)),
    ("count", |a, b| b.count.cmp(&a.count)),
    ("queued", |a, b| b.queued.cmp(&a.queued)),
    ("expired", |a, b| b.expired.cmp(&a.expired)),
    ("name", |a, b| a.name.cmp(&b.name)),
];
/// A thread's name and last CPU are left out, for lack of room.
const THREAD_WIDTHS: [Constraint; 9] =
    [Length(7), Length(0), Length(7), Length(0), Length(6), Length(4), Length(5), Fill(1), Fill(1)];
const JOB_WIDTHS: [Constraint; 11] = [
    Length(10),
    Length(7),
    Length(5),
    Length(7),
    Length(7),
    Length(9),
    Length(8),
    Length(6),
    Length(8),
    Length(7),
    Fill(1),
];
const OTHER_WIDTHS: [Constraint; 5] = [Length(16), Length(5), Length(7), Length(4), Fill(1)];
/// On a narrower screen, the counts of jobs and their time blocked give way to their name.
const WIDE: u16 = 120;

#[derive(Clone, Copy, Default, Eq, PartialEq)]
pub enum View {
    #[default]
    History,
    Threads,
    Jobs,
    Others,
    Why,
}

#[derive(Default)]
pub struct Detail {
    pub view: View,
    order: usize,
    /// Drawing pulls it back to the last page that there is.
    page: Cell<usize>,
}

impl Detail {
    pub fn next_view(&mut self) {
        let view = match self.view {
            View::History => View::Threads,
            View::Threads => View::Jobs,
            View::Jobs => View::Others,
            View::Others => View::Why,
            View::Why => View::History,
        };
        *self = Self { view, ..Self::default() };
    }

    pub fn toggle_why(&mut self) {
        let view = if self.view == View::Why { View::History } else { View::Why };
        *self = Self { view, ..Self::default() };
    }

    pub fn next_order(&mut self) {
        self.order += 1;
    }

    pub fn scroll(&mut self, pages: isize) {
        self.page.set(self.page.get().saturating_add_signed(pages));
    }

    fn sorted<'a, T>(&self, rows: &'a [T], orders: &[Order<T>]) -> (&'static str, Vec<&'a T>) {
        let ((name, compare), mut rows) = (orders[self.order % orders.len()], Vec::from_iter(rows));
        rows.sort_by(|a, b| compare(a, b));
        (name, rows)
    }

    pub fn draw_threads(&self, frame: &mut Frame, area: Rect, workers: &[Worker]) {
        let (order, sorted) = self.sorted(workers, &THREAD_ORDERS);
        let crowds = Crowd::summary(workers.iter().map(|it| &it.status));
        let crowds = crowds.iter().filter(|crowd| crowd.count > 1);
        let crowds = crowds.map(|crowd| format!(" {} ", printable(&crowd.to_string())));
        let block = Block::bordered()
            .title(format!(" Threads by {order} "))
            .title_bottom(Vec::from_iter(crowds).join("─"));
        let rows = Vec::from_iter(sorted.into_iter().map(thread_cells));
        frame.render_widget(
            self.table(area, THREAD_COLUMNS, THREAD_WIDTHS, &rows).block(block),
            area,
        );
    }

    pub fn draw_jobs(&self, frame: &mut Frame, area: Rect, jobs: &[JobStatus]) {
        let (order, sorted) = self.sorted(jobs, &JOB_ORDERS);
        let block = Block::bordered().title(format!(" Jobs by {order} "));
        let rows = Vec::from_iter(sorted.into_iter().map(job_cells));
        let mut widths = JOB_WIDTHS;
        if area.width < WIDE {
            [widths[0], widths[6], widths[9]] = [Length(0); 3];
        }
        frame.render_widget(self.table(area, JOB_COLUMNS, widths, &rows).block(block), area);
    }

    pub fn draw_others(&self, frame: &mut Frame, area: Rect, groups: &[Group]) {
        let block = Block::bordered().title(" The rest of the process ");
        let rows = Vec::from_iter(groups.iter().map(Group::cells));
        frame
            .render_widget(self.table(area, OTHER_COLUMNS, OTHER_WIDTHS, &rows).block(block), area);
    }

    pub fn draw_why(&self, frame: &mut Frame, area: Rect, why: &str) {
        let [width, height] =
            [area.width, area.height].map(|it| usize::from(it.saturating_sub(2)).max(1));
        let lines: usize = why.lines().map(|line| line.len().div_ceil(width)).sum();
        self.page.set(self.page.get().min(lines / height));
        let text = Paragraph::new(why).wrap(Wrap { trim: false });
        let text = text.scroll(((self.page.get() * height) as u16, 0));
        frame.render_widget(text.block(Block::bordered().title(" Why ")), area);
    }

    fn table<const N: usize>(
        &self,
        area: Rect,
        titles: [&str; N],
        widths: [Constraint; N],
        rows: &[[String; N]],
    ) -> Table<'static> {
        // Inside the border and below the titles.
        let height = usize::from(area.height.saturating_sub(3)).max(1);
        self.page.set(self.page.get().min(rows.len().saturating_sub(1) / height));
        let shown = || (0..N).filter(|&column| widths[column] != Length(0));
        let row = |cells: &[String; N]| Row::new(shown().map(|column| printable(&cells[column])));
        let rows = rows.iter().skip(self.page.get() * height).take(height).map(row);
        let heading = row(&titles.map(str::to_uppercase)).bold();
        Table::new(rows, shown().map(|column| widths[column])).header(heading)
    }
}
