//! Random graphs of jobs on random pools, against a simple model: a job runs once if its parent ran
//! and nobody cancelled it, and otherwise never. Every wait ends, and the counts add up.

use proptest::prelude::*;
use proptest::test_runner::{RngSeed, TestRunner};
use pwqr_core::{Builder, Dispatch, JoinError, Pool, Priority, blocking, preemptible};
use pwqr_tests::harness::*;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

/// What a job, or the test's own thread, does next.
#[derive(Clone, Debug)]
enum Step {
    Execute(Box<Dispatch>, Job),
    Spawn(Job, Then),
    Scope(Vec<Job>),
    Nap,
    Panic,
}

/// What becomes of a handle, after its job's other steps.
#[derive(Clone, Copy, Debug)]
enum Then {
    Detach,
    Join,
    JoinHinted,
    JoinPreemptible,
    Cancel,
}

/// What an operator's thread does meanwhile.
#[derive(Clone, Copy, Debug)]
enum Meddle {
    Suspend,
    SuspendAndWait,
    Concurrency(usize),
    MaxThreads(usize),
    MaxQueued(usize),
    /// Of the kind that jobs without a handle have. Zero is automatic.
    Limit(usize),
    WaitIdle,
    WaitDispatched,
}

#[derive(Clone, Debug)]
struct Job(Vec<Step>);

/// A job of one run, with what happened to it.
struct Node {
    steps: Vec<(Step, Vec<Arc<Node>>)>,
    runs: AtomicU64,
    cancelled: AtomicBool,
}

impl Node {
    fn of(job: &Job) -> Arc<Self> {
        let children = |step: &Step| match step {
            Step::Execute(_, child) | Step::Spawn(child, _) => vec![Self::of(child)],
            Step::Scope(children) => children.iter().map(Self::of).collect(),
            Step::Nap | Step::Panic => Vec::new(),
        };
        let steps = job.0.iter().map(|step| (step.clone(), children(step))).collect();
        Arc::new(Self { steps, runs: 0.into(), cancelled: false.into() })
    }

    fn panics(&self) -> bool {
        self.steps.iter().any(|(step, _)| matches!(step, Step::Panic))
    }

    fn job(self: &Arc<Self>, pool: &Arc<Pool>) -> impl FnOnce() + Send + use<> {
        let (node, pool) = (self.clone(), pool.clone());
        move || {
            node.run(&pool);
            if node.panics() {
                std::panic::resume_unwind(Box::new(()));
            }
        }
    }

    /// A failed assertion here is a panic that the model does not expect.
    fn run(&self, pool: &Arc<Pool>) {
        let mut handles = Vec::new();
        for (step, children) in &self.steps {
            match step {
                Step::Execute(how, _) => {
                    pool.execute_with(how.label("detached"), children[0].job(pool)).unwrap()
                }
                Step::Spawn(_, then) => {
                    handles.push((pool.spawn(children[0].job(pool)), &children[0], then))
                }
                Step::Scope(_) => {
                    pool.scope(|scope| {
                        let jobs = Vec::from_iter(
                            children.iter().map(|it| (scope.spawn(it.job(pool)), it)),
                        );
                        for (job, child) in jobs.into_iter().filter(|(_, child)| child.panics()) {
                            child.check(job.join());
                        }
                    });
                    assert!(children.iter().all(|child| child.runs.load(SeqCst) == 1));
                }
                Step::Nap => thread::sleep(Duration::from_micros(200)),
                Step::Panic => {}
            }
        }
        for (handle, child, then) in handles {
            match then {
                Then::Detach => {}
                Then::Join => child.check(handle.join()),
                Then::JoinHinted => child.check(blocking(|| handle.join())),
                Then::JoinPreemptible => child.check(preemptible(|| handle.join())),
                Then::Cancel => {
                    child.cancelled.store(handle.cancel(), SeqCst);
                    child.check(handle.join());
                }
            }
        }
        self.runs.fetch_add(1, SeqCst);
    }

    fn check(&self, joined: Result<(), JoinError>) {
        match (joined, self.cancelled.load(SeqCst), self.runs.load(SeqCst), self.panics()) {
            (Ok(()), false, 1, false)
            | (Err(JoinError::Panicked(_)), false, 1, true)
            | (Err(JoinError::Cancelled), true, 0, _) => {}
            other => panic!("{other:?}"),
        }
    }

    /// Checks the runs below this node, and counts its completed, panicked and cancelled jobs.
    fn model(&self, ran: bool, counts: &mut [u64; 3]) {
        assert_eq!(self.runs.load(SeqCst), u64::from(ran));
        for child in self.steps.iter().flat_map(|(_, children)| children) {
            let cancelled = child.cancelled.load(SeqCst);
            let runs = ran && !cancelled;
            for (count, applies) in counts.iter_mut().zip([runs, runs && child.panics(), cancelled])
            {
                *count += u64::from(applies);
            }
            child.model(runs, counts);
        }
    }
}

fn meddle(pool: &Pool, how: Meddle) {
    // A setting that this kind of pool refuses changes nothing.
    match how {
        Meddle::Suspend => pool.suspend(),
        Meddle::SuspendAndWait => pool.suspend_and_wait().unwrap(),
        Meddle::Concurrency(count) => _ = pool.set_concurrency(count),
        Meddle::MaxThreads(count) => _ = pool.set_max_threads(count),
        Meddle::MaxQueued(count) => pool.set("max-queued", count).unwrap(),
        Meddle::Limit(0) => pool.set("limit.detached", "auto").unwrap(),
        Meddle::Limit(count) => pool.set("limit.detached", count).unwrap(),
        Meddle::WaitIdle => pool.wait_idle(),
        Meddle::WaitDispatched => pool.wait_dispatched().unwrap(),
    }
    thread::sleep(Duration::from_micros(300));
    pool.resume();
}

fn jobs() -> impl Strategy<Value = Job> {
    use proptest::{collection::vec, sample::select};
    let leaf = vec(prop_oneof![3 => Just(Step::Nap), 1 => Just(Step::Panic)], 0..2).prop_map(Job);
    leaf.prop_recursive(5, 400, 5, |job| {
        let class = |priority| Dispatch::new().priority(priority);
        let how = vec![
            Dispatch::new(),
            Dispatch::new().front(),
            class(Priority::High),
            class(Priority::Low),
        ];
        let then =
            vec![Then::Detach, Then::Join, Then::JoinHinted, Then::JoinPreemptible, Then::Cancel];
        let step = prop_oneof![
            2 => (select(how), job.clone()).prop_map(|(how, job)| Step::Execute(how.into(), job)),
            4 => (job.clone(), select(then)).prop_map(|(job, then)| Step::Spawn(job, then)),
            2 => vec(job, 0..4).prop_map(Step::Scope),
            1 => Just(Step::Nap),
        ];
        vec(step, 1..5).prop_map(Job)
    })
}

fn pools() -> impl Strategy<Value = Builder<Pool>> {
    (0..5, 1..4usize).prop_map(|(kind, size)| match kind {
        0 => Pool::builder(),
        1 => Pool::builder().concurrency(size),
        2 => Pool::builder().fixed(size),
        3 => Pool::builder().fixed(size).prepopulate(4, 100),
        _ => Pool::builder().dynamic(size),
    })
}

fn meddling() -> impl Strategy<Value = Vec<Meddle>> {
    let one = prop_oneof![
        Just(Meddle::Suspend),
        Just(Meddle::SuspendAndWait),
        (0..5usize).prop_map(Meddle::Concurrency),
        (1..9usize).prop_map(Meddle::MaxThreads),
        (1..9usize).prop_map(Meddle::MaxQueued),
        (0..3usize).prop_map(Meddle::Limit),
        Just(Meddle::WaitIdle),
        Just(Meddle::WaitDispatched),
    ];
    proptest::collection::vec(one, 0..12)
}

fn run(builder: Builder<Pool>, roots: &[Job], meddling: &[Meddle]) {
    let (pool, roots) =
        (Arc::new(builder.build().unwrap()), Vec::from_iter(roots.iter().map(Node::of)));
    thread::scope(|scope| {
        roots.iter().for_each(|root| _ = scope.spawn(|| root.run(&pool)));
        meddling.iter().for_each(|&how| meddle(&pool, how));
    });
    pool.wait_idle();
    let (stats, mut counts) = (pool.stats(), [0; 3]);
    roots.iter().for_each(|root| root.model(true, &mut counts));
    assert_eq!([stats.completed, stats.panicked, stats.cancelled], counts);
    assert_eq!(stats.submitted, stats.completed + stats.cancelled);
    assert_eq!((stats.queued, stats.busy, stats.rejected), (0, 0, 0));
    eventually(|| pool.stats().kinds.iter().all(|kind| kind.in_flight + kind.queued == 0));
    assert_eq!(pool.stats().kinds.iter().map(|kind| kind.started).sum::<u64>(), stats.completed);
}

#[test]
fn each_job_runs_once_every_wait_ends_and_the_counts_add_up() {
    let (rng_seed, failure_persistence) = (RngSeed::Fixed(1), None);
    // A failure depends on timing, so a smaller case would tell nothing.
    let config =
        ProptestConfig { rng_seed, failure_persistence, max_shrink_iters: 0, ..Default::default() };
    let cases = (pools(), proptest::collection::vec(jobs(), 1..4), meddling());
    let check = |(builder, roots, meddling): (_, Vec<_>, Vec<_>)| {
        let case = thread::spawn(move || run(builder, &roots, &meddling));
        eventually(|| case.is_finished());
        prop_assert!(case.join().is_ok());
        Ok(())
    };
    TestRunner::new(config).run(&cases, check).unwrap();
}
