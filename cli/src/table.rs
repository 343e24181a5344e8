//! Aligned columns.

use pwqr_core::control::printable;
use std::io::{self, Write};

pub fn or_dash(cell: Option<impl ToString>) -> String {
    cell.map_or("-".into(), |cell| cell.to_string())
}

/// Every cell is made printable here, so other processes' text cannot reach the terminal raw.
pub fn write(
    out: &mut dyn Write,
    heading: &[&str],
    rows: impl IntoIterator<Item = Vec<String>>,
) -> io::Result<()> {
    let heading =
        (!heading.is_empty()).then(|| heading.iter().map(|title| title.to_uppercase()).collect());
    let clean = |row: Vec<String>| row.iter().map(|cell| printable(cell)).collect::<Vec<_>>();
    let rows: Vec<_> = heading.into_iter().chain(rows).map(clean).collect();
    let width = |cell: &String| ratatui::text::Span::raw(cell).width();
    let widest =
        |column| rows.iter().filter_map(|row| row.get(column)).map(width).max().unwrap_or(0);
    let widths: Vec<_> = (0..rows.first().map_or(0, Vec::len)).map(widest).collect();
    for row in &rows {
        let line: String = row
            .iter()
            .zip(&widths)
            .map(|(cell, full)| cell.clone() + &" ".repeat(full - width(cell) + 2))
            .collect();
        writeln!(out, "{}", line.trim_end())?;
    }
    Ok(())
}
