//! Driving the real binaries: a separate application, `pwqrctl` and its mount.

use crate::harness::eventually;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStdout, Command, Stdio};
use tempfile::TempDir;

/// A folder that every user can enter.
pub fn open_dir() -> TempDir {
    let dir = tempfile::tempdir().unwrap();
    fs::set_permissions(dir.path(), fs::Permissions::from_mode(0o777)).unwrap();
    dir
}

/// A binary of the workspace run as another user, from a copy in `dir` that the user can reach.
pub fn as_user(uid: u32, binary: &str, dir: &Path) -> Command {
    let copy = dir.join(binary);
    // By another process: a file that we had open for writing while a test forked could not run.
    assert!(
        copy.exists()
            || Command::new("cp").arg(crate::artifact(binary)).arg(dir).status().unwrap().success()
    );
    let mut command = Command::new(copy);
    command.uid(uid).gid(uid).current_dir(dir);
    command
}

/// What a command printed, and its exit code.
#[derive(Debug)]
pub struct Ran {
    pub code: i32,
    pub out: String,
    pub err: String,
}

impl Ran {
    pub fn of(command: &mut Command) -> Self {
        let output = command.output().unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        Self {
            code: output.status.code().unwrap_or(-1),
            out: text(output.stdout),
            err: text(output.stderr),
        }
    }

    #[track_caller]
    pub fn ok(self) -> String {
        assert_eq!(self.code, 0, "{self:?}");
        self.out
    }

    #[track_caller]
    pub fn json(self) -> serde_json::Value {
        serde_json::from_str(&self.ok()).unwrap()
    }

    #[track_caller]
    pub fn fails(self, code: i32, saying: &str) {
        assert!(
            self.code == code && self.err.contains(saying),
            "expected {code} and {saying:?}: {self:?}"
        );
    }
}

pub fn pwqrctl() -> Command {
    Command::new(crate::artifact("pwqrctl"))
}

/// Runs `pwqrctl` with arguments separated by spaces.
pub fn ctl(args: &str) -> Ran {
    Ran::of(pwqrctl().args(args.split(' ')))
}

/// A child that is killed when the test ends.
pub struct Running(pub Child);

impl Running {
    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.0.id() as i32), signal).unwrap();
    }

    pub fn exit_code(&mut self) -> Option<i32> {
        eventually(|| self.0.try_wait().unwrap().is_some());
        self.0.wait().unwrap().code()
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = (self.0.kill(), self.0.wait());
    }
}

/// A process that answers a line for each line that it is sent, as `test-app` does.
pub struct App {
    pub process: Running,
    pub pid: u32,
    replies: BufReader<ChildStdout>,
}

impl App {
    pub fn command() -> Command {
        Command::new(crate::artifact("test-app"))
    }

    /// A `test-app` with these pools, each `name` or `name,key=value,...`.
    pub fn start(pools: &[&str]) -> Self {
        Self::spawn(Self::command().args(pools))
    }

    pub fn spawn(command: &mut Command) -> Self {
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let replies = BufReader::new(child.stdout.take().unwrap());
        let mut app = Self { pid: child.id(), process: Running(child), replies };
        assert_eq!(app.reply(), "ready");
        app
    }

    pub fn ask(&mut self, request: &str) -> String {
        writeln!(self.process.0.stdin.as_ref().unwrap(), "{request}").unwrap();
        self.reply()
    }

    fn reply(&mut self) -> String {
        (&mut self.replies).lines().next().expect("the application exited").unwrap()
    }

    /// Runs `pwqrctl <command> <pid> <rest>`.
    pub fn ctl(&self, args: &str) -> Ran {
        let mut words = args.split(' ');
        Ran::of(pwqrctl().args(words.next()).arg(self.pid.to_string()).args(words))
    }

    pub fn stop(&self) {
        self.process.signal(Signal::SIGSTOP);
        let stopped = |task: fs::DirEntry| {
            fs::read_to_string(task.path().join("status"))
                .map_or(true, |status| status.contains("State:\tT"))
        };
        eventually(|| {
            fs::read_dir(format!("/proc/{}/task", self.pid)).unwrap().flatten().all(stopped)
        });
    }
}

pub fn is_mounted(dir: &Path) -> bool {
    fs::read_to_string("/proc/self/mounts").unwrap().contains(&format!(" {} ", dir.display()))
}

/// A running `pwqrctl mount`.
pub struct Mounted {
    pub server: Running,
    pub dir: PathBuf,
    _parent: TempDir,
}

impl Mounted {
    /// `None`, said aloud, where FUSE cannot be used.
    pub fn start(options: &[&str]) -> Option<Self> {
        let fuse = ctl("doctor --json")
            .json()
            .as_array()
            .unwrap()
            .iter()
            .any(|check| check["subject"] == "FUSE" && check["ok"] == true);
        crate::harness::privileged("FUSE", fuse).then(|| Self::by(pwqrctl(), options))
    }

    pub fn by(mut pwqrctl: Command, options: &[&str]) -> Self {
        let parent = open_dir();
        let dir = parent.path().join("pwqr");
        let mut server = Running(
            pwqrctl.arg("mount").arg(&dir).args(options).stderr(Stdio::piped()).spawn().unwrap(),
        );
        eventually(|| is_mounted(&dir) || server.0.try_wait().unwrap().is_some());
        let mut mounted = Self { server, dir, _parent: parent };
        assert!(is_mounted(&mounted.dir), "{}", mounted.complaints());
        mounted
    }

    pub fn path(&self, app: &App, file: &str) -> PathBuf {
        self.dir.join(app.pid.to_string()).join(file)
    }

    #[track_caller]
    pub fn read(&self, app: &App, file: &str) -> String {
        fs::read_to_string(self.path(app, file)).unwrap()
    }

    /// What the server wrote to standard error, once it has exited.
    pub fn complaints(&mut self) -> String {
        std::io::read_to_string(self.server.0.stderr.take().unwrap()).unwrap()
    }
}

impl Drop for Mounted {
    fn drop(&mut self) {
        let _ = pwqrctl().arg("unmount").arg(&self.dir).output();
    }
}
