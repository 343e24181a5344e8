//! Sentinels: pinned `SCHED_IDLE` threads that get a CPU the moment its worker blocks.
//!
//! A sentinel decides nothing. It can lose the CPU at any instruction and for a long time, so it
//! takes no lock and allocates nothing: it rings the bell of a spare thread, its *deputy*, and that
//! thread samples and decides at normal priority. The kernel wakes a thread on the CPU that it last
//! used if only idle-class work is there, so a deputy from the same CPU needs no affinity change.
//!
//! The woken deputy preempts the sentinel, which thereby stays runnable for the next block. A
//! sentinel pauses only after a false alarm. On a busy host it starves, and timed sampling carries
//! on alone.

use crate::bell::{Bell, Bells, Slot};
use crate::sys::clock;
use crate::sys::sched::{self, Class, Cpu};
use crate::thread::Alert;
use nix::errno::Errno;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;
use std::time::Duration;

/// The pause after a false alarm. It doubles for as long as the CPU stays idle.
const MIN_PAUSE: Duration = Duration::from_micros(50);
const MAX_PAUSE: Duration = Duration::from_millis(4);
/// Up to this long, a wakeful sentinel yields and does not sleep. A virtual CPU that halts may be
/// given to another guest for milliseconds.
const MAX_WAKEFUL_PAUSE: Duration = Duration::from_micros(400);
/// The pause while work was queued a moment ago but is not now.
const LULL: Duration = Duration::from_micros(250);
/// How long closing waits for the sentinels to exit.
const FAREWELL: Duration = Duration::from_millis(10);
/// A sentinel that has not been armed for this long exits.
const RETIREMENT: Duration = Duration::from_secs(5);

/// An `Option<Slot>` that is only ever advice.
#[derive(Debug, Default)]
struct Deputy(AtomicU32);

impl Deputy {
    fn get(&self) -> Option<Slot> {
        self.0.load(Relaxed).checked_sub(1).map(Slot)
    }

    fn set(&self, slot: Option<Slot>) {
        self.0.store(slot.map_or(0, |slot| slot.0 + 1), Relaxed);
    }
}

/// One CPU's sentinel.
#[derive(Debug, Default)]
#[repr(align(64))]
struct Post {
    armed: AtomicBool,
    bell: Bell,
    deputy: Deputy,
    /// Jobs that spare threads have started on this CPU: the sign that an alarm was true.
    starts: AtomicU32,
    thread: Mutex<Option<JoinHandle<()>>>,
}

/// One regulator's sentinels. All that they read is advice, so every access is `Relaxed`.
#[derive(Debug)]
pub struct Sentinels {
    posts: Box<[Post]>,
    /// The deputy of any post that has none of its own.
    reserve: Deputy,
    wanted: AtomicBool,
    wakeful: AtomicBool,
    closed: AtomicBool,
    /// The errno with which a sentinel was refused its class or its CPU.
    denied: AtomicI32,
    bells: Arc<Bells>,
    agent: Alert,
}

impl Sentinels {
    /// Posts for every CPU, with no threads yet.
    pub fn new(bells: Arc<Bells>, agent: Alert) -> Arc<Self> {
        let highest =
            sched::affinity(nix::unistd::getpid()).ok().and_then(|cpus| cpus.last().copied());
        let configured = nix::unistd::sysconf(nix::unistd::SysconfVar::_NPROCESSORS_CONF);
        let count =
            (configured.ok().flatten().unwrap_or(1) as u32).max(highest.unwrap_or_default().0 + 1);
        Arc::new(Self {
            posts: (0..count).map(|_| Post::default()).collect(),
            reserve: Deputy::default(),
            wanted: AtomicBool::new(false),
            wakeful: AtomicBool::new(false),
            closed: AtomicBool::new(false),
            denied: AtomicI32::new(0),
            bells,
            agent,
        })
    }

    fn post(&self, cpu: Cpu) -> Option<&Post> {
        self.posts.get(cpu.0 as usize)
    }

    /// Says whether work is queued that a vacant CPU could take, and which spare is next in line.
    pub fn brief(&self, wanted: bool, reserve: Option<Slot>) {
        self.wanted.store(wanted, Relaxed);
        self.reserve.set(reserve);
    }

    /// The spare that `cpu`'s sentinel rings.
    pub fn deputy(&self, cpu: Cpu) -> Option<Slot> {
        self.post(cpu)?.deputy.get()
    }

    /// Changes that spare. Its bell must exist already.
    pub fn appoint(&self, cpu: Cpu, slot: Option<Slot>) {
        self.post(cpu).inspect(|post| post.deputy.set(slot));
    }

    /// Notes that a spare starts work on `cpu`, and asks the agent to have that CPU watched if it
    /// is not. Returns whether the CPU is left without a deputy.
    pub fn occupy(&self, cpu: Cpu) -> bool {
        let Some(post) = self.post(cpu) else { return false };
        post.starts.fetch_add(1, Relaxed);
        if self.wanted.load(Relaxed) && !post.armed.load(Relaxed) && self.denied().is_none() {
            self.agent.raise();
        }
        post.deputy.get().is_none() && self.denied().is_none()
    }

    /// Why sentinels cannot run here.
    pub fn denied(&self) -> Option<Errno> {
        Some(self.denied.load(Relaxed)).filter(|&errno| errno != 0).map(Errno::from_raw)
    }

    /// Arms the sentinels of exactly these CPUs, starting threads as needed. For the agent alone.
    /// `wakeful` says that idle time on them is free: they are all ours, and there is no quota.
    pub fn arm(self: &Arc<Self>, cpus: &[Cpu], wakeful: bool) {
        self.wakeful.store(wakeful, Relaxed);
        for (post, cpu) in self.posts.iter().zip((0..).map(Cpu)) {
            let armed = cpus.contains(&cpu) && self.denied().is_none();
            if post.armed.swap(armed, Relaxed) != armed && armed {
                post.bell.ring();
            }
            let mut thread = crate::lock(&post.thread);
            if armed && thread.as_ref().is_none_or(JoinHandle::is_finished) {
                let this = self.clone();
                // If it cannot start, the next tick tries again.
                *thread = sched::spawn_masked("pwqr-sentinel", move || this.stand(cpu)).ok();
            }
        }
    }

    /// Ends every sentinel. One that gets no CPU soon is left to exit when it does.
    /// [`Sentinels::arm`] must not be called afterwards.
    pub fn close(&self) {
        self.closed.store(true, Relaxed);
        self.posts.iter().for_each(|post| post.bell.ring());
        let deadline = clock::now() + FAREWELL;
        for thread in self.posts.iter().filter_map(|post| crate::lock(&post.thread).take()) {
            // Only a privileged process may promote it.
            let promoted = Class::Normal.apply(&thread).is_ok();
            while !promoted && !thread.is_finished() && clock::now() < deadline {
                std::thread::sleep(MIN_PAUSE);
            }
            if promoted || thread.is_finished() {
                let _ = thread.join();
            }
        }
    }

    fn stand(&self, cpu: Cpu) {
        if let Err(errno) = cpu.pin().and_then(|()| Class::Idle.enter()) {
            // EINVAL only means that the CPU has just left our cpuset.
            if errno != Errno::EINVAL {
                self.denied.store(errno as i32, Relaxed);
            }
            return;
        }
        // The default slack would double the shortest pause.
        let _ = nix::sys::prctl::set_timerslack(1);
        let post = &self.posts[cpu.0 as usize];
        let mut pause = MIN_PAUSE;
        // Someone who changes our affinity ends the watch; the agent posts a new one if it may.
        while !self.closed.load(Relaxed) && Cpu::current() == cpu {
            if !post.armed.load(Relaxed) {
                pause = MIN_PAUSE;
                if post.bell.wait(Some(RETIREMENT)) == crate::sys::futex::Wait::TimedOut {
                    return;
                }
            } else if !self.wanted.load(Relaxed) {
                post.bell.wait(Some(LULL));
            } else if self.raise_alarm(post) {
                pause = MIN_PAUSE;
            } else {
                let before = clock::now();
                self.pause(post, pause);
                // Coming back late means that the CPU was busy, and is worth watching closely.
                let idle = clock::now() - before < pause + 4 * MIN_PAUSE;
                pause = if idle { (2 * pause).min(MAX_PAUSE) } else { MIN_PAUSE };
            }
        }
    }

    fn pause(&self, post: &Post, pause: Duration) {
        let end = clock::now() + pause;
        if pause <= MAX_WAKEFUL_PAUSE && self.wakeful.load(Relaxed) {
            while clock::now() < end {
                std::thread::yield_now();
            }
        } else {
            post.bell.wait(Some(pause));
        }
    }

    /// Returns whether a spare took the CPU.
    fn raise_alarm(&self, post: &Post) -> bool {
        let starts = post.starts.load(Relaxed);
        match post.deputy.get().or_else(|| self.reserve.get()) {
            Some(slot) => self.bells.get(slot).ring(),
            None => self.agent.raise(),
        }
        let answered = || post.starts.load(Relaxed) != starts;
        // The wake usually preempts us. Where it did not, offer the CPU once before giving up.
        answered() || {
            std::thread::yield_now();
            answered()
        }
    }
}
