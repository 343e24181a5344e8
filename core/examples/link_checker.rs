//! A polite link checker: two callers for each host, retries, progress and a clean Ctrl-C.

use pwqr_core::{Dispatch, Pool, Scope};
use std::io::{self, BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};
use std::sync::mpsc::{RecvTimeoutError, Sender, channel};
use std::{sync::Arc, thread, time::Duration};

const MS: Duration = Duration::from_millis(1);
type Link = (SocketAddr, u32);

fn status((host, page): Link) -> io::Result<u16> {
    let mut stream = TcpStream::connect(host)?;
    stream.set_read_timeout(Some(10_000 * MS))?;
    stream.write_all(format!("GET /{page}\n").as_bytes())?;
    io::read_to_string(stream)?.parse().map_err(io::Error::other)
}

/// A retry is a delayed job, so it holds neither a thread nor one of the host's places while it waits.
fn check<'s>(scope: &'s Scope<'s, '_>, link: Link, attempt: u32, results: Sender<(Link, bool)>) {
    let how = Dispatch::new().label(&format!("host/{}", link.0)).after(50 * MS * attempt * attempt);
    let job = move || match status(link) {
        Ok(503) | Err(_) if attempt < 3 => check(scope, link, attempt + 1, results),
        status => _ = results.send((link, matches!(status, Ok(200)))),
    };
    scope.spawn_with(how, job).expect("the pool outlives the scope");
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let interrupted = Arc::new(AtomicBool::new(false));
    signal_hook::flag::register(signal_hook::consts::SIGINT, interrupted.clone())?;
    let hosts = (0..20).map(|_| serve()).collect::<io::Result<Vec<_>>>()?;
    let links =
        Vec::from_iter(hosts.iter().flat_map(|&host| (0..100).map(move |page| (host, page))));

    let (pool, (results, received)) = (Pool::builder().limit("host/*", 2).build()?, channel());
    let (mut checked, mut broken) = (0, Vec::new());
    pool.scope(|scope| {
        links.iter().for_each(|&link| check(scope, link, 0, results.clone()));
        drop(results); // The channel now closes with the last job.
        while !interrupted.load(SeqCst) {
            match received.recv_timeout(50 * MS) {
                Ok((link, is_good)) => broken.extend((!is_good).then_some(link)),
                Err(RecvTimeoutError::Timeout) => continue,
                Err(RecvTimeoutError::Disconnected) => break,
            }
            checked += 1;
            eprint!("\r{checked} of {} links", links.len());
        }
        scope.cancel(); // Drops the queued jobs and the retries. The scope waits for the calls in flight.
    });
    eprintln!();
    broken.iter().for_each(|(host, page)| println!("broken: {host}/{page}"));
    println!("checked {checked} of {} links", links.len());
    assert!(interrupted.load(SeqCst) || (checked, broken.len()) == (links.len(), hosts.len()));
    Ok(())
}

/// A host on which page 13 is missing, which is busy at the first request for page 7, and which turns a third
/// caller away.
fn serve() -> io::Result<SocketAddr> {
    let listener = TcpListener::bind("127.0.0.1:0")?;
    let (address, state) =
        (listener.local_addr()?, Arc::new((AtomicU32::new(0), AtomicBool::new(true))));
    let answer = move |mut stream: TcpStream| {
        let (callers, is_busy) = &*state;
        let is_crowded = callers.fetch_add(1, SeqCst) >= 2;
        let request = BufReader::new(&stream).lines().next();
        thread::sleep(20 * MS);
        callers.fetch_sub(1, SeqCst);
        stream.write_all(match request.transpose()?.as_deref() {
            _ if is_crowded => b"429",
            Some("GET /13") => b"404",
            Some("GET /7") if is_busy.swap(false, SeqCst) => b"503",
            _ => b"200",
        })
    };
    let spawn = move |stream| {
        _ = thread::spawn({
            let answer = answer.clone();
            move || answer(stream)
        })
    };
    thread::spawn(move || listener.incoming().flatten().for_each(spawn));
    Ok(address)
}
