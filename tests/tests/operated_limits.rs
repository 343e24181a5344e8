//! Limits, as an operator sees and changes them.

use nix::errno::Errno;
use pwqr_tests::app::*;
use pwqr_tests::harness::*;
use serde_json::json;
use std::fs;

/// An application with twenty jobs of kind "db" that never end.
fn with_queries(command: &mut std::process::Command) -> App {
    let mut app = App::spawn(command);
    app.ask("block-as db 20");
    app
}

#[track_caller]
fn settles_at(app: &mut App, jobs: usize) {
    eventually(|| app.ask("arrived") == jobs.to_string());
    steadily(|| app.ask("arrived") == jobs.to_string());
}

#[test]
fn a_limit_shows_everywhere_and_changes_by_command() {
    let mut app = with_queries(App::command().arg("p,limit.db=3"));
    settles_at(&mut app, 3);
    let db = &app.ctl("jobs --json").json()[0];
    let shown = ["name", "limit", "named", "in-flight", "queued", "rate"].map(|it| db[it].clone());
    assert_eq!(json!(shown), json!(["db", 3, true, 3, 17, 0.0]));
    let metrics = app.ctl("metrics").ok();
    for (name, value) in [("limit", 3), ("in_flight", 3), ("queued", 17), ("jobs_per_second", 0)] {
        let line =
            format!("pwqr_kind_{name}{{pid=\"{}\",pool=\"p\",kind=\"db\"}} {value}\n", app.pid);
        assert!(metrics.contains(&line), "{line}{metrics}");
    }

    assert_eq!(app.ctl("set-limit db 5").ok(), "limit.db: 3 -> 5\n");
    app.ctl("set-limit db 0").fails(2, "for \"db\"");
    app.ctl("set-limit bd 7").fails(2, "did you mean \"db\"");
    assert_eq!(app.ctl("get limit.db").ok(), "5\n");
    settles_at(&mut app, 5);
    app.ctl("set limit.db auto").ok();
    settles_at(&mut app, 20);
    assert!(app.ctl("jobs").ok().contains(" ~"));
}

#[test]
fn a_limit_changes_by_file() {
    let Some(mount) = Mounted::start(&[]) else { return };
    let mut app = with_queries(App::command().arg("p,limit.db=3,cap-limit=6"));
    settles_at(&mut app, 3);
    let read = |app: &App, file| mount.read(app, &format!("kinds/db/{file}"));
    let shown = ["limit", "in-flight", "queued"].map(|file| read(&app, file));
    assert_eq!(shown, ["3\n", "3\n", "17\n"]);
    for (file, value, errno) in [
        ("limit", "0", Errno::EINVAL),
        ("limit", "7", Errno::EPERM),
        ("limit", "auto", Errno::EPERM),
        ("queued", "1", Errno::EACCES),
    ] {
        let written = fs::write(mount.path(&app, &format!("kinds/db/{file}")), value);
        assert_eq!(written.unwrap_err().raw_os_error(), Some(errno as i32), "{file} {value}");
    }
    fs::write(mount.path(&app, "kinds/db/limit"), "6\n").unwrap();
    settles_at(&mut app, 6);
}

#[test]
fn any_label_is_one_folder_and_only_text() {
    let Some(mount) = Mounted::start(&[]) else { return };
    let (mut app, long) = (App::start(&["p"]), "é/".repeat(100));
    let labels = ["..", ".", "a/b", "a%2Fb", "\x1b[2J\"", "a.b", "", &long];
    labels.iter().for_each(|label| _ = app.ask(&format!("block-as {label} 1")));
    let folders = Vec::from_iter(fs::read_dir(mount.path(&app, "kinds")).unwrap().flatten());
    assert_eq!(folders.len(), labels.len());
    for (limit, folder) in (1..).zip(folders) {
        fs::write(folder.path().join("limit"), limit.to_string()).unwrap();
    }
    let jobs = app.ctl("jobs --json").json();
    let limits = jobs.as_array().unwrap().iter().map(|job| job["limit"].as_u64().unwrap());
    assert_eq!(limits.sum::<u64>(), (1..=labels.len() as u64).sum::<u64>());
    for command in ["jobs", "metrics", "dump", "tunables"] {
        assert!(!app.ctl(command).ok().contains('\x1b'), "{command}");
    }
}

#[test]
fn a_config_file_sets_a_limit_and_a_dump_keeps_one() {
    let dir = tempfile::tempdir().unwrap();
    let config = dir.path().join("pwqr.toml");
    let start = || with_queries(App::command().arg("p,limit.db=3").env("PWQR_CONFIG", &config));
    for text in ["limit.db = 4", "[limits]\ndb = '4'", "limit.db = 9\n[pools.p.limit]\ndb = 4"] {
        fs::write(&config, text).unwrap();
        settles_at(&mut start(), 4);
    }
    let first = start();
    first.ctl("set-limit db 7").ok();
    fs::write(&config, first.ctl("dump").ok()).unwrap();
    settles_at(&mut start(), 7);

    fs::write(&config, "\nlimit.db = 0\nlimit.a.b = 1\n[pools.p]\nlimit = 3").unwrap();
    let ran = Ran::of(pwqrctl().arg("check").arg(&config));
    let expected = ["line 2: limit cannot be", "line 3: a value is expected", "needs a kind"];
    assert_eq!(ran.err.lines().count(), 3, "{ran:?}");
    assert!(ran.err.lines().zip(expected).all(|(line, part)| line.contains(part)), "{ran:?}");
}

#[test]
fn the_environment_does_not_lift_a_limit_nor_may_an_operator_who_is_not_allowed() {
    let mut app =
        with_queries(App::command().arg("p,limit.db=3,read-only").env("PWQR_MAX_THREADS", "999"));
    app.ctl("set-limit db 4").fails(5, "read-only");
    settles_at(&mut app, 3);

    let mut app = with_queries(App::command().arg("p,limit.db=3,cap-limit=4"));
    app.ctl("set-limit db 5").fails(5, "4");
    app.ctl("set-limit db auto").fails(5, "4");
    settles_at(&mut app, 3);
}

#[test]
fn a_kind_is_accepted_as_it_is_shown_and_only_a_near_one_is_suggested() {
    let pool = pwqr_core::Pool::builder().name("shown").build().unwrap();
    for label in ["two\nlines", "svc", &"long/".repeat(50)] {
        pool.spawn_with(pwqr_core::Dispatch::new().label(label), || ()).unwrap().join().unwrap();
    }
    let run = |command: &str, rest: &[&str]| {
        let pid = std::process::id().to_string();
        Ran::of(pwqrctl().args([command, &pid, "--pool", "shown"]).args(rest))
    };
    let jobs = run("jobs", &[]).ok();
    let shown = jobs
        .split_whitespace()
        .filter(|it| ["two", "long"].iter().any(|head| it.starts_with(head)));
    for name in shown {
        run("set-limit", &[name, "7"]).ok();
        assert_eq!(run("get", &[&format!("limit.{name}")]).ok(), "7\n");
    }
    assert_eq!(
        Vec::from_iter(pool.stats().kinds.iter().map(|it| it.is_named)),
        [true, false, true]
    );
    run("set-limit", &["db", "10"]).fails(2, r#"called "db"; it has "two\nlines", "svc", "long/"#);
}

#[test]
fn a_pattern_works_in_a_config_and_live() {
    let dir = tempfile::tempdir().unwrap();
    let config = dir.path().join("pwqr.toml");
    fs::write(&config, "limit.'d*' = 4").unwrap();
    let mut app = with_queries(App::command().arg("p,cap-limit=6").env("PWQR_CONFIG", &config));
    settles_at(&mut app, 4);
    app.ctl("set-limit d* 5").ok();
    settles_at(&mut app, 5);
    app.ctl("set-limit d* 7").fails(5, "6");
    app.ctl("set-limit x* 1").fails(2, "no kind");
    app.ctl("set-limit dns 1").ok();
    fs::write(&config, app.ctl("dump").ok()).unwrap();
    settles_at(&mut with_queries(App::command().arg("p").env("PWQR_CONFIG", &config)), 5);
}

#[test]
fn a_limit_that_nearly_matches_a_kind_is_a_finding() {
    let app = with_queries(App::command().arg("p,limit.DB=3,limit.cache=3"));
    let ignored = &app.ctl("status --json").json()["ignored"];
    let text = r#"the limit for "DB" has matched no job; was it meant for "db"?"#;
    assert_eq!(*ignored, json!([{ "text": text, "suspect": true }]));
    assert!(app.ctl("doctor").out.contains(text));
}

#[test]
fn thousands_of_kinds_can_be_shown_and_only_the_busiest_have_series() {
    let pool = pwqr_core::Pool::builder().name("crawl").limit("host/*", 2).build().unwrap();
    pool.suspend();
    for host in (0..6000).chain([5999]) {
        pool.execute_with(pwqr_core::Dispatch::new().label(&format!("host/{host}")), || ())
            .unwrap();
    }
    let run = |command| ctl(&format!("{command} {} --pool crawl", std::process::id())).ok();
    assert!(["jobs", "why"].map(run).iter().all(|shown| shown.contains("host/5999")));
    let metrics = run("metrics");
    assert_eq!(metrics.lines().filter(|line| line.starts_with("pwqr_kind_queued{")).count(), 256);
    assert!(metrics.contains("kind=\"host/5999\"} 2\n"));
}

#[test]
fn a_patterns_cap_covers_its_labels_and_longer_patterns() {
    let builder =
        pwqr_core::Pool::builder().name("capped").limit("host/*", 2).cap("limit.host/*", 4);
    let _pool = builder.build().unwrap();
    let set = |rest| ctl(&format!("set-limit {} --pool capped {rest}", std::process::id()));
    for too_many in ["host/* 5", "host/a 5", "host/a* 5"] {
        set(too_many).fails(5, "caps live edits at 4");
    }
    set("host/a 4").ok();
}
