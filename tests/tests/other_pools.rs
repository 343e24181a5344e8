//! What operators see of tokio's and rayon's threads, in this very process.

use pwqr_core::{Pool, Regulator};
use pwqr_tests::app::ctl;
use pwqr_tests::harness::*;
use serde_json::Value;
use std::io::Read;
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;

fn ask(command: &str) -> Vec<Value> {
    serde_json::from_value(ctl(&format!("{command} {} --json", std::process::id())).json()).unwrap()
}

#[test]
fn they_are_grouped_by_name_and_only_one_that_is_stuck_in_a_job_is_a_problem() {
    isolated(|| {
        let _pool = Pool::builder().name("ours").build().unwrap();
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(2)
            .enable_all()
            .build()
            .unwrap();
        let rayon =
            rayon::ThreadPoolBuilder::new().num_threads(3).thread_name(|n| format!("rayon-{n}"));
        let _rayon = rayon.build().unwrap();
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap();
        runtime.spawn_blocking(move || TcpStream::connect(address)?.read(&mut [0]));

        let (pid, wait) = (std::process::id(), format!("1 on socket to {address}"));
        eventually(|| ctl(&format!("threads {pid}")).ok().contains(&wait));
        let groups = ask("threads --others");
        let count = |name: &str| {
            let named = |group: &&Value| group["name"].as_str().unwrap().starts_with(name);
            groups.iter().find(named).map(|group| group["count"].as_u64().unwrap())
        };
        assert_eq!([count("tokio-"), count("rayon-*"), count("ours")], [Some(3), Some(3), None]);
        assert!(
            ask("threads")
                .iter()
                .all(|thread| thread["name"].as_str().unwrap().starts_with("ours"))
        );

        let problems = || Vec::from_iter(ask("doctor").into_iter().filter(|it| it["ok"] == false));
        assert!(ctl(&format!("doctor {pid}")).ok().contains(&wait));
        if privileged("/proc/PID/sched", std::fs::exists("/proc/self/sched").unwrap()) {
            eventually(|| !problems().is_empty());
            let [stuck] = &problems()[..] else { panic!("{:?}", problems()) };
            let text = stuck["finding"].as_str().unwrap();
            assert!(
                stuck["kind"] == "stuck" && text.contains(&format!("socket to {address} for")),
                "{text}"
            );
        }
        drop(listener);
    });
}

#[test]
fn rayons_workers_have_the_name_of_the_thread_that_starts_them() {
    isolated(|| {
        let _pool = Pool::new().unwrap();
        let build = || rayon::ThreadPoolBuilder::new().num_threads(3).build().unwrap();
        let starter = std::thread::Builder::new().name("starter".into()).spawn(build).unwrap();
        let _rayon = starter.join().unwrap();
        eventually(|| {
            let is_theirs = |group: &Value| group["name"] == "starter" && group["count"] == 3;
            ask("threads --others").iter().any(is_theirs)
        });
    });
}

#[test]
fn idle_workers_that_were_registered_are_not_stuck() {
    isolated(|| {
        let regulator = Arc::new(Regulator::builder().build().unwrap());
        let [first, second] = [(); 2].map(|()| regulator.clone());
        let mut runtime = tokio::runtime::Builder::new_multi_thread();
        runtime
            .worker_threads(2)
            .enable_all()
            .on_thread_start(move || std::mem::forget(first.register()));
        let rayon = rayon::ThreadPoolBuilder::new().num_threads(2);
        let rayon = rayon.start_handler(move |_| std::mem::forget(second.register()));
        let _both = (runtime.build().unwrap(), rayon.build().unwrap());
        eventually(|| regulator.stats().threads == 4 && regulator.stats().oldest_job_ms > 11_000);
        let findings = ask("doctor");
        assert!(
            findings[0]["kind"] == "idle" && findings.iter().all(|it| it["ok"] == true),
            "{findings:?}"
        );
    });
}
