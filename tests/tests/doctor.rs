//! `pwqrctl doctor` on real processes, ill and healthy.

use pwqr_core::{Dispatch, Pool};
use pwqr_tests::app::*;
use pwqr_tests::cgroup::Cgroup;
use pwqr_tests::harness::*;
use serde_json::Value;
use std::process::Command;
use std::sync::{Mutex, PoisonError};

/// Tests that load the CPUs run one at a time, or each would crowd the others.
static CPUS: Mutex<()> = Mutex::new(());

fn alone() -> impl Drop {
    CPUS.lock().unwrap_or_else(PoisonError::into_inner)
}

fn running(pool: &str, loads: &str) -> App {
    let mut app = App::start(&[pool]);
    app.ask(&format!("run {loads}"));
    app
}

fn findings(app: &App) -> Vec<Value> {
    serde_json::from_value(app.ctl("doctor --json").json()).unwrap()
}

/// Waits for a finding of this kind, and returns its text and its job.
#[track_caller]
fn diagnosed(app: &App, kind: &str) -> (String, Value) {
    let mut found = None;
    eventually(|| {
        found = findings(app).into_iter().find(|finding| finding["kind"] == kind);
        found.is_some()
    });
    let found = found.unwrap();
    (found["finding"].as_str().unwrap().into(), found["job"].clone())
}

#[track_caller]
fn assert_advises_nothing(app: &App) {
    let said = app.ctl("doctor").ok();
    assert!(!said.contains("`pwqrctl"), "{said}");
}

#[test]
fn a_deadlock_is_stuck_and_never_advised_to_grow() {
    let (bare, mut backed_up) = (running("p", "deadlock"), running("p,max-threads=2", "deadlock"));
    backed_up.ask("block 5");
    assert_advises_nothing(&backed_up);
    for app in [&bare, &backed_up] {
        eventually(|| diagnosed(app, "stuck").0.contains("2 of 2 busy workers are stuck"));
        let (text, job) = diagnosed(app, "stuck");
        assert!(
            text.contains("waits on lock 0x") && text.contains("suggests a deadlock"),
            "{text}"
        );
        assert_eq!(job, "deadlock");
        assert_advises_nothing(app);
    }
    bare.ctl("doctor --check").fails(8, "problems found");
}

#[test]
fn jobs_at_locks_suggest_no_deadlock_while_an_older_job_moves() {
    let mut app = running("p", "poll");
    eventually(|| app.ctl("status --json").json()["oldest-job-ms"].as_u64() > Some(100));
    app.ask("run deadlock");
    eventually(|| diagnosed(&app, "stuck").0.contains("2 of 3 busy workers are stuck"));
    assert!(!diagnosed(&app, "stuck").0.contains("suggests a deadlock"));
}

#[test]
fn one_stuck_job_is_named_among_healthy_ones_and_one_that_polls_is_not() {
    let app = running("p", "poll nap socket");
    let (text, job) = diagnosed(&app, "stuck");
    assert!(job == "socket" && text.contains("waits on socket to 127.0.0.1:"), "{text}");
    assert!(text.contains("1 of") && text.contains("`gdb "), "{text}");
}

#[test]
fn a_job_that_only_polls_is_stuck_once_it_holds_up_the_queue() {
    let app = running("p,fixed=1", "poll nap");
    assert_eq!(diagnosed(&app, "stuck").1, "poll");
}

#[test]
fn an_endless_loop_is_a_runaway_only_with_work_queued() {
    let (_alone, mut app) = (alone(), running("p,concurrency=1", "spin"));
    eventually(|| app.ctl("status --json").json()["oldest-job-ms"].as_u64() > Some(10_000));
    assert!(findings(&app).iter().all(|finding| finding["kind"] != "runaway"));
    app.ask("block 1");
    assert_eq!(diagnosed(&app, "runaway").1, "spin");
}

#[test]
fn a_job_that_joins_its_children_is_no_runaway_and_has_their_time() {
    let (_alone, app) = (alone(), running("p,concurrency=1", "fork-join"));
    let status = || app.ctl("status --json").json();
    eventually(|| status()["oldest-job-ms"].as_u64() > Some(11_000));
    assert!(findings(&app).iter().all(|finding| finding["kind"] != "runaway"));
    let parent = &status()["jobs"][0];
    assert!(parent["name"] == "fork-join" && parent["running"] == 1, "{parent}");
    assert!(parent["cpu-ms"].as_u64() > Some(0), "{parent}");
}

#[test]
fn a_convoy_is_named_and_not_advised_to_grow() {
    for pool in ["p", "p,max-threads=8", "p,fixed=4"] {
        let app = running(pool, "convoy");
        let (text, job) = diagnosed(&app, "convoy");
        assert!(job == "convoy" && text.contains("threads wait on one lock"), "{text}");
        assert_advises_nothing(&app);
    }
}

#[test]
fn a_convoy_is_still_named_once_the_pool_has_shrunk_to_fit_it() {
    for pool in ["p", "p,concurrency=1"] {
        let app = running(pool, "convoy=1000");
        let gauge = |name: &str| app.ctl("status --json").json()[name].as_u64().unwrap();
        eventually(|| gauge("ceiling") < 8 * gauge("concurrency"));
        let (text, _) = diagnosed(&app, "convoy");
        assert!(text.contains("threads wait on one lock"), "{text}");
    }
}

#[test]
fn refusals_are_no_idleness() {
    let app = running("p,fixed=1,max-queued=2", "flood");
    assert!(diagnosed(&app, "rejecting").0.contains("refused in the last second"));
    assert_advises_nothing(&app);
}

#[test]
fn crowding_by_others_and_by_a_high_concurrency() {
    let (_alone, cpus) = (alone(), std::thread::available_parallelism().unwrap().get());
    let hogs = running("idle", &vec!["hog"; 2 * cpus].join(" "));
    assert!(diagnosed(&running("p", "compute"), "crowded").0.contains("other threads use"));
    drop(hogs);
    for (setting, limit) in [("concurrency", "concurrency"), ("dynamic", "max-threads")] {
        let app = running(&format!("p,{setting}={}", 4 * cpus), "compute compute");
        let advice = format!("lower {limit} with `pwqrctl set");
        eventually(|| diagnosed(&app, "crowded").0.contains(&advice));
    }
}

#[test]
fn advice_on_a_low_concurrency_raises_each_limit_that_binds() {
    let _alone = alone();
    if privileged("two CPUs", std::thread::available_parallelism().unwrap().get() > 1) {
        for (pool, raised) in [
            ("p,concurrency=1", [true, false]),
            ("p,concurrency=1,max-threads=1", [true, true]),
            ("p,dynamic=1", [false, true]),
        ] {
            let (text, _) = diagnosed(&running(pool, "compute"), "low-concurrency");
            let raises = |limit| text.contains(&format!("raise {limit} with"));
            assert_eq!(["concurrency", "max-threads"].map(raises), raised, "{text}");
        }
    }
}

#[test]
fn a_quota_is_named() {
    let _alone = alone();
    isolated(|| {
        let cgroup = Cgroup::enter();
        if privileged("a cgroup with the CPU controller", cgroup.is_ok()) {
            let cgroup = cgroup.unwrap();
            cgroup.limit(Some(0.5));
            for pool in ["p", "p,fixed=2"] {
                assert!(
                    diagnosed(&running(pool, "compute"), "throttled").0.contains("quota of 0.5")
                );
            }
        }
    });
}

#[test]
fn healthy_pools_raise_nothing() {
    let _alone = alone();
    for (pool, load) in [("p", "compute"), ("p", "io"), ("p", "nap poll"), ("p,fixed=1", "compute")]
    {
        let app = running(pool, load);
        eventually(|| app.ctl("status --json").json()["completed"].as_u64() > Some(20));
        // Whatever else runs on this machine may truly crowd it.
        let is_fine = |finding: &Value| finding["ok"] == true || finding["kind"] == "crowded";
        let findings = findings(&app);
        assert!(findings.iter().all(is_fine), "{load}: {findings:?}");
    }
    running("p", "consumer consumer").ctl("doctor --check").ok();
    assert_eq!(App::start(&["p"]).ctl("doctor --check").ok(), "ok  p  idle\n");
}

#[test]
fn advice_runs_whatever_the_name_and_keeps_to_what_is_allowed() {
    for name in ["plain", "-x", "a b'\"$(false)`\\\n\t\x1b"] {
        let mut app = App::start(&["other", &format!("{name},max-threads=1,cap-threads=16")]);
        app.ask("drop");
        app.ask("run nap nap nap");
        let (text, _) = diagnosed(&app, "at-limit");
        let command = text.rsplit('`').nth(1).unwrap();
        let binaries = pwqr_tests::artifact("pwqrctl").parent().unwrap().to_owned();
        let ran = Ran::of(Command::new("/bin/sh").args(["-c", command]).env("PATH", binaries));
        assert_eq!(ran.ok(), "max-threads: 1 -> 2\n");
    }
    for (pool, saying) in [
        ("p,max-threads=2,cap-threads=3", " max-threads 3`"),
        ("p,max-threads=2,cap-threads=2", "cap allows no more"),
        ("p,max-threads=2,read-only", "read-only"),
        ("p,fixed=1", "keeps its jobs in order"),
    ] {
        let (text, _) = diagnosed(&running(pool, "nap nap nap nap"), "at-limit");
        assert!(text.ends_with(saying), "{text}");
    }
}

#[test]
fn a_pool_is_found_by_its_name_alone() {
    let name = format!("only-{}", std::process::id());
    let app = App::start(&["other", &name]);
    let found = ctl(&format!("doctor --json --pool {name}")).json();
    assert_eq!((found.as_array().unwrap().len(), &found[0]["pid"]), (1, &app.pid.into()));
    let frozen = App::start(&[&name]);
    frozen.ctl("status").ok();
    frozen.stop();
    let ran = ctl(&format!("doctor --check --pool {name}"));
    assert!(ran.code == 8 && ran.out.contains(&format!("problem  {} ", frozen.pid)), "{ran:?}");
    ctl("doctor --pool no-such-pool").fails(4, "no process has a pool named");
}

/// Waits until `why` gives this reason for the pool, or for one of its kinds. Returns the words.
#[track_caller]
fn explained(app: &App, kind: Option<&str>, reason: &str) -> String {
    let mut found = Value::Null;
    eventually(|| {
        let pool = app.ctl("why --json").json()[0].take();
        let kinds = pool["kinds"].as_array().unwrap();
        let named = |name| kinds.iter().find(|it| it["name"] == name).cloned().unwrap_or_default();
        found = kind.map_or(pool.clone(), named);
        found["reason"] == reason
    });
    found["text"].as_str().unwrap().into()
}

#[test]
fn why_gives_each_thing_that_can_hold_a_pool() {
    let _alone = alone();
    for (pool, load, reason, saying) in [
        ("p", "compute", "cpus", "CPU"),
        ("p,concurrency=1", "compute", "concurrency", "held at 1 job, since its concurrency"),
        ("p,fixed=2", "nap nap nap", "concurrency", "its fixed size of 2 threads"),
        ("p,max-threads=2", "sleep sleep sleep", "max-threads", "2 blocked; 1 waits"),
        ("p,max-threads=8,limit.db=10", "db", "max-threads", "292 wait"),
        ("p,limit.db=3", "db", "limits", "297 wait"),
        ("p,suspended=on", "nap", "suspended", "1 waits"),
        ("p", "sleep", "keeping-up", "none waits"),
    ] {
        let app = running(pool, load);
        eventually(|| explained(&app, None, reason).contains(saying));
    }
    let below_its_limit = running("p,max-threads=8,limit.db=10", "db");
    assert!(explained(&below_its_limit, Some("db"), "pool").starts_with("waits for the pool"));
    assert_eq!(App::start(&["a", "b"]).ctl("why").ok(), "pool a: idle\n\npool b: idle\n");
}

#[test]
fn a_full_back_end_is_explained_with_its_evidence_and_never_advised_to_get_more() {
    let (_alone, app) = (alone(), running("p", "db nap"));
    eventually(|| explained(&app, Some("db"), "back-end").contains(" callers gave "));
    assert!(explained(&app, Some("nap"), "keeping-up").starts_with("not held"));
    let (text, job) = diagnosed(&app, "bottleneck");
    assert!(job == "db" && text.contains("a second)"), "{text}");
    assert_advises_nothing(&app);
    app.ctl("set-limit db 7").ok();
    eventually(|| app.ctl("why").ok().contains("ago  db: held at 7 jobs by its named limit"));
    assert!(app.ctl("why").ok().contains("ago  pool: limit.db: auto -> 7 (live)"));
}

#[test]
fn a_limit_that_protects_a_back_end_is_no_problem() {
    let _alone = alone();
    for (pool, load) in
        [("p,limit.db=4", "db"), ("p,max-threads=4", "calls"), ("p,fixed=4", "calls")]
    {
        let app = running(pool, load);
        assert_eq!(diagnosed(&app, "limited").1, load);
        assert_advises_nothing(&app);
    }
}

#[test]
fn an_outage_names_the_kind_that_has_slowed_and_gets_no_more_threads() {
    let _alone = alone();
    for pool in ["p", "p,max-threads=8"] {
        let mut app = running(pool, "api nap");
        eventually(|| app.ctl("status --json").json()["completed"].as_u64() > Some(100));
        app.ask("run break");
        let (text, job) = diagnosed(&app, "slowed");
        assert!(job == "api" && text.contains("its jobs have slowed from"), "{text}");
        assert!(text.contains("threads wait on connections to 127.0.0.1:"), "{text}");
        assert_advises_nothing(&app);
    }
}

#[test]
fn a_standing_queue_is_never_keeping_up() {
    let (_alone, mut app) = (alone(), App::start(&["p,limit.held=5"]));
    app.ask("block-as held 252");
    for app in [app, running("p", "convoy=1000"), running("p", "db")] {
        let kinds = Vec::from_iter(findings(&app).into_iter().map(|mut it| it["kind"].take()));
        assert!(!kinds.contains(&"keeping-up".into()), "{kinds:?}");
    }
}

#[test]
fn a_connection_pool_leads_to_its_server() {
    let app = running("p,limit.pooled=12", "pooled wide-poll");
    let mut server = String::new();
    eventually(|| {
        let threads = app.ctl("threads --json").json();
        let polls = threads.as_array().unwrap().iter().find(|it| it["job"] == "wide-poll");
        server = polls.and_then(|it| it["waits-on"]["what"].as_str()).unwrap_or_default().into();
        server.strip_prefix("to 127.0.0.1:").is_some_and(|port| port.parse::<u16>().is_ok())
    });
    let (callers, waiters) =
        (format!("3 threads wait on connections {server}"), "9 threads each wait on a lock");
    for (command, said) in [
        ("why", format!("8 wait\n    {callers}\n    {waiters}\n")),
        ("threads", format!("{callers}, in job \"pooled\"\n{waiters}, in job \"pooled\"\n")),
        ("doctor", format!("{callers}; {waiters}")),
    ] {
        eventually(|| app.ctl(command).ok().contains(&said));
    }
}

#[test]
fn lost_jobs_come_first_and_are_blamed_on_their_kind() {
    let mut app = App::start(&["older,suspended=on"]);
    app.ask("replace p,limit.late=1,limit.held=2");
    app.ask("block-as held 500");
    app.ask("run late");
    let line = |command, n| app.ctl(command).ok().lines().nth(n).unwrap_or_default().to_owned();
    eventually(|| {
        let first = findings(&app).remove(0);
        let text = first["finding"].as_str().unwrap();
        (&first["kind"], &first["job"], &first["ok"])
            == (&"expired".into(), &"late".into(), &false.into())
            && text.contains("while 0 started")
            && text.ends_with("1 thread sleeps")
    });
    assert_eq!(findings(&app).iter().filter(|it| it["kind"] == "expired").count(), 1);
    eventually(|| {
        line("why --pool p", 0).split(';').next().unwrap().contains("jobs expire each second")
    });
    eventually(|| line("why --pool p", 1).starts_with("  late: "));
    eventually(|| line("jobs --pool p", 1).ends_with(" late"));
}

#[test]
fn expired_jobs_are_counted_exactly_and_are_no_problem_once_it_is_over() {
    isolated(|| {
        let pool = Pool::builder().name("p").set("suspended", "on").build().unwrap();
        for n in 1..=7 {
            let how = Dispatch::new().label(&format!("k{n}")).deadline(MS);
            (0..n).for_each(|_| pool.execute_with(how, || ()).unwrap());
        }
        eventually(|| pool.stats().expired == 28);
        pool.resume();
        let ask = |command| ctl(&format!("{command} {} --pool p", std::process::id())).ok();
        eventually(|| ask("why").contains("  k7: idle; 7 jobs expired earlier"));
        let said = ask("doctor --check");
        assert!(said.starts_with("ok  p  7 jobs of the kind \"k7\" expired earlier"), "{said}");
        assert!(said.contains("28 jobs of all kinds expired") && !said.contains("k2"), "{said}");
        assert!(ask("metrics").lines().any(|line| {
            line.starts_with("pwqr_kind_expired_total{") && line.ends_with("kind=\"k3\"} 3")
        }));
        let jobs = ask("jobs");
        let row = jobs.lines().find(|line| line.ends_with("k5")).unwrap();
        assert_eq!(row.split_whitespace().nth(6), Some("5"), "{jobs}");
    });
}

#[test]
fn closures_behind_one_helper_get_advice_that_works() {
    fn hiding(pool: &Pool, job: impl FnOnce() + Send + 'static) {
        pool.execute(job).unwrap();
    }
    #[track_caller]
    fn tracking(pool: &Pool, job: impl FnOnce() + Send + 'static) {
        pool.execute(job).unwrap();
    }
    isolated(|| {
        let (pool, gate) = (Pool::builder().name("p").build().unwrap(), Gate::default());
        let say = |command| {
            let ran = ctl(&format!("{command} {}", std::process::id()));
            ran.out + &ran.err
        };
        let first = line!() + 1;
        tracking(&pool, || ());
        tracking(&pool, || ());
        pool.wait_idle();
        let jobs = say("jobs");
        assert!(
            (first..first + 2).all(|line| jobs.contains(&format!("(doctor.rs:{line})\n"))),
            "{jobs}"
        );
        assert!(!jobs.contains("track_caller"), "{jobs}");

        let waiting = gate.clone();
        hiding(&pool, || ());
        hiding(&pool, move || waiting.wait());
        for command in ["jobs", "why", "doctor"] {
            eventually(|| say(command).contains("Dispatch::label, or put #[track_caller]"));
        }
        gate.open();
    });
}
