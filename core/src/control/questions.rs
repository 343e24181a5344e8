//! The client's questions about one pool, which cost the application far less than a snapshot of all.

use super::request::{Answer, Question, Request};
use super::waits::{self, Target};
use super::{Change, ControlError, KindWhy, PoolId, PoolStatus, Process, ThreadStatus, Why, json};
use pwqr_agent::status;
use serde::de::DeserializeOwned;
use std::collections::HashMap;
use std::fs;
use std::path::PathBuf;

/// How often to ask, where other clients' answers keep taking the annex.
const ATTEMPTS: usize = 16;
/// As many as surely fit.
const WAITS_PER_REQUEST: usize = 8;

fn request(pool: PoolId, question: Question) -> Request {
    Request { pool, question: Some(question), ..Request::default() }
}

impl Process {
    /// A fresh snapshot of a pool that an earlier snapshot showed.
    pub fn pool_by_id(&self, id: PoolId) -> Result<PoolStatus, ControlError> {
        let status = match self.put(id, Question::Status)? {
            None => self.pools()?.into_iter().find(|pool| pool.id == id),
            answer => answer,
        };
        status.ok_or(ControlError::NoPool(self.pid()))
    }

    /// A fresh snapshot of one pool's threads.
    pub fn threads(&self, pool: PoolId) -> Result<Vec<ThreadStatus>, ControlError> {
        self.some_threads(pool, None)
    }

    /// The same of one thread, by its id in the process's own pid namespace.
    pub fn thread(&self, pool: PoolId, tid: u32) -> Result<Option<ThreadStatus>, ControlError> {
        Ok(self.some_threads(pool, Some(tid))?.into_iter().find(|thread| thread.tid == tid))
    }

    /// What holds a pool and each of its kinds back now, and what has changed lately.
    pub fn why(&self, pool: PoolId) -> Result<Why, ControlError> {
        let why = self.reasons(pool)?;
        match why.kinds.iter().any(KindWhy::is_in_trouble) {
            true => Ok(why.with_waits(&self.threads(pool)?)),
            false => Ok(why),
        }
    }

    /// The part of that which the application works out.
    pub(super) fn reasons(&self, pool: PoolId) -> Result<Why, ControlError> {
        self.put(pool, Question::Why)?
            .ok_or(ControlError::BadPage(self.pid(), "the answer does not fit in it"))
    }

    /// Takes back the live edits of a tunable or a limit, so that it has the application's value again.
    pub fn reset(&self, pool: PoolId, key: &str) -> Result<Change, ControlError> {
        self.edit(&request(pool, Question::Reset(key.into())))
    }

    fn some_threads(
        &self,
        pool: PoolId,
        only: Option<u32>,
    ) -> Result<Vec<ThreadStatus>, ControlError> {
        let Some(mut threads) = self.put::<Vec<_>>(pool, Question::Threads(only))? else {
            return self.all_threads()?.remove(&pool).ok_or(ControlError::NoPool(self.pid()));
        };
        self.reveal_waits(&mut threads)?;
        Ok(threads)
    }

    /// Reads the system calls that the application may not, and has it name what only it can.
    pub(super) fn reveal_waits<'a>(
        &self,
        threads: impl IntoIterator<Item = &'a mut ThreadStatus>,
    ) -> Result<(), ControlError> {
        let hidden = Vec::from_iter(threads.into_iter().filter(|it| it.is_call_hidden));
        let tasks = (!hidden.is_empty()).then(|| status::tasks(format!("/proc/{}", self.pid())));
        let dirs: HashMap<_, _> = tasks.into_iter().flatten().map(|(dir, id)| (id, dir)).collect();
        let mut unnamed = Vec::new();
        for thread in hidden {
            thread.is_call_hidden = false;
            let read = |dir: &PathBuf| {
                let call = fs::read_to_string(dir.join("syscall")).ok()?;
                waits::target(dir, &call, thread.job.is_some())
            };
            match dirs.get(&thread.tid).and_then(read) {
                Some(Target::Known(wait)) => thread.waits_on = Some(wait),
                Some(Target::Owned(owned)) => unnamed.push((thread, owned)),
                None => {}
            }
        }
        for some in unnamed.chunks_mut(WAITS_PER_REQUEST) {
            let question =
                Question::Waits(some.iter().map(|(it, owned)| (it.tid, owned.clone())).collect());
            let names = self.put::<Vec<_>>(PoolId::OTHERS, question)?.unwrap_or_default();
            some.iter_mut().zip(names).for_each(|((thread, _), wait)| thread.waits_on = wait);
        }
        Ok(())
    }

    /// `None` if the answer is too long for an annex.
    fn put<T: DeserializeOwned>(
        &self,
        pool: PoolId,
        question: Question,
    ) -> Result<Option<T>, ControlError> {
        let (request, pid) = (request(pool, question), self.pid());
        for _ in 0..ATTEMPTS {
            match self.request(&request)? {
                (Answer::InAnnex, None) => {}
                (Answer::InAnnex, Some(json)) => {
                    return json::read(&json).map(Some).ok_or(self.malformed());
                }
                (Answer::TooLong, _) => return Ok(None),
                _ => return Err(self.malformed()),
            }
        }
        Err(ControlError::Unresponsive(pid))
    }
}
