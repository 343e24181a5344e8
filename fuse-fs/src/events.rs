//! One reader of an `events` file. What a read does at the end depends on how the reader behaves:
//! `cat` wants to wait there, whereas `tail -f`, `grep -r` and users of `poll` must not.

use crate::changes::Changes;
use fuser::{Errno, FileHandle, PollEvents, PollNotifier};
use nix::sys::signal::Signal;
use pwqr_agent::lock;
use pwqr_agent::status::Status;
use std::collections::VecDeque;
use std::sync::{Arc, LazyLock, Mutex};
use std::time::{Duration, Instant};

/// A reader whose signals cannot be seen is interrupted after this many waits, and reads again.
const BLIND_WAITS: u32 = 20;
/// One that is told to stop is let do so after this many.
const STOP_WAITS: u32 = 20;

/// The kernel aborts the whole mount if a request takes longer than this. It reads its settings when it
/// mounts, so this must be forced then.
pub(crate) static REQUEST_TIMEOUT: LazyLock<Option<Duration>> = LazyLock::new(|| {
    let seconds = |name| {
        let text = std::fs::read_to_string(format!("/proc/sys/fs/fuse/{name}_request_timeout"));
        text.ok()?.trim().parse().ok().filter(|&seconds| seconds > 0)
    };
    ["default", "max"].into_iter().filter_map(seconds).min().map(Duration::from_secs)
});

#[derive(Clone, Copy, Eq, PartialEq)]
pub(crate) enum Manner {
    /// It gets the lines since it opened the file, and waits for more.
    Waits,
    /// The same without waiting.
    Polls,
    /// It has sought the end, so it goes by offsets and the file's size.
    Seeks,
}

struct Reader {
    manner: Manner,
    next: u64,
    /// What is left of a line that is for this reader alone.
    own: VecDeque<u8>,
}

pub(crate) struct Events {
    changes: Arc<Changes>,
    reader: Mutex<Reader>,
}

/// What a waiting thread's signals would do to it.
#[derive(Clone, Copy)]
enum Pending {
    Nothing,
    Stop,
    HandlerOrDeath,
}

/// The kernel would tell us, but `fuser` does not pass that on, and then not even SIGKILL ends a read
/// before we answer it.
fn pending(tid: u32) -> Option<Pending> {
    use Signal::{SIGSTOP, SIGTSTP, SIGTTIN, SIGTTOU};
    let status = Status::read(format!("/proc/{tid}"))?;
    let pending = (status.bits("SigPnd")? | status.bits("ShdPnd")?) & !status.bits("SigBlk")?;
    let stops: u128 =
        [SIGSTOP, SIGTSTP, SIGTTIN, SIGTTOU].map(|it| 1 << (it as u32 - 1)).iter().sum();
    Some(match pending & (!stops | status.bits("SigCgt")?) {
        _ if pending == 0 => Pending::Nothing,
        0 => Pending::Stop,
        _ => Pending::HandlerOrDeath,
    })
}

impl Events {
    pub fn new(changes: Arc<Changes>, manner: Manner) -> Self {
        let next = changes.text().len();
        Self { changes, reader: Mutex::new(Reader { manner, next, own: VecDeque::new() }) }
    }

    /// `waiter` is the calling thread, unless it asked not to block.
    pub fn read(&self, offset: u64, size: usize, waiter: Option<u32>) -> Result<Vec<u8>, Errno> {
        let mut reader = lock(&self.reader);
        if let Some(tid) =
            waiter.filter(|_| reader.manner == Manner::Waits && reader.own.is_empty())
        {
            let next = reader.next;
            drop(reader);
            let own = self.wait(tid, next)?;
            reader = lock(&self.reader);
            reader.own.extend(own.bytes());
        }
        if let len @ 1.. = reader.own.len().min(size) {
            return Ok(reader.own.drain(..len).collect());
        }
        let from = if reader.manner == Manner::Seeks { offset } else { reader.next };
        let bytes;
        (bytes, reader.next) = self.changes.text().read(from, size);
        Ok(bytes)
    }

    /// Waits for the text to grow beyond `offset`, or returns a line to read meanwhile.
    ///
    /// A thread can stop only once its read has returned, and FUSE cannot have a read restarted. Most
    /// programs that catch no signal die of `EINTR`, so such a reader is told what it already knows.
    /// So is one that has waited for half of [`REQUEST_TIMEOUT`].
    fn wait(&self, tid: u32, offset: u64) -> Result<String, Errno> {
        let (began, mut stopping_for) = (Instant::now(), 0);
        let is_overdue = || REQUEST_TIMEOUT.is_some_and(|timeout| began.elapsed() >= timeout / 2);
        let known = || self.changes.text().capacity_line.clone();
        for waits in (1..).take_while(|_| !self.changes.await_more(offset)) {
            stopping_for = match pending(tid) {
                Some(Pending::Stop) if stopping_for >= STOP_WAITS => return Ok(known()),
                _ if is_overdue() => return Ok(known()),
                Some(Pending::Stop) => stopping_for + 1,
                Some(Pending::Nothing) => 0,
                None if waits < BLIND_WAITS => 0,
                Some(Pending::HandlerOrDeath) | None => return Err(Errno::EINTR),
            };
        }
        Ok(String::new())
    }

    pub fn sought_end(&self) {
        lock(&self.reader).manner = Manner::Seeks;
    }

    pub fn poll(&self, handle: FileHandle, poller: PollNotifier) -> PollEvents {
        let (mut reader, mut text) = (lock(&self.reader), self.changes.text());
        if reader.manner == Manner::Waits {
            reader.manner = Manner::Polls;
        }
        text.pollers.insert(handle, poller);
        let mut ready = PollEvents::empty();
        ready.set(PollEvents::POLLIN | PollEvents::POLLPRI, reader.next < text.len());
        ready.set(PollEvents::POLLHUP, text.gone);
        ready
    }

    pub fn close(&self, handle: FileHandle) {
        self.changes.text().pollers.remove(&handle);
    }
}
