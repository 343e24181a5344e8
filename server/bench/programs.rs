//! The server and `wrk`, as child processes.

use std::error::Error;
use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};

pub type Result<T> = std::result::Result<T, Box<dyn Error>>;

pub struct Server {
    child: Child,
    url: String,
}

impl Server {
    pub fn start(pool: &str) -> Result<Self> {
        let mut command = Command::new(std::env::current_exe()?.with_file_name("server"));
        command.args(["--pool", pool, "--listen", "127.0.0.1:0"]).stdout(Stdio::piped());
        let child = command.spawn().map_err(|error| format!("build the server first: {error}"))?;
        let mut server = Self { child, url: String::new() };
        let stdout = BufReader::new(server.child.stdout.take().expect("piped"));
        server.url = stdout.lines().next().ok_or("the server did not start")??;
        Ok(server)
    }

    /// A number from `/proc/PID/status`.
    pub fn status(&self, field: &str) -> Result<f64> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.child.id()))?;
        let value =
            status.lines().find_map(|line| line.strip_prefix(field)?.split_whitespace().next());
        Ok(value.ok_or(format!("no {field} in the server's status"))?.parse()?)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // Not SIGKILL, so that it removes its data.
        let _ = Command::new("sh").args(["-c", &format!("kill {}", self.child.id())]).status();
        let _ = self.child.wait();
    }
}

pub struct Load<'a> {
    /// Endpoints and their shares.
    pub mix: &'a [(&'a str, f64)],
    pub connections: u32,
    pub mean_pause_ms: f64,
    pub seconds: u32,
    pub seed: u32,
}

#[derive(Clone, Copy)]
pub struct Outcome {
    pub per_second: f64,
    pub p99_ms: f64,
}

pub struct Wrk(Child);

impl Wrk {
    pub fn start(server: &Server, load: Load<'_>) -> Result<Self> {
        let script = concat!(env!("CARGO_MANIFEST_DIR"), "/bench/load.lua");
        let mut wrk = Command::new("wrk");
        wrk.args(["-t1", "--timeout", "60s", "-s", script]).stdout(Stdio::piped());
        wrk.args([format!("-c{}", load.connections), format!("-d{}s", load.seconds)]);
        wrk.args([&server.url, "--", &load.mean_pause_ms.to_string(), &load.seed.to_string()]);
        wrk.args(load.mix.iter().map(|(endpoint, share)| format!("{endpoint}={share}")));
        Ok(Self(wrk.spawn().map_err(|error| format!("cannot run wrk: {error}"))?))
    }

    pub fn is_running(&mut self) -> Result<bool> {
        Ok(self.0.try_wait()?.is_none())
    }

    pub fn finish(self) -> Result<Outcome> {
        let output = String::from_utf8(self.0.wait_with_output()?.stdout)?;
        match Vec::from_iter(output.lines().last().unwrap_or_default().split(' '))[..] {
            [rate, p99, "0"] => Ok(Outcome { per_second: rate.parse()?, p99_ms: p99.parse()? }),
            _ => Err(format!("requests failed:\n{output}").into()),
        }
    }
}
