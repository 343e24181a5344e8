//! A real PostgreSQL, with its default of 100 connections, on a socket in a temporary folder.

use crate::Figures;
use crate::arrivals::Arrivals;
use crate::pools::Executor;
use crate::setup::cpus;
use crate::shared::{LENGTH, backlog, less_failures};
use nix::unistd::{User, geteuid};
use pwqr_core::Dispatch;
use pwqr_tests::load::{Slots, is_among, uniform};
use std::cell::RefCell;
use std::io::{self, BufReader, Read, Write};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

/// As if the server were across a network.
const ROUND_TRIP: Duration = Duration::from_micros(500);
const HOT_ROWS: u32 = 4;

struct Server {
    dir: tempfile::TempDir,
    /// It refuses to run as root.
    user: Option<User>,
}

impl Server {
    fn start() -> Self {
        let user = geteuid().is_root().then(|| User::from_name("nobody").unwrap().unwrap());
        let server = Self { dir: tempfile::tempdir().unwrap(), user };
        nix::unistd::chown(server.dir.path(), server.user.as_ref().map(|it| it.uid), None).unwrap();
        server.run("initdb", &["--auth=trust", "--username=bench", "--no-sync"]);
        let options = format!("-h '' -k '{}' -c fsync=off", server.dir.path().display());
        server.run("pg_ctl", &["start", "--log=log", "--options", &options]);
        server
    }

    fn run(&self, program: &str, args: &[&str]) {
        let versions = std::fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
        let newest = versions.map(|version| version.path().join("bin").join(program)).max();
        let mut command = Command::new(newest.expect("this scenario needs Debian's postgresql"));
        if let Some(user) = &self.user {
            command.uid(user.uid.as_raw()).gid(user.gid.as_raw());
        }
        let output =
            command.current_dir(&self.dir).env("PGDATA", "data").args(args).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    }

    fn socket(&self) -> PathBuf {
        self.dir.path().join(".s.PGSQL.5432")
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.run("pg_ctl", &["stop", "--mode=immediate"]);
    }
}

/// As much of the wire protocol as it takes to log in without a password and send simple queries.
struct Connection(BufReader<UnixStream>);

impl Connection {
    fn open(socket: &Path) -> io::Result<Self> {
        let mut connection = Self(BufReader::new(UnixStream::connect(socket)?));
        // Version 3.0, and then names and values.
        connection.exchange(b"", b"\0\x03\0\0user\0bench\0database\0postgres\0\0")?;
        Ok(connection)
    }

    fn query(&mut self, sql: &str) -> io::Result<()> {
        self.exchange(b"Q", format!("{sql}\0").as_bytes())
    }

    /// Sends a message, and reads until the server is ready for the next. A length counts itself.
    fn exchange(&mut self, tag: &[u8], body: &[u8]) -> io::Result<()> {
        std::thread::sleep(ROUND_TRIP);
        self.0
            .get_ref()
            .write_all(&[tag, &(body.len() as u32 + 4).to_be_bytes(), body].concat())?;
        loop {
            let mut head = [0; 5];
            self.0.read_exact(&mut head)?;
            let [tag, length @ ..] = head;
            let mut body = vec![0; u32::from_be_bytes(length) as usize - 4];
            self.0.read_exact(&mut body)?;
            match tag {
                b'Z' => return Ok(()),
                b'E' => return Err(io::Error::other(String::from_utf8_lossy(&body))),
                _ => {}
            }
        }
    }
}

/// Each job updates one of a few rows in a transaction, on its thread's own connection.
pub fn transactions(pool: &str, sites: u64) -> Figures {
    thread_local!(static CONNECTION: RefCell<Option<Connection>> = const { RefCell::new(None) });
    static REFUSED: AtomicUsize = AtomicUsize::new(0);
    let server = Server::start();
    let socket = server.socket();
    let create = format!("CREATE TABLE hot AS SELECT generate_series(1, {HOT_ROWS}) id, 0 n");
    Connection::open(&socket).and_then(|mut it| it.query(&create)).unwrap();
    let figures = backlog(pool, sites, move |job| {
        let Ok(mut connection) = CONNECTION.take().map_or_else(|| Connection::open(&socket), Ok)
        else {
            REFUSED.fetch_add(1, SeqCst);
            return;
        };
        let row = 1 + (uniform(job) * f64::from(HOT_ROWS)) as u32;
        let update = format!("UPDATE hot SET n = n + 1 WHERE id = {row}");
        // Only the server's end, after the trial, can fail it.
        let _ = ["BEGIN", &update, "COMMIT"].iter().try_for_each(|sql| connection.query(sql));
        CONNECTION.set(Some(connection));
    });
    less_failures(figures, REFUSED.load(SeqCst))
}

/// Each second 5,000 reads of 0.2 ms come with deadlines of 250 ms, beside reports that would keep all
/// the CPUs busy by themselves. Each sort has up to 20 connections.
pub fn reads_and_reports(pool: &str) -> Figures {
    const READS: f64 = 5000.0;
    const REPORT: &str = "SELECT sum(i) FROM generate_series(1, 300000) i";
    static SLOTS: [Slots; 2] = [const { Slots::new(20) }; 2];
    static IDLE: Mutex<Vec<Connection>> = Mutex::new(Vec::new());
    static IN_TIME: [AtomicUsize; 2] = [const { AtomicUsize::new(0) }; 2];
    let (server, pool) = (Server::start(), Executor::new(pool).pwqr());
    IDLE.lock().unwrap().extend((0..40).map(|_| Connection::open(&server.socket()).unwrap()));
    let began = Instant::now();
    IDLE.lock().unwrap()[0].query(REPORT).unwrap();
    let reports = cpus() as f64 / began.elapsed().as_secs_f64();
    let sorts = [("read", "SELECT 1", 250), ("report", REPORT, 5000)];
    let offered = [const { AtomicUsize::new(0) }; 2];
    Arrivals::run(READS + reports, LENGTH, |job, _| {
        let sort = usize::from(is_among(job, reports / (READS + reports)));
        let (label, sql, patience) = sorts[sort];
        let (came, patience) = (Instant::now(), Duration::from_millis(patience));
        let query = move || {
            let mut connection = IDLE.lock().unwrap().pop().unwrap();
            let is_in_time = connection.query(sql).is_ok() && came.elapsed() <= patience;
            IDLE.lock().unwrap().push(connection);
            IN_TIME[sort].fetch_add(is_in_time.into(), SeqCst);
        };
        let how = Dispatch::new().label(label).deadline(patience);
        pool.execute_with(how, move || SLOTS[sort].with(query)).unwrap();
        offered[sort].fetch_add(1, SeqCst);
    });
    pool.wait_idle();
    let share = |sort: usize| IN_TIME[sort].load(SeqCst) as f64 / offered[sort].load(SeqCst) as f64;
    vec![("% of reads in time", 100.0 * share(0)), ("% of reports in time", 100.0 * share(1))]
}
