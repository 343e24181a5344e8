//! Throughput and stretch over a standing backlog.

use crate::Figures;
use crate::pools::{Executor, cpus};
use pwqr_tests::cgroup::Cgroup;
use pwqr_tests::load::{self, IO, Mix, Window, compute, stretch_of};
use pwqr_tests::tasks;
use std::cell::RefCell;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::unix::fs::FileExt;
use std::process::{Command, Stdio};
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

const WINDOW: Duration = Duration::from_secs(2);
const MS: Duration = Duration::from_millis(1);
pub const FINE: Mix = Mix { cpu: Duration::from_micros(200), sleep: MS, sleepers: 0.5 };
pub const STALL: Mix = Mix { cpu: MS, sleep: Duration::from_millis(50), sleepers: 0.05 };
pub const CPU: Mix = Mix { cpu: MS, sleep: Duration::ZERO, sleepers: 0.0 };

/// Queues more jobs of at least `cpu` each than the window can hold.
fn measure(
    pool: &Executor,
    cpu: Duration,
    job: impl Fn(u64) -> f64 + Sync + Send + 'static,
) -> Figures {
    let (window, job) = &*Box::leak(Box::new((Window::open(WINDOW), job)));
    let began = Instant::now();
    for index in 0..(1.1 * cpus() as f64 * WINDOW.div_duration_f64(cpu)) as u64 {
        pool.execute(move || window.count(|| job(index)));
    }
    sleep(WINDOW.saturating_sub(began.elapsed()));
    let (rate, stretch) = window.result();
    let mut figures = vec![
        ("jobs/s", rate),
        ("p99 stretch", stretch),
        ("peak RSS MB", tasks::number("status", "VmHWM") as f64 / 1024.0),
        ("threads", tasks::all().len() as f64),
    ];
    if let Executor::Pwqr(_) = pool {
        figures.push((
            "agent+sentinels % of CPUs",
            100.0 * tasks::cpu_time("pwqr-").div_duration_f64(WINDOW) / cpus() as f64,
        ));
    }
    figures
}

pub fn mix(pool: &str, mix: Mix) -> Figures {
    measure(Executor::new(pool), mix.cpu, move |index| mix.run(index))
}

/// Each job writes 4 KiB to its thread's file, syncs it, and computes for 0.2 ms.
pub fn fsync(pool: &str) -> Figures {
    thread_local!(static FILE: std::fs::File = tempfile::tempfile().unwrap());
    measure(Executor::new(pool), FINE.cpu, |index| {
        FILE.with(|file| file.write_all_at(&[index as u8; 4096], 0).and_then(|()| file.sync_all()))
            .unwrap();
        stretch_of(|| compute(FINE.cpu))
    })
}

/// Each job asks a loopback server that takes 5 ms to answer, and computes for 0.5 ms.
pub fn tcp(pool: &str) -> Figures {
    thread_local!(static CONNECTION: RefCell<Option<TcpStream>> = const { RefCell::new(None) });
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    thread::spawn(move || {
        for mut client in listener.incoming().flatten() {
            thread::spawn(move || {
                while client.read_exact(&mut [0]).is_ok() {
                    sleep(5 * MS);
                    let _ = client.write_all(&[1]);
                }
            });
        }
    });
    measure(Executor::new(pool), MS / 2, move |_| {
        CONNECTION.with_borrow_mut(|connection| {
            let server = connection.get_or_insert_with(|| TcpStream::connect(address).unwrap());
            server.write_all(&[0]).and_then(|()| server.read_exact(&mut [0])).unwrap();
        });
        stretch_of(|| compute(MS / 2))
    })
}

/// Every 500 jobs the load changes between pure CPU and a 10 ms sleep in every job.
pub fn phases(pool: &str) -> Figures {
    let sleepy = Mix { sleep: 10 * MS, sleepers: 1.0, ..CPU };
    measure(Executor::new(pool), MS, move |index| {
        if index / 500 % 2 == 0 { CPU } else { sleepy }.run(index)
    })
}

/// Each job sleeps as in the io load, then fills and sums 8 MiB.
pub fn memory(pool: &str) -> Figures {
    measure(Executor::new(pool), FINE.cpu, |index| {
        IO.nap(index).into_iter().for_each(sleep);
        stretch_of(|| {
            let buffer = std::hint::black_box(vec![index | 1; 1 << 20]);
            std::hint::black_box(buffer.iter().sum::<u64>());
            compute(MS);
        })
    })
}

/// The io load with a target of half the CPUs.
pub fn below(pool: &str) -> Figures {
    let pool = Executor::new(pool);
    pool.pwqr().set_concurrency((cpus() / 2).max(1)).unwrap();
    measure(pool, IO.cpu, |index| IO.run(index))
}

/// A load in a cgroup whose quota is half the CPUs.
pub fn quota(pool: &str, load: Mix) -> Figures {
    let cgroup = Cgroup::enter().expect("this scenario needs to create a cgroup");
    cgroup.limit(Some(cpus() as f64 / 2.0));
    mix(pool, load)
}

/// The io load beside another process that has a busy thread on every CPU.
pub fn crowded(pool: &str) -> Figures {
    let mut hog = Command::new(std::env::current_exe().unwrap())
        .arg("--hog")
        .stdin(Stdio::piped())
        .spawn()
        .unwrap();
    let figures = mix(pool, IO);
    hog.wait().unwrap();
    figures
}

/// Keeps every CPU busy until standard input closes.
pub fn hog() {
    for _ in 0..cpus() {
        thread::spawn(|| load::compute(Duration::from_secs(3600)));
    }
    let _ = std::io::stdin().read(&mut [0]);
}
