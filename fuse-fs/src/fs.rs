//! The FUSE protocol, mapped onto the tree. Nothing is cached, so processes come and go at once.

use crate::handle::Handle;
use crate::inodes::Inodes;
use crate::tree::{Node, Permissions, Tree};
use fuser::{
    BsdFileFlags, Errno, FileAttr, FileHandle, FileType, Filesystem, FopenFlags, Generation,
    INodeNo, InitFlags, KernelConfig, LockOwner, OpenFlags, Owner, PollEvents, PollFlags,
    PollNotifier, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory, ReplyEmpty, ReplyEntry,
    ReplyOpen, ReplyPoll, ReplyWrite, Request, TimeOrNow, WriteFlags,
};
use pwqr_agent::lock;
use std::collections::HashMap;
use std::ffi::OsStr;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};
use std::{io, thread};

const NO_CACHE: Duration = Duration::ZERO;
const SWEEP_PERIOD: Duration = Duration::from_secs(5);

#[derive(Default)]
struct State {
    tree: Tree,
    inodes: Mutex<Inodes>,
    handles: Mutex<HashMap<u64, Arc<Handle>>>,
    handles_issued: AtomicU64,
}

#[derive(Default)]
pub(crate) struct Fs(Arc<State>);

fn kind(node: Node) -> FileType {
    if node.is_dir() { FileType::Directory } else { FileType::RegularFile }
}

/// As in `/proc`, files have no size until they are read.
fn attributes(
    ino: INodeNo,
    node: Node,
    Permissions { owner: (uid, gid), mode }: Permissions,
) -> FileAttr {
    let now = SystemTime::now();
    FileAttr {
        ino,
        size: 0,
        blocks: 0,
        atime: now,
        mtime: now,
        ctime: now,
        crtime: now,
        kind: kind(node),
        perm: mode,
        nlink: 1,
        uid,
        gid,
        rdev: 0,
        blksize: 4096,
        flags: 0,
    }
}

impl State {
    fn node(&self, ino: INodeNo) -> Result<Node, Errno> {
        lock(&self.inodes).node(ino)
    }

    fn handle(&self, fh: FileHandle) -> Result<Arc<Handle>, Errno> {
        lock(&self.handles).get(&fh.0).cloned().ok_or(Errno::EBADF)
    }

    fn opened(&self, handle: Result<Handle, Errno>, flags: FopenFlags, reply: ReplyOpen) {
        match handle {
            Ok(handle) => {
                let fh = self.handles_issued.fetch_add(1, Ordering::Relaxed);
                lock(&self.handles).insert(fh, Arc::new(handle));
                reply.opened(FileHandle(fh), flags);
            }
            Err(errno) => reply.error(errno),
        }
    }
}

impl Fs {
    /// Any request may wait for a process that does not answer, so each gets a thread. If none can
    /// be started, the dropped reply says `EIO`.
    fn detach(&self, serve: impl FnOnce(&State) + Send + 'static) {
        let state = self.0.clone();
        let _ = thread::Builder::new().spawn(move || serve(&state));
    }

    fn stat(&self, ino: INodeNo, reply: ReplyAttr) {
        self.detach(move |state| {
            match state.node(ino).and_then(|node| Ok((node, state.tree.permissions(node)?))) {
                Ok((node, permissions)) => {
                    reply.attr(&NO_CACHE, &attributes(ino, node, permissions))
                }
                Err(errno) => reply.error(errno),
            }
        });
    }

    fn close(&self, fh: FileHandle, reply: ReplyEmpty) {
        lock(&self.0.handles).remove(&fh.0);
        reply.ok();
    }
}

impl Filesystem for Fs {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        // Or one slow lookup would hold the root directory's lock against all others.
        let _ = config.add_capabilities(InitFlags::FUSE_PARALLEL_DIROPS);
        let state = Arc::downgrade(&self.0);
        let sweep = move || {
            while state.upgrade().map(|state| state.tree.processes.sweep()).is_some() {
                thread::sleep(SWEEP_PERIOD);
            }
        };
        thread::Builder::new().spawn(sweep).map(drop)
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let name = name.to_string_lossy().into_owned();
        self.detach(move |state| {
            let found = state.node(parent).and_then(|parent| state.tree.lookup(parent, &name));
            match found.and_then(|node| Ok((node, state.tree.permissions(node)?))) {
                Ok((node, permissions)) => {
                    let ino = lock(&state.inodes).remember(node);
                    reply.entry(&NO_CACHE, &attributes(ino, node, permissions), Generation(0));
                }
                Err(errno) => reply.error(errno),
            }
        });
    }

    fn forget(&self, _: &Request, ino: INodeNo, lookups: u64) {
        lock(&self.0.inodes).forget(ino, lookups);
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.stat(ino, reply);
    }

    /// Truncation and times are accepted and change nothing, as `echo >` needs.
    fn setattr(
        &self,
        _: &Request,
        ino: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        _size: Option<u64>,
        _: Option<TimeOrNow>,
        _: Option<TimeOrNow>,
        _: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        _: bool,
        reply: ReplyAttr,
    ) {
        if mode.or(uid).or(gid).is_some() {
            reply.error(Errno::EPERM)
        } else {
            self.stat(ino, reply)
        }
    }

    /// A mistyped name in `echo >` ends here.
    fn create(
        &self,
        _: &Request,
        _: INodeNo,
        _: &OsStr,
        _: u32,
        _: u32,
        _: i32,
        _: bool,
        _: Owner,
        reply: ReplyCreate,
    ) {
        reply.error(Errno::EACCES);
    }

    fn open(&self, _: &Request, ino: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        self.detach(move |state| {
            let file = state.node(ino).and_then(|node| state.tree.locate(node));
            state.opened(
                file.and_then(|file| Handle::open(file, flags.acc_mode())),
                FopenFlags::FOPEN_DIRECT_IO,
                reply,
            );
        });
    }

    fn read(
        &self,
        _: &Request,
        _: INodeNo,
        fh: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        self.detach(move |state| {
            match state.handle(fh).and_then(|handle| handle.read(offset, size as usize)) {
                Ok(data) => reply.data(&data),
                Err(errno) => reply.error(errno),
            }
        });
    }

    fn write(
        &self,
        _: &Request,
        _: INodeNo,
        fh: FileHandle,
        offset: u64,
        data: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let data = data.to_vec();
        self.detach(move |state| {
            match state.handle(fh).and_then(|handle| handle.write(offset, &data)) {
                Ok(()) => reply.written(data.len() as u32),
                Err(errno) => reply.error(errno),
            }
        });
    }

    fn poll(
        &self,
        _: &Request,
        _: INodeNo,
        fh: FileHandle,
        poller: PollNotifier,
        _: PollEvents,
        _: PollFlags,
        reply: ReplyPoll,
    ) {
        match self.0.handle(fh).as_deref() {
            Ok(Handle::Events(events)) => reply.poll(events.poll(poller)),
            _ => reply.poll(PollEvents::POLLIN | PollEvents::POLLOUT),
        }
    }

    fn release(
        &self,
        _: &Request,
        _: INodeNo,
        fh: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.close(fh, reply);
    }

    fn opendir(&self, _: &Request, ino: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        self.detach(move |state| {
            let listing = state.node(ino).and_then(|node| {
                let dots = [".", ".."].map(|name| (name.to_owned(), node));
                Ok(Handle::Listing(dots.into_iter().chain(state.tree.children(node)?).collect()))
            });
            state.opened(listing, FopenFlags::empty(), reply);
        });
    }

    fn readdir(
        &self,
        _: &Request,
        _: INodeNo,
        fh: FileHandle,
        offset: u64,
        mut reply: ReplyDirectory,
    ) {
        let handle = self.0.handle(fh);
        let Ok(Handle::Listing(entries)) = handle.as_deref() else {
            return reply.error(Errno::EBADF);
        };
        for (next, (name, node)) in (1..).zip(entries).skip(offset as usize) {
            if reply.add(lock(&self.0.inodes).number(*node), next, kind(*node), name) {
                break;
            }
        }
        reply.ok();
    }

    fn releasedir(&self, _: &Request, _: INodeNo, fh: FileHandle, _: OpenFlags, reply: ReplyEmpty) {
        self.close(fh, reply);
    }
}
