//! Named limits and joins: every job ends, and no more than the limit are ever at their own work.

use pwqr_core::{Builder, Dispatch, Gate, Pool, PoolHandle};
use pwqr_tests::harness::{self, Count, MS, Overlap, eventually, steadily};
use std::sync::Arc;
use std::thread::{self, sleep};

const DB: Dispatch = Dispatch::new().label("db");
const API: Dispatch = Dispatch::new().label("api");
const JOBS: usize = 100;

fn modes() -> [Builder<Pool>; 4] {
    [
        Pool::builder(),
        Pool::builder().concurrency(2),
        Pool::builder().fixed(1),
        Pool::builder().fixed(12),
    ]
}

fn join(how: Dispatch, job: impl FnOnce() + Send + 'static) {
    PoolHandle::current().unwrap().spawn_with(how, job).unwrap().join().unwrap();
}

/// Some of a job's own work.
#[derive(Clone, Default)]
struct Work(Arc<Overlap>);

impl Work {
    fn run(&self) {
        self.0.during(|| sleep(MS / 4));
    }

    fn around(&self, wait: impl FnOnce()) {
        self.run();
        wait();
        self.run();
    }
}

/// Runs the jobs, and leaves the pool behind if they never end.
fn run_all(builder: Builder<Pool>, job: impl Fn(usize) -> (Dispatch, Box<dyn FnOnce() + Send>)) {
    let (pool, ended) = (std::mem::ManuallyDrop::new(builder.build().unwrap()), Count::default());
    for (how, job) in (0..JOBS).map(job) {
        let end = ended.job();
        pool.execute_with(how, move || (job(), end()).1).unwrap();
    }
    eventually(|| ended.get() == JOBS);
    let pool = std::mem::ManuallyDrop::into_inner(pool);
    pool.wait_idle();
    assert!(pool.stats().kinds.iter().all(|kind| kind.in_flight + kind.queued == 0));
}

#[test]
fn a_job_may_join_a_helper_that_joins_one_of_its_kind() {
    for builder in modes() {
        let db = Work::default();
        run_all(builder.limit("db", 4), |_| {
            let (outer, inner) = (db.clone(), db.clone());
            let job = move || {
                let helper = PoolHandle::current().unwrap().spawn(|| join(DB, move || inner.run()));
                // Meanwhile another worker takes the helper.
                outer.run();
                outer.around(|| helper.join().unwrap());
            };
            (DB, Box::new(job))
        });
        assert!(db.0.take_peak() <= 4);
    }
}

#[test]
fn the_helpers_may_come_from_a_map_or_a_scope() {
    for builder in modes() {
        let db = Work::default();
        run_all(builder.limit("db", 4), |index| {
            let (outer, inner) = (db.clone(), db.clone());
            let helper = move |_| {
                let inner = inner.clone();
                join(DB, move || inner.run());
            };
            let wait = move || {
                let pool = PoolHandle::current().unwrap();
                match index % 5 {
                    0 => pool.map(0..12, helper).for_each(Result::unwrap),
                    1 => pool.map_unordered(0..12, helper).for_each(Result::unwrap),
                    2 => pool.with(DB).map(0..12, helper).for_each(Result::unwrap),
                    3 => pool.with(DB).map_unordered(0..12, helper).for_each(Result::unwrap),
                    _ => pool.scope(|scope| (0..3).for_each(|_| _ = scope.spawn(|| helper(0)))),
                }
            };
            (DB, Box::new(move || outer.around(wait)))
        });
        assert!(db.0.take_peak() <= 4);
    }
}

#[test]
fn two_kinds_may_join_each_other() {
    for builder in modes() {
        let [db, api] = [(); 2].map(|()| Work::default());
        run_all(builder.limit("db", 3).limit("api", 2), |index| {
            let mut kinds = [(DB, db.clone()), (API, api.clone())];
            kinds.rotate_left(index % 2);
            let [(own, outer), (other, inner)] = kinds;
            (own, Box::new(move || outer.around(|| join(other, move || inner.run()))))
        });
        assert!(db.0.take_peak() <= 3 && api.0.take_peak() <= 2);
    }
}

#[test]
fn a_holder_that_can_go_on_lends_nothing_to_a_stranger() {
    let (pool, hold) = (Pool::builder().limit("db", 1).build().unwrap(), harness::Gate::default());
    let (slow, ran) = (pool.spawn(hold.job()), Count::default());
    eventually(|| hold.arrived() == 1);
    pool.execute_with(DB, move || slow.join().unwrap()).unwrap();
    eventually(|| pool.stats().kinds.iter().any(|kind| kind.name == "db" && kind.in_flight == 1));
    let query = ran.job();
    let stranger = pool.spawn(|| join(DB, query));
    steadily(|| ran.get() == 0);
    hold.open();
    stranger.join().unwrap();
}

#[test]
fn threads_that_take_named_labels_in_any_order_at_any_gates_all_get_through() {
    let gates = &[(); 2].map(|()| Gate::builder().limit("*", 2).build().unwrap());
    let kinds = &[(0, "a"), (0, "b"), (1, "c")].map(|(gate, label)| (gate, label, Work::default()));
    thread::scope(|scope| {
        for index in 0..12 {
            let [outer, inner] = [index, index + 1 + index / 3 % 2].map(|at| &kinds[at % 3]);
            let request = move |_| {
                let _outer = gates[outer.0].enter(outer.1);
                outer.2.around(|| (gates[inner.0].enter(inner.1), inner.2.run()).1);
            };
            scope.spawn(move || (0..JOBS).for_each(request));
        }
    });
    assert!(kinds.iter().all(|(.., work)| work.0.take_peak() <= 2));
}

#[test]
fn a_thread_with_a_pass_may_join_a_job_that_needs_one() {
    let (pool, db) = (Pool::new().unwrap(), Work::default());
    let gate = Gate::builder().limit("db", 2).build().unwrap();
    let query = || (gate.enter("db"), db.run()).1;
    let request = |_| (gate.enter("db"), db.around(|| pool.install(query).unwrap())).1;
    thread::scope(|scope| (0..6).for_each(|_| _ = scope.spawn(|| (0..JOBS).for_each(request))));
    assert!(db.0.take_peak() <= 2);
}

#[test]
fn a_gates_places_go_in_the_order_of_asking_whether_for_inner_passes_or_not() {
    let (gate, order) =
        (&Gate::builder().limit("db", 1).build().unwrap(), &std::sync::Mutex::new(Vec::new()));
    thread::scope(|scope| {
        let _held = gate.enter("db");
        for number in 0..6 {
            scope.spawn(move || {
                let _outer = (number % 3 != 1).then(|| gate.enter("request"));
                let _query = gate.enter("db");
                order.lock().unwrap().push(number);
            });
            eventually(|| gate.stats().kinds[0].queued == number + 1);
        }
    });
    assert_eq!(*order.lock().unwrap(), [0, 1, 2, 3, 4, 5]);
}

#[test]
fn a_pools_limit_and_a_gates_may_be_taken_in_either_order() {
    let (pool, gate) = (
        Pool::builder().limit("db", 1).build().unwrap(),
        Gate::builder().limit("api", 1).build().unwrap(),
    );
    pool.with(DB).scope(|scope| {
        let _pass = gate.enter("api");
        scope.spawn(|| drop(gate.enter("api")));
        eventually(|| gate.stats().queued == 1);
        scope.spawn(|| ()).join().unwrap();
    });
    assert_eq!((pool.stats().kinds[0].started, gate.stats().completed), (2, 2));
}
