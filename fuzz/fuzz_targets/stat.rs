//! Any bytes are refused or parsed, and no thread name can change what the rest of a line says.
#![no_main]

use pwqr_agent::stat::{RunState, Stat};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let _ = Stat::parse(bytes);
    let line = [b"1 (", bytes, b") S", " 7".repeat(49).as_bytes()].concat();
    let stat = Stat::parse(&line).unwrap();
    assert_eq!((stat.name, stat.state, stat.cpu.0), (bytes, RunState::Blocked, 7));
});
