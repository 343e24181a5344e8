//! Healthy and ill loads for operators to look at. Each is labelled with its name.

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use nix::sys::select::{FdSet, select};
use pwqr_core::{Dispatch, PoolHandle};
use pwqr_tests::harness::MS;
use pwqr_tests::load::{Slots, compute};
use std::io::Read;
use std::net::{TcpListener, TcpStream};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Barrier, Condvar, LazyLock, Mutex};
use std::thread::{self, sleep};
use std::time::Duration;

const FOR_EVER: Duration = Duration::from_secs(3600);

/// Keeps `count` jobs queued or running.
fn keep_up(pool: &PoolHandle, how: Dispatch, count: usize, job: fn()) {
    let again = move || {
        job();
        keep_up(&PoolHandle::current().unwrap(), how, 1, job);
    };
    (0..count).for_each(|_| pool.execute_with(how, again).unwrap());
}

fn deadlock(first: usize) {
    static LOCKS: [Mutex<()>; 2] = [const { Mutex::new(()) }; 2];
    static BOTH: Barrier = Barrier::new(2);
    let _held = LOCKS[first].lock();
    BOTH.wait();
    drop(LOCKS[1 - first].lock());
}

fn convoy() {
    static LOCK: Mutex<()> = Mutex::new(());
    let held = LOCK.lock();
    sleep(2 * MS);
    drop(held);
    compute(MS / 10);
}

/// A server with ten slots.
fn query() {
    static SLOTS: Slots = Slots::new(10);
    SLOTS.with(|| sleep(10 * MS));
}

/// Set by the load `break`.
static IS_BROKEN: AtomicBool = AtomicBool::new(false);

/// Calls a server on a connection of its own. It answers in 5 ms, or once it is broken not at all.
fn call() {
    static SERVER: LazyLock<TcpListener> =
        LazyLock::new(|| TcpListener::bind("127.0.0.1:0").unwrap());
    let mut connection = TcpStream::connect(SERVER.local_addr().unwrap()).unwrap();
    let _other_end = SERVER.accept().unwrap();
    connection.set_read_timeout((!IS_BROKEN.load(Relaxed)).then_some(5 * MS)).unwrap();
    let _ = connection.read(&mut [0]);
}

/// Submits `job` a hundred times a second, whatever the pool does.
fn stream(pool: PoolHandle, how: Dispatch, job: fn()) {
    thread::spawn(move || {
        while pool.execute_with(how, job).is_ok() {
            sleep(10 * MS);
        }
    });
}

/// Waits on a pipe in `select`, or in a `poll` with a timeout.
fn multiplex(selects: bool) {
    let (reader, _writer) = std::io::pipe().unwrap();
    let mut set = FdSet::new();
    set.insert(reader.as_fd());
    let wait = || match selects {
        true => select(None, &mut set.clone(), None, None, None),
        false => poll(&mut [PollFd::new(reader.as_fd(), PollFlags::POLLIN)], PollTimeout::MAX),
    };
    while wait() == Err(nix::errno::Errno::EINTR) {}
}

fn socket() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let _ = TcpStream::connect(listener.local_addr().unwrap()).unwrap().read(&mut [0]);
}

/// Waits for a server as an async client does: on an epoll, or in a `poll`, that has other things too.
fn reactor(has_epoll: bool) {
    static SERVER: LazyLock<TcpListener> =
        LazyLock::new(|| TcpListener::bind("127.0.0.1:0").unwrap());
    let wakers = [(); 3].map(|()| UnixStream::pair().unwrap());
    let connection = TcpStream::connect(SERVER.local_addr().unwrap()).unwrap();
    let fds = wakers.iter().map(|pair| pair.0.as_fd()).chain([connection.as_fd()]);
    let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC).unwrap();
    fds.clone().for_each(|fd| epoll.add(fd, EpollEvent::new(EpollFlags::EPOLLIN, 0)).unwrap());
    let mut polled = Vec::from_iter(fds.map(|fd| PollFd::new(fd, PollFlags::POLLIN)));
    loop {
        let _ = match has_epoll {
            true => epoll.wait(&mut [EpollEvent::empty()], PollTimeout::NONE).map(drop),
            false => poll(&mut polled, PollTimeout::NONE).map(drop),
        };
    }
}

/// A query through a pool of three connections to a server that hangs. Each waiter has its own futex.
fn pooled() {
    static CALLERS: AtomicUsize = AtomicUsize::new(0);
    match CALLERS.fetch_add(1, Relaxed) {
        ..3 => reactor(true),
        _ => loop {
            thread::park();
        },
    }
}

/// A child that ends when this process does.
fn child() {
    let mut cat = Command::new("cat").stdin(Stdio::piped()).spawn().unwrap();
    let _input = cat.stdin.take();
    cat.wait().unwrap();
}

fn output() {
    let (input, _open) = std::io::pipe().unwrap();
    Command::new("cat").stdin(input).output().unwrap();
}

/// Waits on a pipe, after starting a child that has nothing to do with it.
fn pipe() {
    let mut bystander = Command::new("cat").stdin(Stdio::piped()).spawn().unwrap();
    let (mut reader, _writer) = std::io::pipe().unwrap();
    let _ = (reader.read(&mut [0]), bystander.wait());
}

fn fork_join() {
    let (pool, part) = (PoolHandle::current().unwrap(), Dispatch::new().label("part"));
    loop {
        let parts = Vec::from_iter((0..200).map(|_| pool.spawn_with(part, || compute(MS))));
        parts.into_iter().for_each(|part| part.unwrap().join().unwrap());
    }
}

fn consumer() {
    static ITEMS: (Mutex<()>, Condvar) = (Mutex::new(()), Condvar::new());
    loop {
        drop(ITEMS.1.wait_timeout(ITEMS.0.lock().unwrap(), 150 * MS));
    }
}

pub fn start(load: &str, pool: PoolHandle) {
    let (load, argument) = load.split_once('=').unwrap_or((load, ""));
    let (how, argument) = (Dispatch::new().label(load), argument.to_owned());
    let once = |job: Box<dyn FnOnce() + Send>| pool.execute_with(how, job).unwrap();
    match load {
        "compute" => keep_up(&pool, how, 200, || compute(MS)),
        "io" => keep_up(&pool, how, 400, || (sleep(5 * MS), compute(MS)).1),
        "nap" => keep_up(&pool, how, 1, || sleep(20 * MS)),
        "convoy" => keep_up(&pool, how, argument.parse().unwrap_or(16), convoy),
        "db" => keep_up(&pool, how, 300, query),
        "calls" => keep_up(&pool, how, 100, call),
        "api" => stream(pool, how, call),
        "resize" => stream(pool, how, || compute(MS)),
        "late" => stream(pool, how.deadline(50 * MS), || sleep(FOR_EVER)),
        "break" => IS_BROKEN.store(true, Relaxed),
        "select" => once(Box::new(|| multiplex(true))),
        "epoll" => once(Box::new(|| reactor(true))),
        "wide-poll" => once(Box::new(|| reactor(false))),
        "pooled" => keep_up(&pool, how, 20, pooled),
        "timed-poll" => once(Box::new(|| multiplex(false))),
        "timed-lock" => once(Box::new(|| thread::park_timeout(FOR_EVER))),
        "deadlock" => (0..2).for_each(|first| once(Box::new(move || deadlock(first)))),
        "spin" => once(Box::new(|| compute(FOR_EVER))),
        "sleep" => once(Box::new(|| sleep(FOR_EVER))),
        "poll" => once(Box::new(|| (0..u32::MAX).for_each(|_| sleep(300 * MS)))),
        "socket" => once(Box::new(socket)),
        "child" => once(Box::new(child)),
        "output" => once(Box::new(output)),
        "pipe" => once(Box::new(pipe)),
        "fork-join" => once(Box::new(fork_join)),
        "consumer" => once(Box::new(consumer)),
        "open" => once(Box::new(|| _ = std::fs::File::open(argument))),
        "read" => once(Box::new(|| {
            let _ = std::fs::File::options()
                .read(true)
                .write(true)
                .open(argument)
                .unwrap()
                .read(&mut [0]);
        })),
        "flood" => {
            thread::spawn(move || {
                loop {
                    let _ = pool.execute_with(how.no_sleep(), || sleep(50 * MS));
                    sleep(MS);
                }
            });
        }
        "hog" => _ = thread::spawn(|| compute(FOR_EVER)),
        other => panic!("unknown load {other:?}"),
    }
}
