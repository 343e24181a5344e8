//! One reader of an `events` file. What a read does at the end depends on how the reader behaves:
//! `cat` wants to wait there, whereas `tail -f`, `grep -r` and users of `poll` must not.

use crate::changes::Changes;
use fuser::{Errno, FileHandle, PollEvents, PollNotifier};
use pwqr_agent::lock;
use pwqr_agent::status::Status;
use std::sync::{Arc, Mutex};

/// A reader whose signals cannot be seen is interrupted after this many waits, and reads again.
const BLIND_WAITS: u32 = 20;

#[derive(Clone, Copy, Eq, PartialEq)]
enum Manner {
    /// It gets the lines since it opened the file, and waits for more.
    Waits,
    /// The same without waiting.
    Polls,
    /// It has sought the end, so it goes by offsets and the file's size.
    Seeks,
}

#[derive(Clone, Copy)]
struct Reader {
    manner: Manner,
    next: u64,
}

pub(crate) struct Events {
    changes: Arc<Changes>,
    reader: Mutex<Reader>,
}

/// Whether a thread has a signal to take. The kernel would tell us, but `fuser` does not pass that
/// on, and then not even SIGKILL ends a read before we answer it.
fn is_signalled(tid: u32) -> Option<bool> {
    let status = Status::read(format!("/proc/{tid}"))?;
    let pending = status.signals("SigPnd")? | status.signals("ShdPnd")?;
    Some(pending & !status.signals("SigBlk")? != 0)
}

impl Events {
    pub fn new(changes: Arc<Changes>) -> Self {
        let next = changes.text().len();
        Self { changes, reader: Mutex::new(Reader { manner: Manner::Waits, next }) }
    }

    /// `waiter` is the calling thread, unless it asked not to block.
    pub fn read(&self, offset: u64, size: usize, waiter: Option<u32>) -> Result<Vec<u8>, Errno> {
        let Reader { manner, next } = *lock(&self.reader);
        if let Some(tid) = waiter.filter(|_| manner == Manner::Waits) {
            for waits in (1..).take_while(|_| !self.changes.await_more(next)) {
                if is_signalled(tid).unwrap_or(waits >= BLIND_WAITS) {
                    return Err(Errno::EINTR);
                }
            }
        }
        let mut reader = lock(&self.reader);
        let from = if manner == Manner::Seeks { offset } else { reader.next };
        let bytes;
        (bytes, reader.next) = self.changes.text().read(from, size);
        Ok(bytes)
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
