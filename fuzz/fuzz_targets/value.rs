//! Tunables' keys and values, and the config file.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| pwqr_core::fuzz::settings(bytes));
