//! `metrics`: the Prometheus text format.

use crate::args::{Format, Selection};
use crate::census::{Census, Found};
use crate::failure::Outcome;
use pwqr_core::Histogram;
use pwqr_core::control::{GAUGES, GaugeKind, PoolStatus, TUNABLES, printable};
use std::io::{self, Write};

fn labels(found: &Found) -> String {
    let escape = |c: char| match c {
        '\n' => "\\n".into(),
        c => printable(&c.to_string()).replace('\\', "\\\\").replace('"', "\\\""),
    };
    format!(
        "pid=\"{}\",pool=\"{}\"",
        found.pid,
        found.pool.name.chars().map(escape).collect::<String>()
    )
}

struct Exposition<'a> {
    pools: &'a [Found],
    out: &'a mut dyn Write,
}

impl Exposition<'_> {
    /// Writes the heading, and returns the family's full name.
    fn begin(&mut self, name: &str, kind: &str, help: &str) -> io::Result<String> {
        let name = format!("pwqr_{}", name.replace('-', "_"));
        writeln!(self.out, "# HELP {name} {help}\n# TYPE {name} {kind}").map(|()| name)
    }

    fn family(
        &mut self,
        name: &str,
        kind: &str,
        help: &str,
        read: impl Fn(&PoolStatus) -> Option<f64>,
    ) -> io::Result<()> {
        let samples: Vec<_> = self
            .pools
            .iter()
            .filter_map(|found| Some((labels(found), read(&found.pool)?)))
            .collect();
        if samples.is_empty() {
            return Ok(());
        }
        let name = self.begin(name, kind, help)?;
        samples
            .iter()
            .try_for_each(|(labels, value)| writeln!(self.out, "{name}{{{labels}}} {value}"))
    }

    fn histogram(
        &mut self,
        name: &str,
        help: &str,
        read: impl Fn(&PoolStatus) -> &Histogram,
    ) -> io::Result<()> {
        let name = self.begin(name, "histogram", help)?;
        for found in self.pools {
            let (times, labels, mut below) = (read(&found.pool), labels(found), 0u64);
            let mut buckets = times.buckets().peekable();
            while let Some((bound, count)) = buckets.next() {
                below = below.saturating_add(count);
                let bound =
                    buckets.peek().map_or("+Inf".into(), |_| bound.as_secs_f64().to_string());
                writeln!(self.out, "{name}_bucket{{{labels},le=\"{bound}\"}} {below}")?;
            }
            writeln!(
                self.out,
                "{name}_sum{{{labels}}} {}\n{name}_count{{{labels}}} {below}",
                times.sum().as_secs_f64()
            )?;
        }
        Ok(())
    }
}

pub fn run(selection: &Selection, format: Format, out: &mut dyn Write) -> Outcome {
    let census = Census::take(selection)?;
    if format.json {
        return Ok(writeln!(out, "{:#}", census.to_json())?);
    }
    census.failures.iter().for_each(|(_, error)| crate::complain(error));
    let mut text = Exposition { pools: &census.pools, out };
    for gauge in GAUGES {
        let (suffix, kind) =
            if gauge.kind == GaugeKind::Counter { ("_total", "counter") } else { ("", "gauge") };
        text.family(&format!("{}{suffix}", gauge.name), kind, gauge.meaning, |pool| {
            Some(*pool.gauges.get(gauge.name)? as f64)
        })?;
    }
    // Each tunable that is a number, a switch or a time matches one of the two readings.
    for row in
        TUNABLES.iter().filter(|row| row.live && GAUGES.iter().all(|gauge| gauge.name != row.name))
    {
        let number = |value: String| {
            value
                .parse()
                .ok()
                .or(["off", "on"].iter().position(|word| *word == value).map(|on| on as f64))
        };
        text.family(row.name, "gauge", row.meaning, |pool| number(pool.value(row.name)?))?;
        let seconds = |value: String| {
            humantime::parse_duration(&value)
                .ok()
                .filter(|_| value.ends_with('s'))
                .map(|time| time.as_secs_f64())
        };
        text.family(&format!("{}_seconds", row.name), "gauge", row.meaning, |pool| {
            seconds(pool.value(row.name)?)
        })?;
    }
    text.family("degraded", "gauge", "1 if something that pwqr needs is unavailable.", |pool| {
        Some(f64::from(!pool.degraded.is_empty()))
    })?;
    text.histogram(
        "queue_wait_seconds",
        "How long a sample of jobs waited in the queue.",
        |pool| &pool.queue_wait,
    )?;
    Ok(text
        .histogram("run_time_seconds", "How long a sample of jobs ran.", |pool| &pool.run_time)?)
}
