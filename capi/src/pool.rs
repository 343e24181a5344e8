//! The C symbols of the pool and its jobs' handles. pwqr_pool(3) says what their callers promise.
#![allow(unsafe_code)]

use crate::conventions::{configure, given, millis, or_minus_one, or_null, setting, text, timeout};
use crate::failure::{Failure, Result};
use crate::{logger, stack};
use libc::{c_char, c_int, c_long, c_void};
use nix::errno::Errno;
use pwqr_agent::fork::Origin;
use pwqr_core::{Builder, Dispatch, JoinError, JoinHandle, Pool, Priority, Rejected};
use std::mem::ManuallyDrop;
use std::ptr::{self, NonNull};
use std::sync::{Arc, OnceLock, PoisonError, RwLock};
use std::time::Duration;

const SUBMIT_NOWAIT: c_int = 1;
const SHUTDOWN_NOW: c_int = 1;

type Function = unsafe extern "C" fn(*mut c_void);

/// `struct pwqr_dispatch`.
#[repr(C)]
struct How {
    label: *const c_char,
    priority: c_int,
    flags: c_int,
    delay_ms: c_long,
    deadline_ms: c_long,
    discard: Option<Function>,
}

/// Whether `flag` is set. It must be the only one that is.
fn has_flag(flags: c_int, flag: c_int) -> Result<bool> {
    match flags & !flag {
        0 => Ok(flags != 0),
        unknown => Err(Failure::invalid(format!("the flags {unknown:#x} are unknown"))),
    }
}

impl How {
    /// # Safety
    ///
    /// The label is null or a C string.
    unsafe fn apply(&self, mut how: Dispatch) -> Result<Dispatch> {
        // SAFETY: as the caller promises.
        if let Some(label) = unsafe { text(self.label) } {
            how = how.label(&label);
        }
        if has_flag(self.flags, SUBMIT_NOWAIT)? {
            how = how.no_sleep();
        }
        if self.deadline_ms != 0 {
            how = how.deadline(millis(self.deadline_ms, "deadline_ms")?);
        }
        let priority = match self.priority {
            1 => Priority::High,
            0 => Priority::Default,
            -1 => Priority::Low,
            -2 => Priority::Background,
            other => return Err(Failure::invalid(format!("{other} is no PWQR_PRIORITY_"))),
        };
        Ok(how.priority(priority).after(millis(self.delay_ms, "delay_ms")?))
    }
}

/// A job. It owns its argument, which goes either to `run` or to `discard`.
struct Call {
    run: Function,
    discard: Option<Function>,
    argument: usize,
}

impl Call {
    fn run(self) {
        let call = ManuallyDrop::new(self);
        // SAFETY: the submitter promises that the call is sound on another thread.
        unsafe { (call.run)(ptr::with_exposed_provenance_mut(call.argument)) };
    }
}

impl Drop for Call {
    fn drop(&mut self) {
        if let Some(discard) = self.discard {
            // SAFETY: as in `run`.
            unsafe { discard(ptr::with_exposed_provenance_mut(self.argument)) };
        }
    }
}

/// The argument of a job that is refused stays the caller's.
fn refusal<F>(rejected: Rejected<F>) -> Failure {
    let error = rejected.error();
    std::mem::forget(rejected.into_job());
    error.into()
}

/// Refuses to let one of the pool's threads, in a job or a `discard`, wait for itself.
fn from_outside(pool: &Pool, what: &str) -> Result<()> {
    match pool.includes_caller() {
        true => Err(Failure::new(Errno::EDEADLK, format!("a job cannot {what}"))),
        false => Ok(()),
    }
}

/// `pwqr_job`. Any number of threads may wait for it and cancel it at once.
struct Job {
    /// Locked for writing only once the job has finished, when no reader can be waiting.
    handle: RwLock<JoinHandle<()>>,
    outcome: OnceLock<Result<()>>,
    origin: Origin,
}

impl Job {
    /// A reference of the caller's own, since `discard` may detach the handle during a call.
    ///
    /// # Safety
    ///
    /// `job` is null, or from `pwqr_pool_submit` and not detached.
    unsafe fn share(job: *const Self) -> Result<Arc<Self>> {
        // SAFETY: as the caller promises. The handle keeps its own count.
        let handle = (!job.is_null()).then(|| ManuallyDrop::new(unsafe { Arc::from_raw(job) }));
        let job = Arc::clone(&*given(handle, "the job")?);
        // The lock may be held by a thread that only the parent has.
        if job.origin.is_inherited() { Err(JoinError::Inherited.into()) } else { Ok(job) }
    }

    fn with<R>(&self, call: impl FnOnce(&JoinHandle<()>) -> R) -> R {
        call(&self.handle.read().unwrap_or_else(PoisonError::into_inner))
    }

    fn wait(&self, timeout: Option<Duration>) -> Result<()> {
        if !self.with(|handle| handle.wait_until_finished(timeout)) {
            return Err(Failure::new(Errno::ETIMEDOUT, "the job has not ended yet"));
        }
        let take = || {
            let mut handle = self.handle.write().unwrap_or_else(PoisonError::into_inner);
            Ok(handle.join_timeout(Duration::ZERO).expect("it has finished")?)
        };
        self.outcome.get_or_init(take).clone()
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn pwqr_pool_create(
    name: *const c_char,
    settings: *const *const c_char,
) -> Option<Box<Pool>> {
    let set = |builder: Builder<Pool>, key: &str, value: &str| match stack::is_key(key) {
        true => Ok(builder.stack_size(stack::parse_size(value)?)),
        false => Ok(builder.set(key, value)),
    };
    or_null(|| {
        let builder = Pool::builder().stack_size(stack::default_size());
        // SAFETY: the caller passes null or valid strings.
        let pool = unsafe { configure(builder, name, settings, set) }?.build()?;
        logger::report_degraded(|| pool.stats());
        Ok(pool)
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn pwqr_pool_set(
    pool: Option<&Pool>,
    key: *const c_char,
    value: *const c_char,
) -> c_int {
    or_minus_one(|| {
        // SAFETY: the caller passes null or valid strings.
        let [key, value] = unsafe { setting(key, value) }?;
        if stack::is_key(&key) {
            return Err(Failure::invalid("stack-size cannot be set: it is read only at the start"));
        }
        Ok(given(pool, "the pool")?.set(&key, value).map(|()| 0)?)
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn pwqr_pool_submit(
    pool: Option<&Pool>,
    run: Option<Function>,
    argument: *mut c_void,
    how: *const How,
    job: Option<NonNull<*const Job>>,
) -> c_int {
    or_minus_one(|| {
        let (pool, run) = (given(pool, "the pool")?, given(run, "the function")?);
        let named = Dispatch::new().function(run as usize, crate::symbols::name);
        // SAFETY: the caller passes null or a valid structure. It is not used once the job could free it.
        let (how, discard) = unsafe {
            how.as_ref()
                .map_or(Ok((named, None)), |how| how.apply(named).map(|it| (it, how.discard)))?
        };
        let call = Call { run, discard, argument: argument.expose_provenance() };
        let Some(job) = job else {
            return pool.execute_with(how, || call.run()).map(|()| 0).map_err(refusal);
        };
        let handle = pool.spawn_with(how, || call.run()).map_err(refusal)?.into();
        let handle = Arc::new(Job { handle, outcome: OnceLock::new(), origin: Origin::current() });
        // SAFETY: the caller passes a valid result parameter.
        unsafe { job.write(Arc::into_raw(handle)) };
        Ok(0)
    })
}

#[unsafe(no_mangle)]
extern "C" fn pwqr_pool_wait_idle(pool: Option<&Pool>) -> c_int {
    or_minus_one(|| {
        let pool = given(pool, "the pool")?;
        from_outside(pool, "wait for its own pool to be idle")?;
        pool.wait_idle();
        Ok(0)
    })
}

#[unsafe(no_mangle)]
extern "C" fn pwqr_pool_shutdown(pool: Option<&Pool>, flags: c_int, timeout_ms: c_long) -> c_int {
    or_minus_one(|| {
        let (pool, limit) =
            (given(pool, "the pool")?, timeout(timeout_ms)?.unwrap_or(Duration::MAX));
        let is_now = has_flag(flags, SHUTDOWN_NOW)?;
        if !limit.is_zero() {
            from_outside(pool, "wait for its own pool to end")?;
        }
        let ended = match is_now {
            true => pool.shutdown_now_timeout(limit),
            false => pool.shutdown_timeout(limit),
        };
        ended.map_err(|left| Failure::new(Errno::ETIMEDOUT, left.to_string()))?;
        // No job is left, but a `discard` may be, and the caller is about to free what that uses.
        match pool.is_joined() {
            true => Ok(0),
            false => Err(Failure::new(Errno::ETIMEDOUT, "the pool's threads have not ended yet")),
        }
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn pwqr_pool_destroy(pool: Option<NonNull<Pool>>) -> c_int {
    or_minus_one(|| {
        let pool = given(pool, "the pool")?;
        // SAFETY: the pointer is from `pwqr_pool_create`, and the caller gives it up. Jobs may go on using it,
        // so it is freed only once they have all ended.
        unsafe {
            from_outside(pool.as_ref(), "destroy its own pool")?;
            pool.as_ref().shutdown();
            drop(Box::from_raw(pool.as_ptr()));
        }
        Ok(0)
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn pwqr_job_wait(job: *const Job, timeout_ms: c_long) -> c_int {
    // SAFETY: the caller passes null or a handle.
    or_minus_one(|| unsafe { Job::share(job) }?.wait(timeout(timeout_ms)?).map(|()| 0))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn pwqr_job_cancel(job: *const Job) -> c_int {
    // SAFETY: the caller passes null or a handle.
    or_minus_one(|| Ok(unsafe { Job::share(job) }?.with(JoinHandle::cancel).into()))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn pwqr_job_detach(job: Option<NonNull<Job>>) -> c_int {
    or_minus_one(|| {
        // SAFETY: the caller passes null or a handle, which it gives up.
        drop(unsafe { Arc::from_raw(given(job, "the job")?.as_ptr()) });
        Ok(0)
    })
}

#[unsafe(no_mangle)]
extern "C" fn pwqr_job_is_abandoned() -> c_int {
    or_minus_one(|| Ok(pwqr_core::is_abandoned().into()))
}

#[unsafe(no_mangle)]
extern "C" fn pwqr_job_report_overload() -> c_int {
    or_minus_one(|| {
        pwqr_core::report_overload();
        Ok(0)
    })
}
