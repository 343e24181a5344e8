//! Open files and directories. Each is bound to one pool of one process from the moment it opens.

use crate::events::Events;
use crate::tree::{Item, Located, Node};
use fuser::{Errno, OpenAccMode};
use pwqr_agent::lock;
use std::sync::Mutex;

pub(crate) enum Handle {
    Listing(Vec<(String, Node)>),
    Events(Events),
    File(Box<Located>, Mutex<Snapshot>),
}

#[derive(Default)]
pub(crate) struct Snapshot {
    content: Vec<u8>,
    /// Whether a read has begun, so that the next from the start is a new one.
    begun: bool,
}

impl Handle {
    pub fn open(file: Located, mode: OpenAccMode) -> Result<Self, Errno> {
        // The mode bits do not stop root.
        if mode != OpenAccMode::O_RDONLY && !file.is_writable() {
            return Err(Errno::EACCES);
        }
        if file.item == Item::Events {
            return Events::watch(file).map(Self::Events).map_err(|_| Errno::ENOMEM);
        }
        let content = if mode == OpenAccMode::O_WRONLY { Vec::new() } else { file.content()? };
        Ok(Self::File(Box::new(file), Mutex::new(Snapshot { content, begun: false })))
    }

    pub fn read(&self, offset: u64, size: usize) -> Result<Vec<u8>, Errno> {
        match self {
            Self::Listing(_) => Err(Errno::EISDIR),
            Self::Events(events) => Ok(events.read(size)),
            Self::File(file, snapshot) => {
                let mut snapshot = lock(snapshot);
                if offset == 0 && std::mem::replace(&mut snapshot.begun, true) {
                    check_owner(file)?;
                    snapshot.content = file.content()?;
                }
                Ok(snapshot.content.iter().skip(offset as usize).take(size).copied().collect())
            }
        }
    }

    /// Each write is one whole value.
    pub fn write(&self, offset: u64, data: &[u8]) -> Result<(), Errno> {
        let Self::File(file, snapshot) = self else { return Err(Errno::EBADF) };
        let Item::Value(key) = file.item else { return Err(Errno::EBADF) };
        // Unbuffered writers send the newline by itself.
        if offset > 0 && data.trim_ascii().is_empty() {
            return Ok(());
        }
        check_owner(file)?;
        let value = std::str::from_utf8(data).map_err(|_| Errno::EINVAL)?;
        file.process.set(file.pool.id, key, value).map_err(crate::errno)?;
        lock(snapshot).begun = true;
        Ok(())
    }
}

/// The kernel checked the opener against the owner that the process had then.
fn check_owner(file: &Located) -> Result<(), Errno> {
    if file.process.owner().map_err(crate::errno)? == file.owner {
        Ok(())
    } else {
        Err(Errno::EACCES)
    }
}
