//! The shared page's header, frames and payloads.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| pwqr_core::fuzz::page(bytes));
