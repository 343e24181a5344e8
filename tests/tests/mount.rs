//! A real FUSE mount against separate processes.

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::signal::Signal;
use pwqr_core::control::GAUGES;
use pwqr_tests::app::*;
use pwqr_tests::harness::*;
use std::fs::{self, File};
use std::io::{self, Read, Seek, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::{Command, Stdio};

fn errno<T>(result: io::Result<T>) -> Option<Errno> {
    result.err()?.raw_os_error().map(Errno::from_raw)
}

fn shell(dir: &Path, script: &str) -> Ran {
    Ran::of(Command::new("sh").args(["-ec", script]).current_dir(dir))
}

#[test]
fn an_operator_retunes_a_live_process_by_command_and_by_file() {
    let Some(mount) = Mounted::start(&[]) else { return };
    let mut app = App::start(&["img,concurrency=2"]);
    app.ask("load");
    eventually(|| app.ask("overlap") == "2");
    app.ctl("set-concurrency 8").ok();
    eventually(|| app.ask("overlap") == "8" && mount.read(&app, "running") == "8\n");
    fs::write(mount.path(&app, "concurrency"), "1\n").unwrap();
    eventually(|| app.ask("overlap") == "1");
    let count = |file| mount.read(&app, file).trim_end().parse::<u32>().unwrap();
    eventually(|| {
        ["concurrency", "running", "blocked", "waiting", "quarantined"].map(count)
            == [1, 1, 0, 0, 0]
    });
    assert!(count("parked") >= 7);
}

#[test]
fn ordinary_tools_behave() {
    let Some(mount) = Mounted::start(&[]) else { return };
    let app = App::start(&["img,concurrency=3", "../x\n"]);
    let home = mount.path(&app, "");
    eventually(|| shell(&home, "cat threads/*/state").out == "waiting\n");
    assert!(
        GAUGES.iter().all(|gauge| mount.read(&app, gauge.name).trim_end().parse::<u64>().is_ok())
    );
    assert_eq!(shell(&home, "echo 4 > concurrency; cat concurrency; echo 5 | tee concurrency; cat pools/img/concurrency").ok(), "4\n5\n5\n");
    assert_eq!(
        shell(&home, "LC_ALL=C ls pools; cat threads/*/name").ok(),
        "%2E.%2Fx%0A\nimg\nimg-0\n"
    );
    assert_eq!(
        shell(&home, "grep -rlx 30s . | LC_ALL=C sort").ok(),
        "./idle-timeout\n./pools/%2E.%2Fx%0A/idle-timeout\n./pools/img/idle-timeout\n"
    );
    assert_eq!(
        shell(&home, "find . -name status.json | wc -l; ls -l concurrency parked | cut -c1-10")
            .ok(),
        "3\n-rw-------\n-r--------\n"
    );
    assert_eq!(
        serde_json::from_str::<serde_json::Value>(&mount.read(&app, "status.json")).unwrap()["concurrency"],
        5
    );
}

#[test]
fn refused_writes_and_truncation_change_nothing() {
    let Some(mount) = Mounted::start(&[]) else { return };
    let app = App::start(&["img,concurrency=3,cap=10", "frozen,read-only"]);
    for (file, value, expected) in [
        ("concurrency", &b"lots\n"[..], Errno::EINVAL),
        ("concurrency", b"\xff", Errno::EINVAL),
        ("concurrency", b"\n", Errno::EINVAL),
        ("concurrency", &[b'1'; 9000], Errno::EINVAL),
        ("concurrency", b"11", Errno::EPERM),
        ("parked", b"1", Errno::EACCES),
        ("signal", b"off", Errno::EACCES),
        ("concurency", b"1", Errno::EACCES),
        ("pools/frozen/concurrency", b"1", Errno::EACCES),
    ] {
        assert_eq!(errno(fs::write(mount.path(&app, file), value)), Some(expected), "{file}");
    }
    let mut file = File::create(mount.path(&app, "concurrency")).unwrap();
    file.set_len(0).unwrap();
    assert_eq!(mount.read(&app, "concurrency"), "3\n");
    ["\u{feff} 7", "\r\n"].iter().for_each(|part| file.write_all(part.as_bytes()).unwrap());
    assert_eq!(mount.read(&app, "concurrency"), "7\n");
}

#[test]
fn an_open_file_is_one_snapshot_even_a_byte_at_a_time() {
    let Some(mount) = Mounted::start(&[]) else { return };
    let app = App::start(&["img,max-threads=123"]);
    let (mut file, mut text) = (File::open(mount.path(&app, "max-threads")).unwrap(), Vec::new());
    while (&file).take(1).read_to_end(&mut text).unwrap() == 1 {
        app.ctl("set max-threads 98765").fails(2, "expected");
        app.ctl("set max-threads 9876").ok();
    }
    assert_eq!(text, b"123\n");
    file.rewind().unwrap();
    assert_eq!(io::read_to_string(file).unwrap(), "9876\n");
}

#[test]
fn processes_come_and_go_at_once_and_events_wake_poll() {
    let Some(mount) = Mounted::start(&[]) else { return };
    let mut app = App::start(&["img,concurrency=2"]);
    let (home, name) = (mount.path(&app, ""), app.pid.to_string());
    let is_listed =
        || fs::read_dir(&mount.dir).unwrap().any(|entry| entry.unwrap().file_name() == *name);
    assert!(is_listed());
    // The server has the page mapped, but as a client.
    ctl(&format!("status {}", mount.server.0.id())).fails(4, "has no pool");
    let events = File::open(home.join("events")).unwrap();
    let ready =
        |millis: u16| poll(&mut [PollFd::new(events.as_fd(), PollFlags::POLLIN)], millis) == Ok(1);
    assert!(!ready(100));
    std::thread::scope(|scope| {
        scope.spawn(|| app.ctl("set-concurrency 6").ok());
        assert!(ready(60_000));
    });
    assert_eq!((io::read_to_string(&events).unwrap(), ready(0)), ("concurrency 6\n".into(), false));

    app.ask("drop");
    assert!(!home.exists() && !is_listed() && ready(60_000));
    assert_eq!(io::read_to_string(&events).unwrap(), "gone\n");
    app.ask("build again");
    assert_eq!(mount.read(&app, "name"), "again\n");
    drop(app);
    assert!(!home.exists() && !is_listed());
}

#[test]
fn a_stopped_process_hangs_nothing() {
    let Some(mount) = Mounted::start(&[]) else { return };
    let (stopped, other) = (App::start(&["img,concurrency=2"]), App::start(&["other"]));
    let mut file = File::create(mount.path(&stopped, "concurrency")).unwrap();
    stopped.stop();
    assert_eq!(errno(fs::read(mount.path(&stopped, "parked"))), Some(Errno::EAGAIN));
    assert_eq!(errno(file.write(b"9")), Some(Errno::EAGAIN));
    assert_eq!(shell(&mount.path(&stopped, ""), "ls -l > /dev/null; ls pools").ok(), "img\n");
    assert_eq!(mount.read(&other, "name"), "other\n");
    stopped.process.signal(Signal::SIGCONT);
    assert_eq!(mount.read(&stopped, "concurrency"), "2\n");
}

#[test]
fn an_open_file_never_reaches_the_next_process_with_its_pid() {
    if is_root() {
        isolated_under(&["unshare", "--pid", "--kill-child", "--mount-proc"], || {
            let Some(mount) = Mounted::start(&[]) else { return };
            let start = || {
                fs::write("/proc/sys/kernel/ns_last_pid", "4999").unwrap();
                App::start(&["img,concurrency=2"])
            };
            let old = start();
            let mut file = File::create(mount.path(&old, "concurrency")).unwrap();
            let pid = old.pid;
            drop(old);
            let new = std::iter::repeat_with(start).take(50).find(|new| new.pid == pid).unwrap();
            assert_eq!(mount.read(&new, "concurrency"), "2\n");
            assert_eq!(errno(file.write(b"9")), Some(Errno::ESRCH));
            assert_eq!(mount.read(&new, "concurrency"), "2\n");
        });
    }
}

#[test]
fn a_root_mount_keeps_users_apart() {
    let Some(mount) = is_root().then(|| Mounted::start(&["--allow-other"])).flatten() else {
        return;
    };
    let dir = open_dir();
    let app = App::spawn(as_user(61003, "test-app", dir.path()).arg("img"));
    let file = mount.path(&app, "concurrency");
    let by = |uid, script: &str| {
        use std::os::unix::process::CommandExt;
        Ran::of(
            Command::new("sh").args(["-ec", script]).arg(&file).uid(uid).gid(uid).current_dir("/"),
        )
    };
    assert_eq!(file.metadata().unwrap().uid(), 61003);
    assert_eq!(by(61003, "echo 3 > $0; cat $0").ok(), "3\n");
    for script in ["cat $0", "echo 4 > $0", "ls ${0%/*}"] {
        let ran = by(61004, script);
        assert!(ran.code != 0 && ran.err.contains("Permission denied"), "{ran:?}");
    }
    assert_eq!(mount.read(&app, "concurrency"), "3\n");
}

fn every_way_out_leaves_no_mount(pwqrctl: impl Fn() -> Command, hold_open: bool) {
    for signal in [Some(Signal::SIGINT), Some(Signal::SIGTERM), None] {
        let mut mount = Mounted::by(pwqrctl(), &[]);
        Ran::of(pwqrctl().arg("mount").arg(&mount.dir)).fails(1, "already mounted");
        let _open = (hold_open && signal.is_some()).then(|| File::open(&mount.dir).unwrap());
        match signal {
            Some(signal) => mount.server.signal(signal),
            None => drop(Ran::of(pwqrctl().arg("unmount").arg(&mount.dir)).ok()),
        }
        assert_eq!(
            (mount.server.exit_code(), mount.complaints(), is_mounted(&mount.dir)),
            (Some(0), String::new(), false)
        );
        Ran::of(pwqrctl().arg("unmount").arg(&mount.dir)).fails(1, "not a pwqr mount");
    }

    let mut killed = Mounted::by(pwqrctl(), &[]);
    killed.server.signal(Signal::SIGKILL);
    assert!(killed.server.exit_code().is_none() && is_mounted(&killed.dir));
    let connection = || {
        fs::read_to_string("/proc/self/mountinfo")
            .unwrap()
            .lines()
            .filter(|line| line.contains(killed.dir.to_str().unwrap()))
            .count()
    };
    let mut again = Running(pwqrctl().arg("mount").arg(&killed.dir).spawn().unwrap());
    eventually(|| fs::read_dir(format!("/proc/{}/task", again.0.id())).unwrap().count() > 2);
    assert_eq!(connection(), 1);
    again.signal(Signal::SIGTERM);
    assert_eq!((again.exit_code(), connection()), (Some(0), 0));
}

#[test]
fn signals_an_outside_unmount_and_sigkill() {
    if Mounted::start(&[]).is_some() {
        isolated(|| every_way_out_leaves_no_mount(pwqrctl, true));
    }
}

/// `dir` has a copy of `pwqrctl`.
fn doctor_knows_who_cannot_mount(dir: &Path) {
    shell(dir, "cp $(command -v fusermount3) . && chmod 755 fusermount3").ok();
    let user = "setpriv --reuid=65534 --regid=65534 --clear-groups";
    assert!(shell(dir, &format!("{user} ./pwqrctl doctor")).ok().contains("can mount"));
    for (caller, obstacle) in [
        (format!("{user} --no-new-privs"), "no_new_privs"),
        (format!("{user} env PATH={}", dir.display()), "not set-user-ID root"),
        ("setpriv --bounding-set=-sys_admin --inh-caps=-sys_admin".into(), "CAP_SYS_ADMIN"),
    ] {
        shell(dir, &format!("timeout 60 {caller} ./pwqrctl mount $(mktemp -up .)"))
            .fails(1, "cannot mount");
        let said = shell(dir, &format!("{caller} ./pwqrctl doctor")).ok();
        assert!(said.contains(obstacle) && !said.contains("can mount"), "{said}");
    }
}

#[test]
fn an_ordinary_user_mounts_through_fusermount3() {
    if is_root()
        && privileged("fusermount3", Command::new("fusermount3").arg("-V").output().is_ok())
    {
        isolated_under(&["unshare", "--mount"], || {
            // In this mount namespace alone, /dev/fuse has the mode that distributions give it.
            let (dir, dev) = (open_dir(), open_dir());
            let node = "mount -t tmpfs none $PWD; cd $PWD; mknod -m 666 fuse c 10 229; mount --bind fuse /dev/fuse; umount -l $PWD";
            shell(dev.path(), node).ok();
            let pwqrctl = || as_user(65534, "pwqrctl", dir.path());
            let (app, mount) = (
                App::spawn(as_user(65534, "test-app", dir.path()).arg("img")),
                Mounted::by(pwqrctl(), &[]),
            );
            let mut cat = Command::new("setpriv");
            cat.args(["--reuid=65534", "--regid=65534", "--clear-groups", "cat"])
                .arg(mount.path(&app, "name"));
            assert_eq!(Ran::of(&mut cat).ok(), "img\n");
            every_way_out_leaves_no_mount(pwqrctl, false);
            doctor_knows_who_cannot_mount(dir.path());
        });
    }
}

#[test]
fn a_split_write_gives_its_whole_value_or_changes_nothing() {
    let Some(mount) = Mounted::start(&[]) else { return };
    let app = App::start(&["img,cap-threads=200"]);
    let dd = |value: &str| {
        let script = format!("printf '{value}' | dd bs=1 of=max-threads status=none");
        (shell(&mount.path(&app, ""), &script).code, mount.read(&app, "max-threads"))
    };
    assert_eq!(dd("256"), (1, "512\n".into()));
    assert_eq!(app.ctl("status --json").json()["tunables"]["max-threads"]["source"], "default");
    assert_eq!(dd("128"), (0, "128\n".into()));
    assert_eq!([dd("999999"), dd("64x")], [(1, "128\n".into()), (1, "128\n".into())]);
    assert_eq!(dd("16\\n32\\n"), (0, "32\n".into()));
    shell(&mount.path(&app, ""), "(printf 4; sleep 1.1; printf 8) > max-threads").ok();
    assert_eq!(mount.read(&app, "max-threads"), "8\n");
}

#[test]
fn times_stand_still_so_that_editors_can_save() {
    let Some(mount) = Mounted::start(&[]) else { return };
    let app = App::start(&["img"]);
    let modified = || mount.path(&app, "max-threads").metadata().unwrap().modified().unwrap();
    let first = modified();
    steadily(|| modified() == first);
}

#[test]
fn cat_and_tail_follow_events_and_can_be_interrupted() {
    let Some(mount) = Mounted::start(&[]) else { return };
    let (mut app, dir) = (App::start(&["img"]), tempfile::tempdir().unwrap());
    let follow = |name: &str, args: &[&str]| {
        let (mut command, output) = (Command::new(args[0]), dir.path().join(name));
        command
            .args(&args[1..])
            .arg(mount.path(&app, "events"))
            .stdout(File::create(&output).unwrap());
        let (reader, read) =
            (Running(command.spawn().unwrap()), move || fs::read_to_string(&output).unwrap());
        let mut turns = 11..;
        eventually(|| {
            app.ctl(&format!("set turn {}ms", turns.next().unwrap())).ok();
            read().starts_with("turn ")
        });
        (reader, read)
    };
    let (mut cat, tail) = (follow("cat", &["cat"]), follow("tail", &["tail", "-f", "-s", "0.05"]));
    let mut interrupted = follow("interrupted", &["cat"]).0;
    interrupted.signal(Signal::SIGTERM);
    assert_eq!(interrupted.exit_code(), None);

    app.ctl("set max-threads 77").ok();
    eventually(|| cat.1().ends_with("max-threads 77\n") && tail.1().ends_with("max-threads 77\n"));
    app.ask("drop");
    eventually(|| cat.1().ends_with("gone\n") && tail.1().ends_with("gone\n"));
    assert_eq!(cat.0.exit_code(), Some(0));
}

#[test]
fn a_service_manager_hears_only_once_it_is_mounted() {
    if Mounted::start(&[]).is_some() {
        let dir = tempfile::tempdir().unwrap();
        let (socket, tree) = (dir.path().join("notify"), dir.path().join("tree"));
        let manager = std::os::unix::net::UnixDatagram::bind(&socket).unwrap();
        manager.set_read_timeout(Some(DEADLINE)).unwrap();
        let mut server = Running(
            pwqrctl().arg("mount").arg(&tree).env("NOTIFY_SOCKET", socket).spawn().unwrap(),
        );
        let mut message = [0; 7];
        manager.recv(&mut message).unwrap();
        assert!(message == *b"READY=1" && is_mounted(&tree));
        server.signal(Signal::SIGTERM);
        assert_eq!(server.exit_code(), Some(0));
    }
}

#[test]
fn a_path_reaches_the_pool_that_has_taken_a_name() {
    let Some(mount) = Mounted::start(&[]) else { return };
    let mut app = App::start(&["img,max-threads=5", "other"]);
    for threads in 6..20 {
        assert_eq!(mount.read(&app, "pools/img/max-threads"), format!("{}\n", threads - 1));
        app.ask("drop");
        app.ask(&format!("replace img,max-threads={threads}"));
    }
}

#[test]
fn commands_that_read_a_whole_directory_end() {
    let Some(mount) = Mounted::start(&[]) else { return };
    let (app, copy) = (App::start(&["img", "other"]), tempfile::tempdir().unwrap());
    let copying = format!("cp -r . {}/copy; cat {0}/copy/pools/other/why", copy.path().display());
    for script in ["cat *", "head *", "for file in *; do cat $file || true; done", &copying] {
        let mut command = Command::new("timeout");
        let ran =
            Ran::of(command.args(["60", "sh", "-c", script]).current_dir(mount.path(&app, "")));
        assert!(ran.code != 124 && ran.out.contains(": idle\n"), "{script}: {ran:?}");
    }
}

#[test]
fn sendfile_gives_each_value_whole() {
    let Some(mount) = Mounted::start(&[]) else { return };
    let app = App::start(&["img"]);
    for value in ["7", "1234", "56", "9999"] {
        app.ctl(&format!("set max-threads {value}")).ok();
        let (from, mut to) =
            (File::open(mount.path(&app, "max-threads")).unwrap(), tempfile::tempfile().unwrap());
        while nix::sys::sendfile::sendfile(&to, &from, None, 1 << 20).unwrap() > 0 {}
        to.rewind().unwrap();
        assert_eq!(io::read_to_string(to).unwrap(), format!("{value}\n"));
    }
}

/// A reader that does not try again after `EINTR`, once it is waiting for a line.
fn waiting_reader(mount: &Mounted, app: &App) -> Running {
    let mut command = Command::new("sed");
    command.args(["-n", "/^turn/{p;q}"]).arg(mount.path(app, "events"));
    let reader = Running(command.stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap());
    let call =
        || fs::read_to_string(format!("/proc/{}/syscall", reader.0.id())).unwrap_or_default();
    let is_reading = || call().starts_with(&format!("{} ", libc::SYS_read));
    eventually(|| is_reading() && (std::thread::sleep(100 * MS), is_reading()).1);
    reader
}

#[test]
fn a_reader_of_events_can_be_stopped_and_continued() {
    let Some(mount) = Mounted::start(&[]) else { return };
    let app = App::start(&["img"]);
    let mut reader = waiting_reader(&mount, &app);
    reader.signal(Signal::SIGSTOP);
    let stat = format!("/proc/{}/stat", reader.0.id());
    eventually(|| fs::read_to_string(&stat).unwrap().contains(") T "));
    reader.signal(Signal::SIGCONT);
    app.ctl("set turn 33ms").ok();
    assert_eq!(reader.exit_code(), Some(0));
    assert_eq!(io::read_to_string(reader.0.stdout.take().unwrap()).unwrap(), "turn 33ms\n");
}

#[test]
fn a_read_of_events_ends_before_the_kernel_would_abort_the_mount() {
    if is_root() {
        isolated_under(&["unshare", "--mount"], || {
            // The real settings are the whole machine's, so only this mount namespace sees these.
            shell(Path::new("/"), "mount -t tmpfs none /proc/sys/fs; mkdir /proc/sys/fs/fuse").ok();
            for (default, max) in [(1, 0), (0, 1), (3600, 1)] {
                let script = format!(
                    "echo {default} > default_request_timeout; echo {max} > max_request_timeout"
                );
                shell(Path::new("/proc/sys/fs/fuse"), &script).ok();
                let Some(mount) = Mounted::start(&[]) else { return };
                let app = App::start(&["img"]);
                let lines = shell(&mount.path(&app, ""), "timeout 60 sed 2q events").ok();
                assert_eq!(lines, format!("capacity {}", mount.read(&app, "capacity")).repeat(2));
            }
        });
    }
}

#[test]
fn a_server_ends_with_its_mount_and_never_unmounts_a_later_one() {
    let Some(mut old) = Mounted::start(&[]) else { return };
    let app = App::start(&["img"]);
    let mut reader = waiting_reader(&old, &app);
    old.server.signal(Signal::SIGSTOP);
    nix::mount::umount2(
        &old.dir,
        nix::mount::MntFlags::MNT_DETACH | nix::mount::MntFlags::UMOUNT_NOFOLLOW,
    )
    .unwrap_or_else(|_| drop(Command::new("fusermount3").arg("-uz").arg(&old.dir).status()));
    let mut new = Running(pwqrctl().arg("mount").arg(&old.dir).spawn().unwrap());
    eventually(|| is_mounted(&old.dir));
    old.server.signal(Signal::SIGTERM);
    old.server.signal(Signal::SIGCONT);
    assert!(old.server.exit_code() == Some(0) && reader.exit_code().is_some());
    assert_eq!(old.read(&app, "name"), "img\n");

    let _reader = waiting_reader(&old, &app);
    Ran::of(pwqrctl().arg("unmount").arg(&old.dir)).ok();
    assert_eq!(new.exit_code(), Some(0));
}
