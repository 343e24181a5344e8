//! The client's side of the page. It trusts nothing in it, and never waits without a limit.

use super::discover::ProcDir;
use super::json::{self, Key};
use super::mapping::{CLIENT_SPAN, Mapping};
use super::page::{self, Frame, Page, Phase, Signal, Topic};
use super::request::{Answer, Request};
use super::{Change, ControlError, Pid, PoolId, PoolStatus, ThreadStatus, printable};
use nix::fcntl::{FcntlArg, fcntl};
use pwqr_agent::stat::RunState;
use serde::de::DeserializeOwned;
use std::collections::BTreeMap;
use std::fs::File;
use std::hash::{BuildHasher, RandomState};
use std::os::fd::AsRawFd;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

/// How long a process has to answer.
const TIMEOUT: Duration = Duration::from_secs(3);
/// How often a wait checks that the process can still answer, and rings again.
const RECHECK: Duration = Duration::from_millis(10);
/// How long the application gets to rewrite a damaged header.
const REPAIR: Duration = Duration::from_millis(250);

type Posted = ([u32; Frame::HEAD], Arc<[PoolStatus]>);

/// A process that publishes pools. It stays bound to that process, whatever reuses its pid.
#[derive(Debug)]
pub struct Process {
    dir: ProcDir,
    link: String,
    file: File,
    mapping: Mapping,
    /// The last snapshot that was parsed, and the head of its frame.
    posted: Mutex<Option<Posted>>,
}

impl Process {
    /// Finds and checks the process's page.
    pub fn open(pid: Pid) -> Result<Self, ControlError> {
        let dir = ProcDir::open(pid)?;
        let (file, link) = dir.find_page()?;
        let mapping =
            Mapping::open(&file, CLIENT_SPAN).map_err(|why| ControlError::BadPage(pid, why))?;
        let process = Self { dir, link, file, mapping, posted: Mutex::default() };
        process.page()?;
        Ok(process)
    }

    /// Its pid.
    pub fn pid(&self) -> Pid {
        self.dir.pid
    }

    /// Its command name, unescaped.
    pub fn command(&self) -> Result<String, ControlError> {
        Ok(self.dir.stat()?.1)
    }

    /// The user and group that may open it. Fails once it has exited or dropped its last pool.
    pub fn owner(&self) -> Result<(u32, u32), ControlError> {
        self.check_alive()?;
        self.dir.owner()
    }

    /// A fresh snapshot of each pool and regulator, oldest first.
    pub fn pools(&self) -> Result<Vec<PoolStatus>, ControlError> {
        self.ask(Topic::Pools)
    }

    /// The latest snapshot that was posted, which even a stopped process has. It lists the pools
    /// rightly, but its numbers may be old.
    pub fn last_pools(&self) -> Option<Vec<PoolStatus>> {
        self.page().ok()?;
        self.posted_pools().map(|pools| pools.to_vec())
    }

    /// The same, parsed only once, and with no wait for a damaged page to be mended.
    pub(super) fn posted_pools(&self) -> Option<Arc<[PoolStatus]>> {
        let words =
            Some(self.mapping.words()).filter(|it| page::version(it) == Some(page::VERSION));
        let frame = Page::new(words?)?.board(Topic::Pools).frame;
        let (head, mut posted) = (frame.head(), pwqr_agent::lock(&self.posted));
        if posted.as_ref().is_none_or(|(known, _)| *known != head) {
            let pools: Vec<_> = json::read(&frame.read()?.1)?;
            *posted = Some((head, pools.into()));
        }
        posted.as_ref().map(|(_, pools)| pools.clone())
    }

    /// One gauge or tunable, fresh, without the cost of a snapshot of every pool.
    pub fn value(&self, pool: PoolId, name: &str) -> Result<Option<String>, ControlError> {
        match self.request(&Request { pool, read: Some(name.into()), ..Request::default() })?.0 {
            Answer::Read(value) => Ok(value.as_deref().map(printable)),
            _ => Err(self.malformed()),
        }
    }

    /// A fresh snapshot of the pool with this name, or of the oldest.
    pub fn pool(&self, name: Option<&str>) -> Result<PoolStatus, ControlError> {
        let (mut pools, pid) = (self.pools()?, self.pid());
        match (pools.iter().position(|pool| name.is_none_or(|name| name == pool.name)), name) {
            (Some(index), _) if pools[index].is_shortened => self.pool_by_id(pools[index].id),
            (Some(index), _) => Ok(pools.swap_remove(index)),
            (None, None) => Err(ControlError::NoPool(pid)),
            (None, Some(name)) => Err(ControlError::NoSuchPool {
                pid,
                name: name.into(),
                known: pools.into_iter().map(|pool| pool.name).collect(),
            }),
        }
    }

    /// The threads of every pool at once.
    pub fn all_threads(&self) -> Result<BTreeMap<PoolId, Vec<ThreadStatus>>, ControlError> {
        let all: BTreeMap<_, Vec<_>> = self.ask(Topic::Threads)?;
        let mut all = BTreeMap::from_iter(all.into_iter().map(|(Key(id), it)| (PoolId(id), it)));
        self.reveal_waits(all.values_mut().flatten())?;
        Ok(all)
    }

    /// A fresh snapshot of the threads that are in no published pool, such as those of other libraries'
    /// pools.
    pub fn other_threads(&self) -> Result<Vec<ThreadStatus>, ControlError> {
        self.page()?.others_wanted().increment();
        Ok(self.all_threads()?.remove(&PoolId::OTHERS).unwrap_or_default())
    }

    /// Sets a tunable, and returns once the application has applied or refused the edit. An edit
    /// that it has not taken up in time is withdrawn.
    pub fn set(&self, pool: PoolId, key: &str, value: &str) -> Result<Change, ControlError> {
        self.edit(&Request { pool, key: key.into(), value: value.into(), ..Request::default() })
    }

    pub(super) fn edit(&self, request: &Request) -> Result<Change, ControlError> {
        match self.request(request)?.0 {
            Answer::Applied(change) => Ok(change),
            Answer::Invalid(why) => Err(ControlError::Invalid(printable(&why))),
            Answer::Forbidden(why) => Err(ControlError::Forbidden(printable(&why))),
            _ => Err(self.malformed()),
        }
    }

    /// Also returns what the annex has for this request, if anything.
    pub(super) fn request(
        &self,
        request: &Request,
    ) -> Result<(Answer, Option<Vec<u8>>), ControlError> {
        let (page, pid, deadline) = (self.page()?, self.pid(), Instant::now() + TIMEOUT);
        self.check_running()?;
        let (index, _lock) = self.claim_mailbox(deadline)?;
        let mailbox = page.mailbox(index);
        let posted = Phase::Posted.with(RandomState::new().hash_one(deadline) as u32);
        if !mailbox.request.write(posted, &json::write(request)) {
            let key = crate::settings::excerpt(&request.key);
            return Err(ControlError::Invalid(format!(
                "{key:?} cannot be set to a value of {} bytes",
                request.value.len()
            )));
        }
        mailbox.state.set(posted);
        let answer = self.wait(page, mailbox.state, deadline, || {
            mailbox.answer.read().filter(|(stamp, _)| *stamp == posted)
        });
        mailbox.state.change(posted, Phase::Empty.with(0));
        match json::read(&answer?.1) {
            Some(Answer::NoPool) => Err(ControlError::NoPool(pid)),
            Some(Answer::InAnnex) => {
                let annex = mailbox.annex.read().filter(|(stamp, _)| *stamp == posted);
                Ok((Answer::InAnnex, annex.map(|(_, json)| json)))
            }
            Some(answer) => Ok((answer, None)),
            None => Err(self.malformed()),
        }
    }

    pub(super) fn malformed(&self) -> ControlError {
        ControlError::BadPage(self.pid(), "its answer is malformed")
    }

    /// The page, once its header is right.
    fn page(&self) -> Result<Page<'_>, ControlError> {
        let (words, pid, deadline) = (self.mapping.words(), self.pid(), Instant::now() + REPAIR);
        loop {
            let error = match (page::version(words), Page::new(words)) {
                (Some(page::VERSION), Some(page)) => return Ok(page),
                (Some(newer), _) if newer > page::VERSION => ControlError::NewerLayout(pid, newer),
                (_, None) => ControlError::BadPage(pid, "it is too short"),
                _ => ControlError::BadPage(pid, "its header is wrong"),
            };
            // A wake writes nothing, so it cannot harm a layout that we do not know.
            let Some(page) = Page::new(words).filter(|_| Instant::now() < deadline) else {
                return Err(error);
            };
            page.doorbell().wake();
            std::thread::sleep(Duration::from_millis(1));
        }
    }

    fn check_alive(&self) -> Result<RunState, ControlError> {
        let (state, _) = self.dir.stat()?;
        if self.dir.is_page(&self.link)? {
            Ok(state)
        } else {
            Err(ControlError::NoPool(self.pid()))
        }
    }

    fn check_running(&self) -> Result<(), ControlError> {
        match self.check_alive()? {
            RunState::Stopped => Err(ControlError::Stopped(self.pid())),
            _ => Ok(()),
        }
    }

    fn ask<T: DeserializeOwned>(&self, topic: Topic) -> Result<T, ControlError> {
        let page = self.page()?;
        let board = page.board(topic);
        let mut ticket = board.asked.increment();
        let (_, json) = self.wait(page, board.answered, Instant::now() + TIMEOUT, || {
            let covers = |stamp: u32, ticket: u32| stamp.wrapping_sub(ticket) < 1 << 16;
            let idle = board.asked.get() == board.answered.get();
            let answer = board.frame.read().filter(|(stamp, _)| covers(*stamp, ticket));
            if answer.is_none() && idle {
                ticket = board.asked.increment(); // The question or the answer was overwritten.
                page.ring();
            }
            answer
        })?;
        let why = if json.is_empty() {
            "the snapshot does not fit in it"
        } else {
            "its snapshot is malformed"
        };
        json::read(&json).ok_or(ControlError::BadPage(self.pid(), why))
    }

    /// Rings, and waits on `signal` until `answer` gives one.
    fn wait<T>(
        &self,
        page: Page<'_>,
        signal: Signal<'_>,
        deadline: Instant,
        mut answer: impl FnMut() -> Option<T>,
    ) -> Result<T, ControlError> {
        for round in 0u32.. {
            page.ring();
            let seen = signal.get();
            if let Some(answer) = answer() {
                return Ok(answer);
            }
            signal.wait(seen, Some(RECHECK));
            if let Some(answer) = answer() {
                return Ok(answer);
            }
            self.check_running()?;
            if Instant::now() >= deadline {
                break;
            }
            // A page that never stops changing would make this loop spin.
            std::thread::sleep(Duration::from_micros(round.min(1000).into()));
        }
        Err(ControlError::Unresponsive(self.pid()))
    }

    /// Locks a free mailbox for as long as the returned file is open.
    fn claim_mailbox(&self, deadline: Instant) -> Result<(usize, File), ControlError> {
        // A lock belongs to an open file description, so each edit needs its own.
        let path = format!("/proc/self/fd/{}", self.file.as_raw_fd());
        let file = File::options()
            .write(true)
            .open(path)
            .map_err(|error| ControlError::from_io(self.pid(), error))?;
        while Instant::now() < deadline {
            let locked = |&index: &usize| {
                let (l_type, l_whence) = (libc::F_WRLCK as _, libc::SEEK_SET as _);
                let byte =
                    libc::flock { l_type, l_whence, l_start: index as _, l_len: 1, l_pid: 0 };
                fcntl(&file, FcntlArg::F_OFD_SETLK(&byte)).is_ok()
            };
            if let Some(index) = (0..page::MAILBOXES).find(locked) {
                return Ok((index, file));
            }
            std::thread::sleep(Duration::from_millis(1));
        }
        Err(ControlError::Unresponsive(self.pid()))
    }
}
