//! A loopback echo server with plain blocking handlers, resized while it is under load.

use pwqr_core::Pool;
use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::thread;

const CLIENTS: usize = 24;
const MESSAGES: u64 = 200;

fn client(server: SocketAddr) -> io::Result<()> {
    let mut stream = TcpStream::connect(server)?;
    for message in (0..MESSAGES).map(u64::to_le_bytes) {
        let mut echo = [0; 8];
        stream.write_all(&message)?;
        stream.read_exact(&mut echo)?;
        assert_eq!(echo, message);
    }
    Ok(())
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let pool = Pool::builder().name("echo").max_threads(4).build()?;
    let listener = TcpListener::bind("127.0.0.1:0")?;
    let address = listener.local_addr()?;
    let clients: Vec<_> = (0..CLIENTS).map(|_| thread::spawn(move || client(address))).collect();

    let mut handlers = Vec::new();
    for (accepted, stream) in listener.incoming().take(CLIENTS).enumerate() {
        let stream = stream?;
        handlers.push(pool.spawn(move || io::copy(&mut &stream, &mut &stream)));
        if accepted == CLIENTS / 2 {
            pool.set_max_threads(CLIENTS)?;
        }
    }
    let mut echoed = 0;
    for (finished, handler) in handlers.into_iter().enumerate() {
        echoed += handler.join()??;
        if finished == CLIENTS / 2 {
            pool.set_max_threads(2)?;
        }
    }
    clients.into_iter().try_for_each(|client| client.join().expect("a wrong echo"))?;
    assert_eq!(echoed, CLIENTS as u64 * MESSAGES * 8);
    println!(
        "echoed {echoed} bytes to {CLIENTS} clients, with up to {} handlers at once",
        pool.stats().peak_busy
    );
    Ok(())
}
