//! Results as Markdown tables and as a chart.

use pwqr_tests::load::quantile;
use std::fmt::Write;

/// One scenario's figures from every round.
pub struct Results {
    pub scenario: &'static str,
    /// The share of CPU time that the hypervisor gave to other guests meanwhile.
    pub stolen: f64,
    /// A pool, a metric and its value.
    pub rows: Vec<(&'static str, String, f64)>,
}

fn short(value: f64) -> String {
    let decimals = [100.0, 10.0].iter().take_while(|&&limit| value < limit).count();
    format!("{value:.*}", if value.fract() == 0.0 { 0 } else { decimals })
}

fn distinct<T: PartialEq>(items: impl Iterator<Item = T>) -> Vec<T> {
    items.fold(Vec::new(), |mut seen, item| {
        if !seen.contains(&item) {
            seen.push(item);
        }
        seen
    })
}

impl Results {
    fn pools(&self) -> Vec<&'static str> {
        distinct(self.rows.iter().map(|row| row.0))
    }

    fn quantile(&self, pool: &str, metric: &str, q: f64) -> f64 {
        let mut values: Vec<_> = self
            .rows
            .iter()
            .filter(|row| row.0 == pool && row.1 == metric)
            .map(|row| row.2)
            .collect();
        quantile(&mut values, q)
    }

    /// Medians, with the lowest and highest round.
    pub fn table(&self) -> String {
        let (pools, metrics) = (self.pools(), distinct(self.rows.iter().map(|row| &*row.1)));
        let mut text = format!(
            "| {} (steal {:.0}%) | {} |\n|---|{}\n",
            self.scenario,
            100.0 * self.stolen,
            metrics.join(" | "),
            "---|".repeat(metrics.len())
        );
        for pool in &pools {
            let cell = |metric: &&str| match [0.5, 0.0, 1.0].map(|q| self.quantile(pool, metric, q))
            {
                [median, ..] if median.is_nan() => String::new(),
                [median, low, high] if short(low) == short(high) => short(median),
                values => {
                    format!("{} ({}–{})", short(values[0]), short(values[1]), short(values[2]))
                }
            };
            let _ = writeln!(
                text,
                "| {pool} | {} |",
                metrics.iter().map(cell).collect::<Vec<_>>().join(" | ")
            );
        }
        let speed = |pool: &str| match metrics.first() {
            Some(&"jobs/s") => self.quantile(pool, "jobs/s", 0.5),
            _ => 1.0 / self.quantile(pool, "ns/job", 0.5),
        };
        let peers = pools.iter().skip(1).filter(|pool| !speed(pool).is_nan());
        if let Some(best) = peers.max_by(|a, b| speed(a).total_cmp(&speed(b))) {
            let _ = writeln!(
                text,
                "\npwqr runs at {:.2}x the speed of the best other, {best}.",
                speed(pools[0]) / speed(best)
            );
        }
        text
    }
}

/// One row of bar panels for each of throughput, stretch and dispatch.
pub fn chart(results: &[Results]) -> String {
    const BAR: f64 = 105.0;
    let loads = ["io", "fine", "stall", "cpu"];
    let rows = [
        ("jobs/s", "Throughput, jobs a second (longer is better)", loads),
        ("p99 stretch", "p99 stretch, wall time over CPU time (shorter is better)", loads),
        (
            "ns/job",
            "Dispatch, nanoseconds a job (shorter is better)",
            ["empty", "round-trip", "nested", "submitters"],
        ),
    ];
    let mut svg = String::from(
        "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 780 530' font-family='sans-serif' font-size='11'>\n\
         <rect width='780' height='530' fill='white'/>\n",
    );
    for (row, (metric, title, scenarios)) in rows.into_iter().enumerate() {
        let top = 22 + 172 * row;
        let _ = writeln!(
            svg,
            "<text x='10' y='{top}' font-size='13' font-weight='bold'>{title}</text>"
        );
        for (column, name) in scenarios.into_iter().enumerate() {
            let Some(results) = results.iter().find(|results| results.scenario == name) else {
                continue;
            };
            let bars: Vec<_> = results
                .pools()
                .into_iter()
                .map(|pool| (pool, results.quantile(pool, metric, 0.5)))
                .collect();
            let (left, longest) =
                (105 + 168 * column, bars.iter().map(|bar| bar.1).fold(0.0, f64::max));
            let _ = writeln!(
                svg,
                "<text x='{left}' y='{}' font-style='italic'>{name}</text>",
                top + 18
            );
            for (line, (pool, value)) in bars.into_iter().enumerate() {
                let (y, width) = (top + 25 + 17 * line, BAR * value / longest);
                let fill = if pool == "pwqr" { "#d9480f" } else { "#adb5bd" };
                if column == 0 {
                    let _ = writeln!(
                        svg,
                        "<text x='98' y='{}' text-anchor='end'>{pool}</text>",
                        y + 10
                    );
                }
                let _ = writeln!(
                    svg,
                    "<rect x='{left}' y='{y}' width='{width:.1}' height='13' fill='{fill}'/>"
                );
                let _ = writeln!(
                    svg,
                    "<text x='{:.1}' y='{}'>{}</text>",
                    left as f64 + width + 4.0,
                    y + 10,
                    short(value)
                );
            }
        }
    }
    svg + "</svg>\n"
}
