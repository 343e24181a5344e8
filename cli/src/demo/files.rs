//! A load of real files, read from the disk and compressed. The benchmark uses this file too.

use super::load::uniform;
use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};
use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::time::Duration;

const COUNT: u64 = 128;
const SMALLEST: f64 = 8_000.0;
const LARGEST: f64 = 200_000.0;

/// Files of log lines, with as many of 8 to 40 KB as of 40 to 200 KB. They have no names, so
/// nothing is left behind however the process ends.
pub struct Files(Vec<(File, usize)>);

impl Files {
    /// Less than the CPU time of any job.
    pub const CPU: Duration = Duration::from_micros(100);

    pub fn create() -> io::Result<Self> {
        let create = |index: u64| {
            let size = (SMALLEST * (LARGEST / SMALLEST).powf(uniform(index))) as usize;
            let mut text = Vec::new();
            while text.len() < size {
                let item = (uniform(index << 32 | text.len() as u64) * 1e4) as u32;
                writeln!(text, "GET /catalogue/items/{item}/thumbnail.png HTTP/1.1 200 OK")?;
            }
            // Unlike /tmp, this is on a disk nearly everywhere.
            let mut file = tempfile::tempfile_in("/var/tmp").or_else(|_| tempfile::tempfile())?;
            file.write_all(&text[..size])?;
            // Only clean pages can be dropped from the cache.
            file.sync_data().map(|()| (file, size))
        };
        (0..COUNT).map(create).collect::<io::Result<_>>().map(Self)
    }

    /// Drops one file from the cache, reads it and deflates it.
    pub fn run(&self, job: u64) -> io::Result<()> {
        let (file, size) = &self.0[(job % COUNT) as usize];
        posix_fadvise(file, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED)?;
        let mut bytes = vec![0; *size];
        file.read_exact_at(&mut bytes, 0)?;
        std::hint::black_box(miniz_oxide::deflate::compress_to_vec(&bytes, 1));
        Ok(())
    }
}
