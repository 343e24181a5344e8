//! The FUSE protocol, mapped onto the tree.

use crate::attributes::{Lifetime, attributes, kind, lifetime};
use crate::changes::OpenChanges;
use crate::events::{Manner, REQUEST_TIMEOUT};
use crate::handle::Handle;
use crate::inodes::Inodes;
use crate::sizes::Sizes;
use crate::tree::{Ask, Node, Tree};
use crate::walks::Walks;
use fuser::{
    BsdFileFlags, Errno, FileAttr, FileHandle, Filesystem, FopenFlags, Generation, INodeNo,
    InitFlags, KernelConfig, LockOwner, Notifier, OpenFlags, Owner, PollEvents, PollFlags,
    PollNotifier, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory, ReplyEmpty, ReplyEntry,
    ReplyOpen, ReplyPoll, ReplyWrite, Request, TimeOrNow, WriteFlags,
};
use pwqr_agent::lock;
use std::collections::HashMap;
use std::ffi::OsStr;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, LazyLock, Mutex};
use std::time::{Duration, SystemTime};
use std::{io, thread};

const SWEEP_PERIOD: Duration = Duration::from_secs(5);

#[derive(Default)]
struct State {
    tree: Tree,
    changes: OpenChanges,
    sizes: Sizes,
    walks: Walks,
    inodes: Mutex<Inodes>,
    handles: Mutex<HashMap<u64, Arc<Handle>>>,
    handles_issued: AtomicU64,
}

#[derive(Clone, Default)]
pub(crate) struct Fs(Arc<State>);

impl State {
    fn node(&self, ino: INodeNo) -> Result<Node, Errno> {
        lock(&self.inodes).node(ino)
    }

    fn handle(&self, fh: FileHandle) -> Result<Arc<Handle>, Errno> {
        lock(&self.handles).get(&fh.0).cloned().ok_or(Errno::EBADF)
    }

    fn attributes(
        &self,
        node: Node,
        ask: Ask,
        ino: impl FnOnce() -> INodeNo,
    ) -> Result<(FileAttr, Lifetime), Errno> {
        let changes = self.changes.get(node);
        let (permissions, size) = match (self.tree.permissions(node, ask), changes) {
            (now, Some(changes)) => {
                (now.unwrap_or(changes.permissions), Some(changes.text().len()))
            }
            (now, None) => (now?, None),
        };
        let ino = ino();
        let size = size.unwrap_or_else(|| self.sizes.of(ino));
        Ok((attributes(ino, node, permissions, size), lifetime(node)))
    }

    fn opened(&self, ino: INodeNo, handle: Result<Handle, Errno>, reply: ReplyOpen) {
        match handle {
            Ok(handle) => {
                let fh = self.handles_issued.fetch_add(1, Ordering::Relaxed);
                handle.size().inspect(|&size| self.sizes.open(FileHandle(fh), ino, size));
                let mut flags = FopenFlags::empty();
                flags.set(FopenFlags::FOPEN_DIRECT_IO, !matches!(handle, Handle::Listing(_)));
                lock(&self.handles).insert(fh, Arc::new(handle));
                reply.opened(FileHandle(fh), flags);
            }
            // The kernel then walks the path afresh, in case another pool has taken the name.
            Err(errno) if errno == Errno::ENOENT || errno == Errno::ESRCH => {
                reply.error(Errno::ESTALE)
            }
            Err(errno) => reply.error(errno),
        }
    }
}

impl Fs {
    pub fn connect(&self, kernel: Notifier) {
        self.0.sizes.kernel.get_or_init(|| kernel);
    }

    /// A request that may wait for a process gets a thread. If none can be started, the dropped
    /// reply says `EIO`.
    fn detach(&self, serve: impl FnOnce(&State) + Send + 'static) {
        let state = self.0.clone();
        let _ = thread::Builder::new().spawn(move || serve(&state));
    }

    /// Most steps of a path need only what processes have posted, and so no thread.
    fn resolve<T>(
        &self,
        find: impl Fn(&State, Ask) -> Result<T, Errno> + Send + 'static,
        reply: impl FnOnce(Result<T, Errno>) + Send + 'static,
    ) {
        match find(&self.0, Ask::Never) {
            Ok(found) => reply(Ok(found)),
            Err(_) => self.detach(move |state| reply(find(state, Ask::IfNeeded))),
        }
    }

    fn stat(&self, ino: INodeNo, reply: ReplyAttr) {
        let find = move |state: &State, ask| state.attributes(state.node(ino)?, ask, || ino);
        self.resolve(find, |found| match found {
            Ok((attributes, lifetime)) => reply.attr(&lifetime.attributes, &attributes),
            Err(errno) => reply.error(errno),
        });
    }

    fn close(&self, fh: FileHandle, reply: ReplyEmpty) {
        let handle = lock(&self.0.handles).remove(&fh.0);
        self.0.sizes.close(fh);
        if let Some(Handle::Events(events)) = handle.as_deref() {
            events.close(fh);
        }
        reply.ok();
    }
}

impl Filesystem for Fs {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        // Or one slow lookup would hold the root directory's lock against all others.
        let _ = config.add_capabilities(InitFlags::FUSE_PARALLEL_DIROPS);
        LazyLock::force(&REQUEST_TIMEOUT);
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
        let find = move |state: &State, ask| {
            let node = state.tree.lookup(state.node(parent)?, &name, ask)?;
            state.attributes(node, ask, || lock(&state.inodes).remember(node))
        };
        self.resolve(find, |found| match found {
            Ok((found, Lifetime { name, attributes })) => {
                reply.entry_with_ttls(&attributes, &name, &found, Generation(0))
            }
            Err(errno) => reply.error(errno),
        });
    }

    fn forget(&self, _: &Request, ino: INodeNo, lookups: u64) {
        lock(&self.0.inodes).forget(ino, lookups);
    }

    fn getattr(&self, _: &Request, ino: INodeNo, fh: Option<FileHandle>, reply: ReplyAttr) {
        // The kernel names the open file for `lseek`, and not for `fstat`.
        if let Some(Handle::Events(events)) = fh.and_then(|fh| self.0.handle(fh).ok()).as_deref() {
            events.sought_end();
        }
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

    fn open(&self, request: &Request, ino: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let tid = request.pid();
        self.detach(move |state| {
            let open = |node| {
                let file = state.tree.locate(node, Ask::IfNeeded)?;
                let manner =
                    if state.walks.open(tid, node) { Manner::Polls } else { Manner::Waits };
                Handle::open(node, file, flags.acc_mode(), &state.changes, manner)
            };
            state.opened(ino, state.node(ino).and_then(open), reply);
        });
    }

    fn read(
        &self,
        request: &Request,
        _: INodeNo,
        fh: FileHandle,
        offset: u64,
        size: u32,
        flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        if let Some(data) =
            self.0.handle(fh).ok().and_then(|it| it.read_at_once(offset, size as usize))
        {
            return reply.data(&data);
        }
        let waiter = (flags.0 & nix::libc::O_NONBLOCK == 0).then(|| request.pid());
        self.detach(move |state| {
            match state.handle(fh).and_then(|handle| handle.read(offset, size as usize, waiter)) {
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
            Ok(Handle::Events(events)) => reply.poll(events.poll(fh, poller)),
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

    fn opendir(&self, request: &Request, ino: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        let tid = request.pid();
        self.detach(move |state| {
            let listing = state.node(ino).and_then(|node| {
                state.walks.list(tid, node);
                let dots = [".", ".."].map(|name| (name.to_owned(), node));
                Ok(Handle::Listing(
                    dots.into_iter().chain(state.tree.children(node, Ask::IfNeeded)?).collect(),
                ))
            });
            state.opened(ino, listing, reply);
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
