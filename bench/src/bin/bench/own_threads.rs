//! The application's own threads as a pool: in the documented job loop, or at a gate.

use crate::Figures;
use crate::c_pool::symbol;
use crate::setup::{LENGTH, cpus};
use libc::{c_int, c_void};
use pwqr_core::{Gate, Regulator, Wakeup};
use pwqr_tests::load::{Load, Trial};
use std::collections::VecDeque;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::SeqCst};
use std::sync::{Barrier, Condvar, Mutex};
use std::thread;
use std::time::Instant;

const THREADS_PER_CPU: usize = 64;
const CONNECTIONS: usize = 100;

type Job = Box<dyn FnOnce() + Send>;

/// One queue, and threads that serve it.
pub struct OwnThreads {
    jobs: Mutex<VecDeque<Job>>,
    ticket: AtomicU32,
    control: Control,
}

enum Control {
    Rust(Regulator),
    C(CRegulator),
    /// Each thread takes a job as if it were a request on its own connection, and then enters.
    Gate(Gate, Condvar),
}

impl OwnThreads {
    /// `loop`, `loop-c` or `gate`.
    pub fn start(name: &str) -> &'static Self {
        let (control, threads) = match name {
            "loop" => {
                (Control::Rust(Regulator::builder().build().unwrap()), THREADS_PER_CPU * cpus())
            }
            "loop-c" => (Control::C(CRegulator::load()), THREADS_PER_CPU * cpus()),
            _ => (Control::Gate(Gate::new().unwrap(), Condvar::new()), CONNECTIONS),
        };
        let this =
            &*Box::leak(Box::new(Self { jobs: Mutex::default(), ticket: 0.into(), control }));
        let started = &*Box::leak(Box::new(Barrier::new(threads + 1)));
        for _ in 0..threads {
            thread::spawn(move || {
                started.wait();
                match &this.control {
                    Control::Rust(regulator) => this.rust_loop(regulator),
                    Control::C(regulator) => this.c_loop(regulator),
                    Control::Gate(gate, arrived) => this.serve(gate, arrived),
                }
            });
        }
        started.wait();
        // A service's threads are waiting by the time that its work begins.
        thread::sleep(std::time::Duration::from_millis(100));
        this
    }

    pub fn execute(&self, job: Job) {
        self.jobs.lock().unwrap().push_back(job);
        self.ticket.fetch_add(1, SeqCst);
        match &self.control {
            Control::Rust(regulator) => _ = regulator.wake(1),
            Control::C(regulator) => _ = regulator.ctl(CRegulator::WAKE, 1, &self.ticket),
            Control::Gate(_, arrived) => arrived.notify_one(),
        }
    }

    /// Runs a job, or returns the ticket as it was before the queue was found empty.
    fn run_one(&self) -> Result<(), u32> {
        let seen = self.ticket.load(SeqCst);
        let job = self.jobs.lock().unwrap().pop_front();
        job.map(|job| job()).ok_or(seen)
    }

    fn rust_loop(&self, regulator: &Regulator) -> ! {
        let me = regulator.register().unwrap();
        loop {
            let must_park = match self.run_one() {
                Ok(()) => me.should_park(),
                Err(seen) => me.wait(&self.ticket, seen) == Wakeup::Overcommitted,
            };
            if must_park {
                me.park();
            }
        }
    }

    fn c_loop(&self, regulator: &CRegulator) -> ! {
        let ctl = |op, value| regulator.ctl(op, value, &self.ticket);
        ctl(CRegulator::REGISTER, 0).unwrap();
        loop {
            let must_park = match self.run_one() {
                Ok(()) => ctl(CRegulator::SHOULD_PARK, 0) == Ok(1),
                Err(seen) => ctl(CRegulator::WAIT, seen as c_int) == Err(nix::Error::EDQUOT),
            };
            if must_park {
                let _ = ctl(CRegulator::PARK, 0);
            }
        }
    }

    fn serve(&self, gate: &Gate, arrived: &Condvar) -> ! {
        loop {
            let jobs = arrived.wait_while(self.jobs.lock().unwrap(), |jobs| jobs.is_empty());
            let job = jobs.unwrap().pop_front().unwrap();
            let _pass = gate.enter("request");
            job();
        }
    }
}

type Ctl = unsafe extern "C" fn(c_int, c_int, c_int, *mut c_void) -> c_int;

/// A regulator of `libpwqr.so`. The numbers are `pwqr.h`'s.
struct CRegulator {
    fd: c_int,
    ctl: Ctl,
}

#[allow(unsafe_code)]
impl CRegulator {
    const AUTO: c_int = 0o10000000000;
    const REGISTER: c_int = 2;
    const WAKE: c_int = 4;
    const WAIT: c_int = 6;
    const PARK: c_int = 7;
    const SHOULD_PARK: c_int = 16;

    fn load() -> Self {
        // SAFETY: the header gives the two symbols these types.
        unsafe {
            let create: extern "C" fn(c_int) -> c_int = std::mem::transmute(symbol(c"pwqr_create"));
            let ctl: Ctl = std::mem::transmute(symbol(c"pwqr_ctl"));
            Self { fd: create(Self::AUTO), ctl }
        }
    }

    fn ctl(&self, op: c_int, value: c_int, ticket: &AtomicU32) -> nix::Result<c_int> {
        // SAFETY: the ticket is an aligned int that outlives the call.
        nix::Error::result(unsafe { (self.ctl)(self.fd, op, value, ticket.as_ptr().cast()) })
    }
}

/// A hundred threads that always have another request, with or without a gate.
pub fn connections(pool: &str, load: Load) -> Figures {
    let gate = (pool == "gate").then(|| &*Box::leak(Box::new(Gate::new().unwrap())));
    let (trial, next) = &*Box::leak(Box::new((Trial::start(*LENGTH.wait()), AtomicU64::new(0))));
    let serve = move || {
        let requests = std::iter::repeat_with(|| {
            let _pass = gate.map(|gate| gate.enter("request"));
            trial.time(|| load.run(next.fetch_add(1, SeqCst)));
        });
        requests.take_while(|()| !trial.remaining().is_zero()).count()
    };
    let threads = [(); CONNECTIONS].map(|()| thread::spawn(serve));
    let served = threads.map(|thread| thread.join().unwrap() as f64);
    let mean = served.iter().sum::<f64>() / CONNECTIONS as f64;
    let ((rate, p99), least) = (trial.result(), served.into_iter().fold(mean, f64::min));
    vec![("jobs/s", rate), ("p99 ms", p99), ("least over mean", least / mean)]
}

/// One thread enters and leaves.
pub fn uncontended_pass(_: &str) -> Figures {
    const PASSES: u32 = 5_000_000;
    let (gate, began) = (Gate::new().unwrap(), Instant::now());
    (0..PASSES).for_each(|_| drop(gate.enter(std::hint::black_box("request"))));
    vec![("ns/job", began.elapsed().as_nanos() as f64 / f64::from(PASSES))]
}
