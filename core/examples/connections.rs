//! A server with a thread for each connection, and a gate that says how many may work at once.

use pwqr_core::Gate;
use std::io::{self, BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::thread;
use std::time::Duration;

const CLIENTS: usize = 100;
const REQUESTS: usize = 10;

fn serve(gate: &Gate, mut stream: &TcpStream) -> io::Result<()> {
    // The wait for a request is outside the gate, so an idle connection takes nobody's turn.
    for request in BufReader::new(stream).lines() {
        let request = request?;
        let answer = {
            let _pass = gate.enter("request");
            thread::sleep(Duration::from_millis(1)); // It might ask a database here.
            request.to_uppercase() + "\n"
        };
        // So is the wait for a client that is slow to read.
        stream.write_all(answer.as_bytes())?;
    }
    Ok(())
}

fn client(server: SocketAddr) -> io::Result<()> {
    let stream = TcpStream::connect(server)?;
    let mut answers = BufReader::new(&stream).lines();
    for _ in 0..REQUESTS {
        (&stream).write_all(b"hello\n")?;
        assert_eq!(answers.next().transpose()?.as_deref(), Some("HELLO"));
    }
    Ok(())
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let (gate, listener) = (&Gate::new()?, TcpListener::bind("127.0.0.1:0")?);
    let address = listener.local_addr()?;
    thread::scope(|scope| {
        for _ in 0..CLIENTS {
            scope.spawn(|| client(address).expect("the client failed"));
        }
        for stream in listener.incoming().take(CLIENTS) {
            scope.spawn(move || serve(gate, &stream?));
        }
    });
    let stats = gate.stats();
    assert_eq!(stats.completed, (CLIENTS * REQUESTS) as u64);
    println!("served {CLIENTS} connections, with up to {} at work at once", stats.peak_busy);
    Ok(())
}
