//! The real `pwqrctl` against separate processes.

use nix::sys::signal::Signal;
use pwqr_core::control::{GAUGES, TUNABLES};
use pwqr_tests::app::*;
use pwqr_tests::harness::*;
use serde_json::{Value, json};
use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

const ODD_NAME: &str = "a/\"b\\\n\x1b[2J é";

fn listed(pid: u32) -> Vec<Value> {
    ctl("list --json")
        .json()
        .as_array()
        .unwrap()
        .iter()
        .filter(|pool| pool["pid"] == pid)
        .cloned()
        .collect()
}

fn names(pid: u32) -> Vec<Value> {
    listed(pid).iter().map(|pool| pool["name"].clone()).collect()
}

#[test]
fn pools_are_listed_and_a_bare_pid_means_the_oldest() {
    let mut app = App::start(&["first,concurrency=3", "twin", "twin", "secret,hidden"]);
    assert_eq!(names(app.pid), ["first", "twin", "twin-2"]);
    let table = ctl("list").ok();
    let row = table
        .lines()
        .map(|line| line.split_whitespace().collect::<Vec<_>>())
        .find(|row| row[0] == app.pid.to_string());
    assert_eq!(row.unwrap()[1..4], ["test-app", "first", "3"]);
    app.ctl("set-concurrency --pool twin-2 5").ok();
    assert_eq!(
        (app.ctl("get concurrency").ok(), app.ctl("get concurrency --pool twin-2").ok()),
        ("3\n".into(), "5\n".into())
    );
    app.ask("drop");
    assert_eq!(app.ctl("status --json").json()["name"], "twin");
    app.ctl("status --pool first")
        .fails(4, "no pool named \"first\"; it has [\"twin\", \"twin-2\"]");
}

#[test]
fn status_and_metrics_show_every_gauge() {
    let mut app = App::start(&["img"]);
    assert_eq!(app.ask("sum"), "5050");
    eventually(|| app.ctl("status --json").json()["completed"] == 100);
    let (text, status, metrics) =
        (app.ctl("status").ok(), app.ctl("status --json").json(), app.ctl("metrics").ok());
    for gauge in GAUGES {
        assert!(
            text.contains(&format!("\n{} ", gauge.name)) && status[gauge.name].is_u64(),
            "{}",
            gauge.name
        );
        let series = gauge.name.replace("-ms", "-seconds").replace('-', "_");
        assert!(metrics.contains(&format!("# TYPE pwqr_{series}")), "{series}");
    }
    let labels = format!("pid=\"{}\",pool=\"img\"", app.pid);
    let timed = &status["run-time"]["samples"];
    for line in [
        format!("pwqr_completed_total{{{labels}}} 100"),
        format!("pwqr_idle_timeout_seconds{{{labels}}} 30"),
        format!("pwqr_max_threads{{{labels}}} 512"),
        format!("pwqr_run_time_seconds_bucket{{{labels},le=\"+Inf\"}} {timed}"),
    ] {
        assert!(metrics.lines().any(|found| found == line), "{line} is not in {metrics}");
    }
    assert_eq!(ctl("tunables --json").json().as_array().unwrap().len(), TUNABLES.len());
}

#[test]
fn a_set_is_applied_or_refused_before_it_returns() {
    let mut app = App::start(&["img,cap=16", "frozen,read-only"]);
    assert_eq!(app.ctl("set-concurrency 8").ok(), "concurrency: auto -> 8\n");
    assert_eq!(app.ask("concurrency"), "8");
    assert_eq!(
        app.ctl("set IDLE_TIMEOUT 0.05S --json").json(),
        json!({ "key": "idle-timeout", "old": "30s", "new": "50ms" })
    );
    let before = app.ctl("tunables --json").json();
    app.ctl("set-concurrency eight")
        .fails(2, "concurrency cannot be \"eight\": expected a number from 1 to");
    app.ctl(&format!("set-concurrency {}", "9".repeat(5000))).fails(2, "5000 bytes");
    app.ctl("set concurency 2").fails(2, "did you mean \"concurrency\"");
    app.ctl("get parkd").fails(2, "did you mean \"parked\"");
    assert_eq!(
        (app.ctl("get degraded").ok(), app.ctl("get NAME").ok()),
        ("\n".into(), "img\n".into())
    );
    app.ctl("set parked 2").fails(2, "is a gauge");
    app.ctl("set signal off").fails(2, "only at the start");
    app.ctl("set min-threads 600").fails(2, "at most max-threads");
    app.ctl("set-concurrency 17").fails(5, "caps live edits at 16");
    app.ctl("suspend --pool frozen").fails(5, "read-only");
    assert_eq!(app.ctl("tunables --json").json(), before);
    assert_eq!(app.ctl("set-concurrency -1").ok(), "concurrency: 8 -> auto\n");
}

#[test]
fn each_source_overrides_the_one_before_and_a_dump_reads_back() {
    let dir = tempfile::tempdir().unwrap();
    let config = dir.path().join("pwqr.toml");
    let text = "\u{feff}turn = '3ms'\r\nmax_queued = 5\r\nconcurrency = 6\r\novercommit-delay = '1s'\r\n[pools.img]\r\nmax-queued = 7\r\nMin-Threads = 2\r\n";
    std::fs::write(&config, text).unwrap();
    let mut command = App::command();
    command
        .args(["img,max-threads=99,turn=2ms,min-threads=1", ODD_NAME, "ordered,fixed=1"])
        .env("PWQR_CONFIG", &config);
    let app = App::spawn(
        command
            .env("PWQR_MIN_THREADS", " 3 ")
            .env("PWQR_SAMPLE_INTERVAL", "5ms")
            .env("PWQR_UNRELATED", "x"),
    );
    app.ctl("set sample-interval 250us").ok();
    let tunables = app.ctl("tunables --json").json();
    for (key, value, source) in [
        ("idle-timeout", "30s", "default"),
        ("max-threads", "99", "builder"),
        ("turn", "3ms", "file"),
        ("max-queued", "7", "file"),
        ("min-threads", "3", "environment"),
        ("sample-interval", "250us", "live"),
    ] {
        assert_eq!(tunables[key], json!({ "value": value, "source": source }));
    }
    assert_eq!(app.ctl("get total-threads --pool ordered").ok(), "1\n");

    let dump = app.ctl("dump").ok();
    std::fs::write(&config, &dump).unwrap();
    let again = App::spawn(
        App::command().args(["img", ODD_NAME, "ordered,fixed=4"]).env("PWQR_CONFIG", &config),
    );
    let values = |dump: &str| {
        dump.lines().map(|line| line.split(" # ").next().unwrap().to_owned()).collect::<Vec<_>>()
    };
    assert_eq!(values(&again.ctl("dump").ok()), values(&dump));
}

#[test]
fn bad_outside_settings_fail_the_build_and_say_where_they_are() {
    let dir = tempfile::tempdir().unwrap();
    let (large, fifo) = (dir.path().join("large"), dir.path().join("fifo"));
    std::fs::write(&large, vec![b'#'; 33 << 20]).unwrap();
    nix::unistd::mkfifo(&fifo, nix::sys::stat::Mode::S_IRWXU).unwrap();
    for (variable, value, saying) in [
        (
            "PWQR_MAX_THREADS",
            "many",
            "variable \"PWQR_MAX_THREADS\": max-threads cannot be \"many\"",
        ),
        ("PWQR_CONCURENCY", "2", "did you mean \"concurrency\""),
        ("PWQR_CONFIG", "/no/such/file", "\"/no/such/file\": No such file"),
        ("PWQR_CONFIG", large.to_str().unwrap(), "larger than 33554432 bytes"),
        ("PWQR_CONFIG", fifo.to_str().unwrap(), "a pipe"),
    ] {
        Ran::of(App::command().arg("img").env(variable, value)).fails(1, saying);
    }
}

#[test]
fn names_stay_text() {
    let app = App::start(&[ODD_NAME]);
    assert_eq!(names(app.pid), [ODD_NAME]);
    eventually(|| app.ctl("threads --json").json()[0].is_object());
    for text in ["status", "threads", "metrics", "doctor", "dump"]
        .map(|command| app.ctl(command).ok())
        .into_iter()
        .chain([ctl("list").ok()])
    {
        assert!(!text.contains('\x1b') && !text.contains("b\\\n"), "{text}");
    }
    assert!(app.ctl("metrics").ok().contains(r#"pool="a/\"b\\\n\\u{1b}[2J é""#));
}

#[test]
fn a_pool_stuck_at_max_threads_is_diagnosed_and_freed_live() {
    let mut app = App::start(&["stuck,max-threads=4"]);
    assert!(app.ctl("doctor").ok().contains("idle"));
    app.ask("block 7");
    eventually(|| {
        let text = app.ctl("doctor").ok();
        text.contains("at max-threads with every worker blocked (3 in ")
            && text.contains("1 thread kept for other kinds")
    });
    eventually(|| {
        app.ctl("threads --json")
            .json()
            .as_array()
            .unwrap()
            .iter()
            .all(|thread| thread["job-ms"].as_u64() > Some(50))
    });
    let threads = app.ctl("threads --json").json();
    let tid = &threads[2]["tid"];
    assert_eq!(
        std::fs::read_to_string(format!("/proc/{}/task/{tid}/comm", app.pid)).unwrap().trim(),
        threads[2]["name"]
    );
    assert_eq!(threads[2]["state"], "blocked");
    app.ctl("set max-threads 9").ok();
    eventually(|| app.ask("arrived") == "7");
}

#[test]
fn suspend_holds_jobs_until_resume() {
    let mut app = App::start(&["img"]);
    app.ctl("suspend").ok();
    app.ask("block 1");
    assert!(app.ctl("doctor").ok().contains("suspended, with 1 job queued"));
    app.ask("block 1");
    steadily(|| app.ask("arrived") == "0");
    assert!(app.ctl("doctor").ok().contains("suspended, with 2 jobs queued"));
    app.ctl("resume").ok();
    eventually(|| app.ask("arrived") == "2");
}

#[test]
fn absent_poolless_and_stopped_processes_differ_and_hide_nobody() {
    ctl("status 4194305").fails(3, "no such process");
    ctl("status x").fails(2, "expected a process id");
    App::start(&["secret,hidden"]).ctl("status").fails(4, "has no pool");

    let (mut stopped, other) = (App::start(&["img,concurrency=3"]), App::start(&["other"]));
    stopped.ask("load");
    stopped.stop();
    stopped.ctl("status").fails(6, "is stopped");
    stopped.ctl("set-concurrency 9").fails(6, "is stopped");
    assert!(listed(stopped.pid)[0]["error"].as_str().unwrap().contains("is stopped"));
    assert_eq!(names(other.pid), ["other"]);
    stopped.process.signal(Signal::SIGCONT);
    eventually(|| stopped.ask("overlap") == "3");
    stopped.process.signal(Signal::SIGKILL);
    eventually(|| stopped.ctl("status").code == 3);
}

#[test]
fn users_reach_only_their_own_dumpable_processes() {
    if is_root() {
        let dir = open_dir();
        let mut app = App::spawn(as_user(61001, "test-app", dir.path()).arg("private"));
        let pid = app.pid.to_string();
        let by = |uid, args: &[&str]| Ran::of(as_user(uid, "pwqrctl", dir.path()).args(args));
        by(61001, &["set-concurrency", &pid, "3"]).ok();
        by(61002, &["set-concurrency", &pid, "4"]).fails(5, "permission denied");
        let list = by(61002, &["list"]).ok();
        assert!(
            list.contains(&format!("permission denied for process {pid}"))
                && !list.contains("private")
        );
        let mut without = Command::new("setpriv");
        without.args(["--bounding-set=-sys_ptrace", "--inh-caps=-sys_ptrace"]);
        without.arg(pwqr_tests::artifact("pwqrctl")).args(["status", &pid]);
        Ran::of(&mut without).fails(5, "CAP_SYS_PTRACE");
        app.ask("undumpable");
        by(61001, &["status", &pid]).fails(5, "visible to root alone");
        assert_eq!(app.ctl("get concurrency").ok(), "3\n");
    }
}

#[test]
fn a_process_in_its_own_pid_namespace_is_reached_by_its_outer_pid() {
    if is_root() {
        let mut unshare = Command::new("unshare");
        let mut app = App::spawn(
            unshare
                .args(["--pid", "--kill-child", "--mount-proc"])
                .arg(pwqr_tests::artifact("test-app"))
                .arg("contained"),
        );
        let pools = ctl("list --json").json();
        let pid = &pools
            .as_array()
            .unwrap()
            .iter()
            .find(|pool| pool["name"] == "contained")
            .unwrap()["pid"];
        ctl(&format!("set-concurrency {pid} 5")).ok();
        assert_eq!(app.ask("concurrency"), "5");
    }
}

#[test]
fn watch_prints_lines_and_a_closed_pipe_is_quiet() {
    let app = App::start(&["img,concurrency=3"]);
    let lines = app.ctl("watch --json --count 3 --interval 5ms").ok();
    assert_eq!(
        lines
            .lines()
            .map(|line| serde_json::from_str::<Value>(line).unwrap()["concurrency"].clone())
            .collect::<Vec<_>>(),
        [3; 3]
    );
    let pid = app.pid.to_string();
    for args in [
        &["watch", &pid][..],
        &["list"],
        &["metrics"],
        &["completions", "bash"],
        &["man"],
        &["tunables"],
    ] {
        let (_, closed) = std::io::pipe().unwrap();
        let ran = Ran::of(pwqrctl().args(args).stdout(closed));
        assert_eq!((ran.code, &*ran.err), (0, ""), "{args:?}");
    }
    app.ctl("top").fails(2, "needs a terminal");
}

#[test]
fn the_served_demo_can_be_retuned() {
    let mut demo =
        Running(pwqrctl().args(["demo", "--serve"]).stdout(Stdio::piped()).spawn().unwrap());
    let pid = demo.0.id();
    let mut lines = BufReader::new(demo.0.stdout.as_mut().unwrap()).lines();
    assert!(lines.any(|line| line.unwrap().ends_with(&format!("pwqrctl set-concurrency {pid} 8"))));
    ctl(&format!("set-concurrency {pid} 8")).ok();
    eventually(|| ctl(&format!("status {pid} --json")).json()["running"].as_u64() >= Some(8));
}

#[test]
fn the_shipped_man_pages_are_the_generated_ones() {
    let dir = tempfile::tempdir().unwrap();
    Ran::of(pwqrctl().args(["man", "--install"]).arg(dir.path())).ok();
    let shipped = std::path::Path::new("../man");
    for page in [
        "pwqrctl.1",
        "pwqr_create.3",
        "pwqr_ctl.3",
        "pwqr_last_error.3",
        "pwqrfs.5",
        "pwqr.7",
        "pwqr-tunables.7",
    ] {
        let installed = std::fs::read_to_string(
            dir.path().join(format!("man{}/{page}", &page[page.len() - 1..])),
        )
        .unwrap();
        assert!(
            installed == std::fs::read_to_string(shipped.join(page)).unwrap(),
            "{page} has drifted: run `make man`"
        );
        assert_eq!(installed, ctl(&format!("man --roff {page}")).ok());
        let text = ctl(&format!("man {page}")).ok();
        assert!(
            text.contains("\nNAME\n    pwqr") && !text.contains("\n.") && !text.contains("\\f"),
            "{text}"
        );
    }
    ctl("man nothing").fails(2, "there are pwqrctl.1");
}

#[test]
fn an_edit_names_its_pool_among_several_and_can_be_taken_back() {
    let app = App::start(&["a,concurrency=3,cap=4,limit.db=9", "b", "c"]);
    let edit = |command| {
        let ran = app.ctl(command);
        (ran.err.clone(), ran.ok())
    };
    let among = "pwqrctl: that is pool a; other pools (--pool NAME): b, c\n";
    assert_eq!(edit("set-concurrency 4"), (among.into(), "concurrency: 3 -> 4\n".into()));
    assert_eq!(edit("set-concurrency --pool a 2"), (String::new(), "concurrency: 4 -> 2\n".into()));
    assert_eq!(edit("reset concurrency"), (among.into(), "concurrency: 2 -> 3\n".into()));
    assert_eq!(app.ctl("get concurrency --json").json()["source"], "builder");
    assert_eq!(app.ctl("reset --pool b concurrency").ok(), "concurrency: auto -> auto\n");
    app.ctl("set-limit db auto").ok();
    assert_eq!(app.ctl("reset limit.db --json").json()["new"], "9");
    app.ctl("reset concurency").fails(2, "did you mean");
    app.ctl("reset parked").fails(2, "is a gauge");
}

#[test]
fn one_pools_kinds_are_shown_when_all_pools_would_not_fit_in_a_snapshot() {
    let mut app = App::start(&["p"; 60]);
    app.ask("many-kinds");
    assert_eq!(app.ctl("jobs --pool p-60 --json").json().as_array().unwrap().len(), 255);
    assert_eq!(app.ctl("why --pool p-60 --json").json()[0]["kinds"].as_array().unwrap().len(), 255);
}

#[test]
fn what_a_job_waits_on_outlasts_a_stop_and_a_change_of_user() {
    let mut app = App::start(&["p"]);
    app.ask("run select socket timed-lock timed-poll sleep epoll wide-poll");
    let are_known = |app: &App| {
        let threads = app.ctl("threads --json").json();
        let kind = |job| {
            let thread = threads.as_array()?.iter().find(|thread| thread["job"] == job)?;
            thread["waits-on"]["kind"].as_str()
        };
        ["select", "socket", "timed-lock", "timed-poll", "sleep", "epoll", "wide-poll"].map(kind)
            == ["pipe", "socket", "lock", "pipe", "sleep", "socket", "socket"].map(Some)
    };
    eventually(|| are_known(&app));
    app.stop();
    app.process.signal(nix::sys::signal::Signal::SIGCONT);
    eventually(|| are_known(&app));
    if is_root() {
        app.ask("setuid 61005");
        eventually(|| are_known(&app));
    }
}

#[test]
fn json_escapes_what_a_terminal_would_obey() {
    const NAME: &str = "a\u{9b}\u{7f}\u{202e}\u{200f}\u{2028}é";
    let mut app = App::start(&[&format!("{NAME},limit.{NAME}=2")]);
    app.ask(&format!("block-as {NAME} 1"));
    eventually(|| app.ask("arrived") == "1");
    let of_process =
        "status,threads,jobs,why,dump,doctor,metrics,tunables,watch --count 1,get name";
    let of_kind = [format!("get limit.{NAME}"), format!("set-limit {NAME} 3")];
    let commands = of_process.split(',').map(String::from).chain(of_kind);
    let mut texts = Vec::from_iter(commands.map(|it| app.ctl(&format!("{it} --json")).ok()));
    texts.push(ctl("list --json").ok());
    texts.extend(Mounted::start(&[]).map(|mount| mount.read(&app, "status.json")));
    for text in texts {
        assert!(
            !text.contains(['\u{9b}', '\u{7f}', '\u{202e}', '\u{200f}', '\u{2028}']),
            "{text:?}"
        );
        let json: serde_json::Value = serde_json::from_str(&text).unwrap();
        assert!(json.to_string().contains(NAME), "{text:?}");
    }
}
