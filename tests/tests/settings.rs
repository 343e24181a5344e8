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
        ["line 1: turn cannot be", "line 4, pool \"a\": max-threads", "line 5, pool", "line 7: "];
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
        ("PWQR_SUSPEND", "db.example"),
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

/// Writes a config file, and gives `check`'s verdict on it and that of an application with these pools.
fn check_and_build(text: &str, pools: &[&str]) -> [Ran; 2] {
    let config = tempfile::NamedTempFile::new().unwrap();
    fs::write(&config, text).unwrap();
    let built = Ran::of(App::command().args(pools).env("PWQR_CONFIG", config.path()));
    [Ran::of(pwqrctl().arg("check").arg(config.path())), built]
}

#[test]
fn check_refuses_what_a_build_would() {
    let limits = |stem| String::from_iter((0..10_000).map(|n| format!("limit.{stem}{n} = 1\n")));
    let too_many = format!("{}[pools.img]\n{}", limits("a"), limits("b"));
    for (text, saying) in [
        ("\nmin-threads = 600\n[pools.img]", "line 2: min-threads cannot be \"600\""),
        ("[pools.img]\nmin-threads = 600", "line 2, pool \"img\": min-threads cannot"),
        ("max-threads = 4\n[pools.img]\nmin-threads = 5", "line 3, pool \"img\": min-threads"),
        ("[pools.img]\nmax-threads = 4\nclassic = true", "line 3, pool \"img\": classic cannot"),
        ("[pools.img]\nexact = 7", "line 2, pool \"img\": exact cannot be \"7\""),
        (&too_many, "limit cannot be set"),
    ] {
        let [checked, built] = check_and_build(text, &["img"]);
        assert_eq!((checked.err.lines().count(), built.code), (1, 1), "{checked:?} {built:?}");
        checked.fails(2, saying);
    }
    let [checked, _] = check_and_build("signal-delivery = 'process'", &[]);
    checked.fails(2, "line 1: signal-delivery cannot be");
}

#[test]
fn check_lists_just_the_modes_that_a_section_can_be_built_in() {
    let modes = [("regulated", "img"), ("fixed", "img,fixed=1"), ("dynamic", "img,dynamic=2")];
    for line in ["turn = '1s'", "max-threads = 4", "concurrency = '200%'", "classic = true"] {
        for (mode, pool) in modes {
            let [checked, built] = check_and_build(&format!("[pools.img]\n{line}"), &[pool]);
            let listed = checked.ok().split_once("modes:").unwrap().1.contains(mode);
            assert_eq!(listed, built.code == 0, "{line} in a {mode} pool");
        }
    }
}

/// Every pool's values, without their sources.
fn values(app: &App) -> serde_json::Value {
    let mut pools = app.ctl("dump --json").json()["pools"].take();
    let tunables = pools.as_object_mut().unwrap().values_mut().flat_map(|it| it.as_object_mut());
    tunables.flat_map(|it| it.values_mut()).for_each(|setting| *setting = setting["value"].take());
    pools
}

#[test]
fn a_dump_keeps_pools_of_one_name_apart() {
    let pools = ["img,limit.db=3", "img,max-threads=2", "img,fixed=1", "img-2"];
    let app = App::start(&pools);
    for edit in ["min-threads 3", "turn 7ms", "limit.db 5", "idle-timeout 1s --pool img-2"] {
        app.ctl(&format!("set {edit}")).ok();
    }
    let config = tempfile::NamedTempFile::new().unwrap();
    fs::write(&config, app.ctl("dump").ok()).unwrap();
    Ran::of(pwqrctl().arg("check").arg(config.path())).ok();
    let again = App::spawn(App::command().args(pools).env("PWQR_CONFIG", config.path()));
    assert_eq!(values(&again), values(&app));
    assert!(app.ctl("dump --pool img").ok().contains("\nexact = true "));
}

#[test]
fn a_section_that_is_not_exact_is_for_every_pool_of_its_name() {
    let config = tempfile::NamedTempFile::new().unwrap();
    fs::write(&config, "[pools.img]\nturn = '7ms'\n[pools.img-3]\nturn = '8ms'").unwrap();
    let app = App::spawn(App::command().args(["img"; 3]).env("PWQR_CONFIG", config.path()));
    let values = values(&app);
    assert_eq!(["img", "img-2", "img-3"].map(|it| &values[it]["turn"]), ["7ms", "7ms", "8ms"]);
}

#[test]
fn a_file_as_large_as_a_dump_of_many_limits_loads() {
    let limits = String::from_iter(
        (0..250).map(|n| format!("{:<32} # application\n", format!("limit.{n} = 2"))),
    );
    let text = String::from_iter((0..100).map(|n| format!("[pools.p{n}]\n{limits}")));
    assert!(text.len() > 1 << 20);
    assert_eq!(check_and_build(&text, &["p0", "p99"]).map(|ran| ran.code), [0, 0]);
}
