//! Letting a job say that its back end has too many callers.

/// Tells the pool that the back end has refused the current job's call, or that the call has timed out.
///
/// A quick refusal, such as HTTP's 429, looks to the pool like a fast back end, so only the job can
/// say. The [limit](crate::Builder::limit) of the job's kind then falls at once, to four fifths of the
/// jobs in flight, and creeps back up as jobs go well. The job itself goes on, and may retry.
///
/// This works in a pool's job, while a [`Gate`](crate::Gate)'s pass is held, and in a job loop. With a
/// pass held inside a job, it is the gate that hears. It does nothing elsewhere, or to a named limit or
/// a pool of fixed size. Only a job's first report counts.
///
/// ```
/// # let fetch = |_: &str| 429;
/// let pool = pwqr_core::Pool::new()?;
/// let status = pool.spawn(move || {
///     let status = fetch("https://example.org/");
///     if status == 429 {
///         pwqr_core::report_overload();
///     }
///     status
/// });
/// assert_eq!((status.join()?, pool.stats().overloads), (429, 1));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub fn report_overload() {
    if !crate::gate::report_overload() {
        crate::pool::leave_cohort();
        crate::regulator::Current::report_overload();
    }
}
