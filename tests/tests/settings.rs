//! Settings as people write them.

use pwqr_core::Pool;
use pwqr_tests::app::*;
use pwqr_tests::harness::{in_forked_child, isolated_under};
use std::fs;

fn ignored(app: &App) -> Vec<(bool, String)> {
    let findings = app.ctl("doctor --json").json();
    let ignored = findings.as_array().unwrap().iter().filter(|found| found["kind"] == "ignored");
    ignored.map(|found| (found["ok"] == true, found["finding"].as_str().unwrap().into())).collect()
}

#[test]
fn check_lists_every_mistake_with_its_line() {
    let dir = tempfile::tempdir().unwrap();
    let check = |text: &[u8]| {
        fs::write(dir.path().join("f"), text).unwrap();
        Ran::of(pwqrctl().args(["check", "f"]).current_dir(&dir))
    };
    assert!(check(b"# caf\xe9\r\n[pools.img]\r\nturn = '5ms'").ok().contains("is valid"));
    check(b"\n\nturn = 5ms").fails(2, "line 3");
    let ran = check(
        b"turn = 5\nmin-threads = 9\n[pools.a]\nmax-threads = 4\nconcurency = 2\n[b]\nturn = '1s'",
    );
    let lines = Vec::from_iter(ran.err.lines());
    let expected =
        ["line 1: turn cannot be", "line 4: min-threads (9)", "line 5, pool", "line 7: "];
    assert_eq!((ran.code, lines.len()), (2, 4), "{ran:?}");
    assert!(lines.iter().zip(expected).all(|(line, part)| line.contains(part)), "{ran:?}");
    ctl("check /no/such/file").fails(2, "No such file");
}

#[test]
fn variables_take_quotes_and_strays_only_warn() {
    let app = App::spawn(App::command().arg("img").envs([
        ("PWQR_MAX_THREADS", "\"64\""),
        ("PWQR_MIN_THREADS", "\r"),
        ("PWQR_CONFIG", "\r"),
        ("PWQR_TURN", "''"),
        ("PWQR_URL", "x"),
        ("PWQR_SENTINEL", "db.example"),
        ("pwqr_max_queued", "5"),
    ]));
    assert_eq!(
        ["get max-threads", "get max-queued"].map(|it| app.ctl(it).ok()),
        ["64\n", "1048576\n"]
    );
    let ignored = ignored(&app);
    assert_eq!(Vec::from_iter(ignored.iter().map(|(ok, _)| *ok)), [false, true, true]);
    assert!(ignored[0].1.ends_with("did you mean PWQR_MAX_QUEUED?"));
}

#[test]
fn a_section_that_no_pool_uses_is_shown_until_one_does_and_the_file_may_go() {
    let dir = tempfile::tempdir().unwrap();
    let config = dir.path().join("pwqr.toml");
    fs::write(&config, "[pools.imgg]\nturn = '1s'\n[pools.IMG]\n[pools.later]\nmax-threads = 7")
        .unwrap();
    let mut app = App::spawn(App::command().arg("img").env("PWQR_CONFIG", &config));
    let before = ignored(&app);
    assert_eq!(Vec::from_iter(before.iter().map(|(ok, _)| *ok)), [false, false, true]);
    assert!(before[1].1.contains("\"imgg\", on line 1") && before[1].1.ends_with("mean \"img\"?"));

    fs::remove_file(&config).unwrap();
    app.ask("build later");
    assert_eq!(app.ctl("get max-threads --pool later").ok(), "7\n");
    let after = ignored(&app);
    assert!(after.len() == 3 && after[0].1.contains("No such file"), "{after:?}");
}

#[test]
fn a_dump_leaves_a_later_build_its_own_values() {
    let dir = tempfile::tempdir().unwrap();
    let (config, first) = (dir.path().join("pwqr.toml"), App::start(&["img"]));
    first.ctl("set turn 7ms").ok();
    fs::write(&config, first.ctl("dump").ok()).unwrap();
    let later = App::spawn(App::command().arg("img,max-threads=9").env("PWQR_CONFIG", &config));
    assert_eq!(["get turn", "get max-threads"].map(|it| later.ctl(it).ok()), ["7ms\n", "9\n"]);
}

#[test]
fn a_section_beside_the_pools_own_is_no_typo() {
    let dir = tempfile::tempdir().unwrap();
    let config = dir.path().join("pwqr.toml");
    fs::write(&config, "[pools.api]\n[pools.app]").unwrap();
    let app = App::spawn(App::command().arg("api").env("PWQR_CONFIG", &config));
    assert_eq!(Vec::from_iter(ignored(&app).iter().map(|(ok, _)| *ok)), [true]);
}

#[test]
fn a_forked_child_goes_on_without_the_file_too() {
    let dir = tempfile::tempdir().unwrap();
    let config = dir.path().join("pwqr.toml");
    fs::write(&config, "concurrency = 7").unwrap();
    isolated_under(&["env", &format!("PWQR_CONFIG={}", config.display())], || {
        let _first = Pool::new().unwrap();
        fs::remove_file(std::env::var_os("PWQR_CONFIG").unwrap()).unwrap();
        in_forked_child(|| assert_eq!(Pool::new().unwrap().stats().concurrency, 7));
    });
}
