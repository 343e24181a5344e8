//! `pwqrctl metrics`, printed and served.

use nix::sys::signal::Signal;
use pwqr_tests::app::*;
use pwqr_tests::harness::*;
use std::collections::HashSet;
use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::process::Stdio;

#[test]
fn different_names_give_different_series() {
    let app =
        App::start(&["a\tb", "a\\tb", "a\\u{9}b", "a\\\tb", "a\rb", "a\\rb", "a\nb", "a\\nb"]);
    let metrics = app.ctl("metrics").ok();
    let series = metrics.lines().filter(|line| line.starts_with("pwqr_queued{"));
    assert_eq!(HashSet::<_>::from_iter(series).len(), 8);
    assert!(!metrics.contains(['\t', '\r']));
}

#[test]
fn a_regulator_has_no_oldest_job_to_alert_on() {
    let _regulator = pwqr_core::Regulator::builder().name("own").build().unwrap();
    let metrics = ctl(&format!("metrics {}", std::process::id())).ok();
    assert!(metrics.contains("\npwqr_running{") && !metrics.contains("oldest_job"), "{metrics}");
}

#[test]
fn served_on_loopback_and_a_stopped_process_does_not_vanish() {
    let mut app = App::start(&["img"]);
    app.ask("run sleep");
    let pid = app.pid.to_string();
    let mut server = Running(
        pwqrctl().args(["metrics", &pid, "--listen", "0"]).stdout(Stdio::piped()).spawn().unwrap(),
    );
    let url = BufReader::new(server.0.stdout.as_mut().unwrap()).lines().next().unwrap().unwrap();
    let address = url.split('/').nth(2).unwrap();
    assert!(address.starts_with("127.0.0.1:"));
    let _silent = TcpStream::connect(address).unwrap();
    let ask = |request: &str| {
        let mut stream = TcpStream::connect(address).unwrap();
        write!(stream, "{request} HTTP/1.1\r\nHost: test\r\n\r\n").unwrap();
        std::io::read_to_string(stream).unwrap()
    };
    let value = |series: &str| -> Option<f64> {
        ask("GET /metrics").lines().find_map(|line| line.strip_prefix(series)?.trim().parse().ok())
    };
    let up = format!("pwqr_up{{pid=\"{pid}\"}}");
    let info = format!("pwqr_process_info{{pid=\"{pid}\",command=\"test-app\"}}");
    let oldest = format!("pwqr_oldest_job_seconds{{pid=\"{pid}\",pool=\"img\"}}");
    eventually(|| value(&oldest).is_some_and(|seconds| (0.2..100.0).contains(&seconds)));
    assert_eq!((value(&up), value(&info)), (Some(1.0), Some(1.0)));
    assert!(
        ask("GET /").starts_with("HTTP/1.1 404") && ask("PUT /metrics").starts_with("HTTP/1.1 405")
    );
    ctl(&format!("metrics --listen {address}")).fails(1, "cannot listen");

    app.stop();
    assert_eq!((value(&up), value(&info)), (Some(0.0), Some(1.0)));
    assert!(ctl("metrics").ok().contains(&format!("{up} 0\n")));
    app.process.signal(Signal::SIGCONT);
    eventually(|| value(&up) == Some(1.0));
}
