//! `pwqrctl top` on real terminals.

use nix::fcntl::OFlag;
use nix::sys::signal::Signal;
use pwqr_tests::app::*;
use pwqr_tests::harness::*;
use std::fs::File;
use std::io::Read;
use std::process::Command;
use tempfile::TempDir;

/// `top` in an 80 by 24 tmux of its own.
struct Top(TempDir);

impl Top {
    fn start(args: &[&str]) -> Option<Self> {
        privileged("tmux", Command::new("tmux").arg("-V").output().is_ok()).then(|| {
            let (top, pwqrctl) =
                (Self(tempfile::tempdir().unwrap()), pwqr_tests::artifact("pwqrctl"));
            let session = ["new-session", "-d", "-x", "80", "-y", "24"];
            // As separate words, which tmux runs without a shell.
            let command = ["env", "NO_COLOR=1", pwqrctl.to_str().unwrap(), "top"];
            top.tmux(&[&session, &command[..], args].concat()).ok();
            top
        })
    }

    fn tmux(&self, args: &[&str]) -> Ran {
        let socket = self.0.path().join("socket");
        Ran::of(Command::new("tmux").args(["-u", "-f", "/dev/null", "-S"]).arg(socket).args(args))
    }

    fn screen(&self) -> String {
        self.tmux(&["capture-pane", "-p"]).ok()
    }

    #[track_caller]
    fn shows(&self, text: &str) {
        eventually(|| self.screen().contains(text));
    }

    fn press(&self, keys: &[&str]) {
        self.tmux(&[&["send-keys"], keys].concat()).ok();
    }
}

impl Drop for Top {
    fn drop(&mut self) {
        self.tmux(&["kill-server"]);
    }
}

#[test]
fn it_fits_80_by_24_and_its_keys_retune() {
    let mut app = App::start(&["img,concurrency=2"]);
    let Some(top) = Top::start(&[&app.pid.to_string()]) else { return };
    ["test-app", "JOBS/S", "Queue: 0 now", "q quit"].into_iter().for_each(|text| top.shows(text));
    assert!(!top.tmux(&["capture-pane", "-p", "-e"]).ok().contains("[38;"));
    top.press(&["+", "+", "-"]);
    top.shows("concurrency: 4 -> 3");
    assert_eq!(app.ask("concurrency"), "3");
    top.press(&["q"]);
    eventually(|| top.tmux(&["has-session"]).code != 0);
}

#[test]
fn threads_and_jobs_are_shown_in_the_chosen_order() {
    let mut app = App::start(&["img"]);
    app.ask("run socket");
    eventually(|| app.ctl("status --json").json()["oldest-job-ms"].as_u64() > Some(50));
    app.ask("run spin");
    let Some(top) = Top::start(&[&app.pid.to_string()]) else { return };
    let comes_first = |title: &str, first: &str, second: &str| {
        eventually(|| {
            let screen = top.screen();
            screen.contains(title)
                && screen.find(first).zip(screen.find(second)).is_some_and(|(a, b)| a < b)
        })
    };
    top.press(&["t"]);
    comes_first("Threads by age", "socket to 127.0.0.1", "spin");
    top.press(&["o"]);
    comes_first("Threads by %cpu", "spin", "socket");
    top.press(&["t"]);
    comes_first("Jobs by oldest", "socket", "spin");
    top.press(&["o"]);
    comes_first("Jobs by cpu time", "spin", "socket");
    top.press(&["t"]);
    comes_first("The rest of the process", "test-app", "1 on pipe");
    top.press(&["w"]);
    comes_first("Why", "pool img: ", "socket: not held");
}

#[test]
fn a_kinds_limit_and_queue_are_shown() {
    let mut app = App::start(&["img,limit.db=13"]);
    app.ask("block-as db 50");
    let Some(top) = Top::start(&[&app.pid.to_string()]) else { return };
    top.press(&["t", "t"]);
    let is_row = |line: &str| line.split_whitespace().take(4).eq(["│13", "13", "37", "0"]);
    eventually(|| top.screen().lines().any(is_row));
}

#[test]
fn expiring_jobs_are_shown_unasked() {
    let mut app = App::start(&["img,limit.late=1"]);
    app.ask("run late");
    let Some(top) = Top::start(&[&app.pid.to_string()]) else { return };
    top.shows(" of late in img");
    top.press(&["t", "t"]);
    top.shows("EXPIRED/S");
}

#[test]
fn a_key_reaches_no_pool_but_the_chosen_one() {
    let name = format!("top{}", std::process::id());
    let mut apps = [App::start(&[&name]), App::start(&[&name])];
    apps.sort_by_key(|app| app.pid);
    let ([other, chosen], Some(top)) = (apps, Top::start(&["--pool", &name])) else { return };
    top.shows(&format!("\n{}", chosen.pid));
    top.press(&["j"]);
    chosen.stop();
    top.shows("silent");
    top.press(&["s"]);
    chosen.process.signal(Signal::SIGCONT);
    eventually(|| !top.screen().contains("silent"));
    top.press(&["+"]);
    top.shows("concurrency: ");
    assert_eq!(chosen.ctl("get concurrency --json").json()["source"], "live");

    drop(chosen);
    top.shows("The selected pool has gone");
    top.press(&["s", "j"]);
    top.shows("Queue: 0 now");
    assert_eq!(other.ctl("get suspended").ok(), "off\n");
}

#[test]
fn it_ends_with_its_terminal_even_without_a_signal() {
    let app = App::start(&["img"]);
    let flags = OFlag::O_RDWR | OFlag::O_NOCTTY | OFlag::O_CLOEXEC;
    let pty = nix::pty::posix_openpt(flags).unwrap();
    nix::pty::unlockpt(&pty).unwrap();
    let path = nix::pty::ptsname_r(&pty).unwrap();
    let side =
        || File::from(nix::fcntl::open(&*path, flags, nix::sys::stat::Mode::empty()).unwrap());
    let mut command = Command::new("setsid");
    command.arg(pwqr_tests::artifact("pwqrctl")).args(["top", &app.pid.to_string()]);
    let mut top = Running(command.stdin(side()).stdout(side()).stderr(side()).spawn().unwrap());
    (&pty).read_exact(&mut [0; 4]).unwrap();
    drop(pty);
    assert!(matches!(top.exit_code(), Some(0 | 1)));
}
