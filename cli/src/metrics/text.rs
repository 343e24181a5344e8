//! The Prometheus text format.

use crate::census::{Census, Found};
use pwqr_core::Histogram;
use pwqr_core::control::{GAUGES, GaugeKind, JobStatus, PoolStatus, TUNABLES, printable};
use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::io::{self, Write};

/// Each series costs a Prometheus server memory, and a pool may have thousands of labels.
const MOST_KINDS: usize = 256;

/// A label's value. What a terminal should not see is spelt `\u{..}`, and so is a backslash that
/// could be taken for the start of that, so that different texts stay different.
fn escape(text: &str) -> String {
    let escape = |(at, c): (usize, char)| match c {
        '\n' => "\\n".into(),
        '"' => "\\\"".into(),
        '\\' if !text[at + 1..].starts_with("u{") => "\\\\".into(),
        c if c == '\\' || printable(&c.to_string()) != c.to_string() => {
            format!("\\{}", c.escape_unicode())
        }
        c => c.to_string(),
    };
    text.char_indices().map(escape).collect()
}

fn labels(found: &Found) -> String {
    format!("pid=\"{}\",pool=\"{}\"", found.pid, escape(&found.pool.name))
}

/// The kinds that have series: those that have had the most jobs, so that the set seldom changes.
fn busiest(pool: &PoolStatus) -> impl Iterator<Item = &JobStatus> {
    let mut kinds = Vec::from_iter(&pool.jobs);
    kinds.sort_by_key(|kind| Reverse(kind.count + kind.expired + kind.queued));
    kinds.into_iter().take(MOST_KINDS)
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

    fn processes(&mut self, census: &Census) -> io::Result<()> {
        let answered =
            census.pools.iter().map(|found| (found.pid, (true, Some(found.command.clone()))));
        let silent =
            census.failures.iter().map(|&(pid, _)| (pid, (false, crate::census::command(pid))));
        let processes = BTreeMap::from_iter(answered.chain(silent));
        let name = self.begin(
            "up",
            "gauge",
            "1 if the process answered, and 0 if it is stopped, frozen or unreadable.",
        )?;
        for (pid, (up, _)) in &processes {
            writeln!(self.out, "{name}{{pid=\"{pid}\"}} {}", u8::from(*up))?;
        }
        let name = self.begin(
            "process_info",
            "gauge",
            "Always 1, with the process's command as a label.",
        )?;
        for (pid, command) in
            processes.iter().filter_map(|(pid, (_, it))| Some((pid, it.as_ref()?)))
        {
            writeln!(self.out, "{name}{{pid=\"{pid}\",command=\"{}\"}} 1", escape(command))?;
        }
        Ok(())
    }

    fn family(
        &mut self,
        name: &str,
        kind: &str,
        help: &str,
        read: impl Fn(&PoolStatus) -> Option<f64>,
    ) -> io::Result<()> {
        let samples =
            self.pools.iter().filter_map(|found| Some((labels(found), read(&found.pool)?)));
        self.samples(name, kind, help, samples.collect())
    }

    /// A family with a series for each kind of job.
    fn by_kind(
        &mut self,
        name: &str,
        kind: &str,
        help: &str,
        read: fn(&JobStatus) -> Option<f64>,
    ) -> io::Result<()> {
        let jobs =
            self.pools.iter().flat_map(|found| busiest(&found.pool).map(move |job| (found, job)));
        let sample = |(found, job): (_, &JobStatus)| {
            Some((format!("{},kind=\"{}\"", labels(found), escape(&job.name)), read(job)?))
        };
        self.samples(&format!("kind_{name}"), kind, help, jobs.filter_map(sample).collect())
    }

    fn holders(&mut self) -> io::Result<()> {
        let of_pool = |found: &Found| {
            let sample = |job: &JobStatus| {
                let (kind, reason) = (escape(&job.name), serde_json::json!(job.held_by?));
                Some((format!("{},kind=\"{kind}\",reason={reason}", labels(found)), 1.0))
            };
            Vec::from_iter(busiest(&found.pool).filter_map(sample))
        };
        let help = "1 while a kind's jobs wait for its limit, or for descriptors or memory, with the reason as a label.";
        self.samples("kind_held", "gauge", help, self.pools.iter().flat_map(of_pool).collect())
    }

    fn samples(
        &mut self,
        name: &str,
        kind: &str,
        help: &str,
        samples: Vec<(String, f64)>,
    ) -> io::Result<()> {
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

pub(super) fn write(census: &Census, out: &mut dyn Write) -> io::Result<()> {
    let mut text = Exposition { pools: &census.pools, out };
    text.processes(census)?;
    for gauge in GAUGES {
        let (name, kind, unit) = match (gauge.name.strip_suffix("-ms"), gauge.kind) {
            (Some(time), _) => (format!("{time}_seconds"), "gauge", 1000.0),
            (None, GaugeKind::Counter) => (format!("{}_total", gauge.name), "counter", 1.0),
            (None, _) => (gauge.name.into(), "gauge", 1.0),
        };
        text.family(&name, kind, gauge.meaning, |pool| {
            // A regulator's thread may well work for hours without waiting.
            let applies = !(gauge.name == "oldest-job-ms" && pool.mode == "regulator");
            Some(*pool.gauges.get(gauge.name).filter(|_| applies)? as f64 / unit)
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
    text.by_kind("limit", "gauge", "How many jobs of a kind may be in flight.", |it| {
        Some(it.limit? as f64)
    })?;
    text.by_kind(
        "limit_named",
        "gauge",
        "1 if that limit was set, and 0 if it is automatic.",
        |it| it.limit.map(|_| it.named.into()),
    )?;
    text.by_kind("in_flight", "gauge", "Jobs of a kind that have started and not ended.", |it| {
        Some(it.in_flight as f64)
    })?;
    text.by_kind("queued", "gauge", "Jobs of a kind that are due and not yet started.", |it| {
        Some(it.queued as f64)
    })?;
    text.by_kind(
        "jobs_per_second",
        "gauge",
        "Jobs of a kind that ended in about the last second.",
        |it| Some(it.rate),
    )?;
    text.by_kind("started_total", "counter", "Jobs of a kind that have started.", |it| {
        Some(it.count as f64)
    })?;
    text.by_kind(
        "expired_total",
        "counter",
        "Jobs of a kind that were dropped for their deadlines.",
        |it| Some(it.expired as f64),
    )?;
    text.holders()?;
    text.histogram(
        "queue_wait_seconds",
        "How long a sample of jobs waited in the queue.",
        |pool| &pool.queue_wait,
    )?;
    text.histogram("run_time_seconds", "How long a sample of jobs ran.", |pool| &pool.run_time)
}
