//! The application's side of the page: a thread that sleeps until a client rings.
//!
//! It is not the agent, so that nothing written to the page can delay or wedge regulation.

use super::answers::{Published, answer};
use super::describe::{self, in_full};
use super::json::{self, Key};
use super::mapping::{Mapping, THREAD_NAME};
use super::page::{self, Board, Frame, Page, Topic};
use super::report::{PoolId, PoolStatus, ThreadStatus};
use pwqr_agent::held::Held;
use pwqr_agent::parker::Parker;
use pwqr_agent::sys::sched::Class;
use pwqr_agent::sys::thread::OsThread;
use serde::Serialize;
use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

/// However hard clients ring, the thread works for one part in this many of the time, after a
/// first `BURST` of work.
const DUTY_DIVISOR: u32 = 10;
const BURST: Duration = Duration::from_millis(20);
/// Reading every thread is dear, so the others are posted only for this long after a client asks.
const OTHERS_WANTED_FOR: Duration = Duration::from_secs(1);

struct Server {
    published: Published,
    mapping: Mapping,
    stale: AtomicBool,
    stopping: AtomicBool,
    /// What the thread sleeps on when it has worked too much.
    rest: Parker,
}

pub(super) struct Publisher {
    server: Arc<Server>,
    /// Clients open the page through this.
    pub file: Arc<Held>,
    thread: Option<OsThread>,
}

impl Publisher {
    pub fn start(published: Published) -> io::Result<Self> {
        let (mapping, file) = Mapping::create(page::BYTES)?;
        let (file, (stale, stopping, rest)) = (Arc::new(Held::new(file)?), Default::default());
        let server = Arc::new(Server { published, mapping, stale, stopping, rest });
        server.page().write_header();
        let theirs = server.clone();
        let thread = Some(OsThread::spawn(THREAD_NAME, None, move || theirs.serve())?);
        Ok(Self { server, file, thread })
    }

    /// Posts the list of pools unasked, so that it is there even if the process is then stopped.
    pub fn refresh(&self) {
        self.server.stale.store(true, Ordering::SeqCst);
        self.server.page().ring();
    }

    pub fn set_class(&self, class: Class) -> nix::Result<()> {
        self.thread.as_ref().map_or(Ok(()), |thread| thread.set_class(class))
    }
}

impl Drop for Publisher {
    fn drop(&mut self) {
        let Some(thread) = self.thread.take() else { return };
        self.server.stopping.store(true, Ordering::SeqCst);
        self.server.rest.unpark();
        // One ring could be undone by a write to the page.
        while Arc::strong_count(&self.server) > 1 {
            self.server.page().ring();
            std::thread::sleep(Duration::from_micros(20));
        }
        thread.join();
    }
}

impl Server {
    fn page(&self) -> Page<'_> {
        Page::new(self.mapping.words()).expect("created at full size")
    }

    fn serve(&self) {
        let page = self.page();
        let mut paid_up = Instant::now();
        let (mut others_asked, mut others_until) = (0, paid_up);
        loop {
            let rung = page.doorbell().get();
            if self.stopping.load(Ordering::SeqCst) {
                return;
            }
            let cpu_time = pwqr_agent::sys::clock::own_cpu_time();
            page.write_header();
            // First, so that whoever hears that a pool has gone does not find it posted.
            let is_stale = self.stale.swap(false, Ordering::SeqCst);
            post(page.board(Topic::Pools), is_stale, |frame, stamp| self.write_pools(frame, stamp));
            (0..page::MAILBOXES).for_each(|index| answer(page.mailbox(index), self.published));
            post(page.board(Topic::Threads), false, |frame, stamp| {
                let (asked, now) = (page.others_wanted().get(), Instant::now());
                if std::mem::replace(&mut others_asked, asked) != asked {
                    others_until = now + OTHERS_WANTED_FOR;
                }
                self.write_threads(frame, stamp, now < others_until)
            });

            let cost = pwqr_agent::sys::clock::own_cpu_time().saturating_sub(cpu_time);
            paid_up = paid_up.max(Instant::now()) + cost.min(BURST * 2) * DUTY_DIVISOR;
            if let Some(debt) =
                paid_up.checked_duration_since(Instant::now() + BURST * DUTY_DIVISOR)
            {
                self.rest.park(Some(debt));
            }
            page.doorbell().wait(rung, None);
        }
    }

    fn write_pools(&self, frame: Frame<'_>, stamp: u32) -> bool {
        let all = Vec::from_iter((self.published)().iter().map(|(&id, pool)| in_full(id, &**pool)));
        let brief = |pool: &mut PoolStatus| {
            (pool.jobs, pool.ignored, pool.is_shortened) = (Vec::new(), Vec::new(), true);
        };
        fit(frame, stamp, all, |all| all.iter_mut().for_each(brief))
    }

    fn write_threads(&self, frame: Frame<'_>, stamp: u32, with_others: bool) -> bool {
        let pools = (self.published)().into_iter();
        let mut all =
            BTreeMap::from_iter(pools.map(|(id, pool)| (Key(id), describe::threads(&*pool, None))));
        if with_others {
            let known = all.values().flatten().map(|thread| thread.tid).collect();
            all.insert(Key(PoolId::OTHERS), describe::other_threads(&known));
        }
        let brief = |thread: &mut ThreadStatus| (thread.job, thread.waits_on) = (None, None);
        fit(frame, stamp, all, |all| all.values_mut().flatten().for_each(brief))
    }
}

/// Has `write` post a snapshot, if one was asked for.
fn post(board: Board<'_>, unasked: bool, write: impl FnOnce(Frame<'_>, u32) -> bool) {
    let asked = board.asked.get();
    if asked == board.answered.get() && !unasked {
        return;
    }
    // An empty frame says that the snapshot does not fit.
    if !write(board.frame, asked) {
        board.frame.write(asked, &[]);
    }
    board.answered.set(asked);
}

/// Writes a snapshot, shortened if need be. Returns false if even that is too long.
fn fit<T: Serialize>(frame: Frame<'_>, stamp: u32, mut all: T, shorten: impl Fn(&mut T)) -> bool {
    let write = |all: &T| frame.write(stamp, &json::write(all));
    write(&all) || {
        shorten(&mut all);
        write(&all)
    }
}
