//! Solaris task queues: an ordered queue, and a dynamic one for tasks that depend on each other.

use pwqr_core::{Dispatch, Pool, SubmitError};
use std::sync::{Arc, Barrier, mpsc};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let journal =
        Pool::builder().name("journal").instance(0).fixed(1).prepopulate(8, 64).build()?;
    let (log, entries) = mpsc::channel();
    journal.suspend();
    for (entry, how) in
        [(1, Dispatch::new()), (2, Dispatch::new().no_alloc()), (0, Dispatch::new().front())]
    {
        let log = log.clone();
        journal.execute_with(how, move || _ = log.send(entry))?;
    }
    journal.resume();
    journal.wait_dispatched()?;
    assert_eq!(entries.try_iter().collect::<Vec<_>>(), [0, 1, 2]);
    println!("{}: ran in order, the front dispatch first", journal.name());

    let peers = Pool::builder().name("peers").dynamic(3).build()?;
    let meeting = Arc::new(Barrier::new(4));
    let attend = || {
        let meeting = meeting.clone();
        peers.execute_with(Dispatch::new().no_queue(), move || _ = meeting.wait())
    };
    (0..3).try_for_each(|_| attend())?;
    // Queued, a fourth would wait for the three that wait for it. It is handed back instead.
    let fourth = attend().expect_err("every thread is taken");
    assert_eq!(fourth.error(), SubmitError::NoThread);
    fourth.into_job()();
    println!("{}: three got threads, and the caller ran the fourth", peers.name());
    Ok(())
}
