//! Passing the library's warnings to a C callback.

use crate::failure::{Failure, Result, c_text};
use nix::errno::Errno;
use pwqr_agent::lock;
use pwqr_core::Stats;
use std::ffi::CStr;
use std::sync::{Arc, Mutex};

pub type Callback = Arc<dyn Fn(&CStr) + Send + Sync>;

struct Logger(Mutex<Option<Callback>>);

static LOGGER: Logger = Logger(Mutex::new(None));

impl log::Log for Logger {
    fn enabled(&self, _: &log::Metadata) -> bool {
        true
    }

    fn log(&self, record: &log::Record) {
        // Unlocked during the call, which may come back into the library.
        let callback = lock(&self.0).clone();
        callback.inspect(|callback| callback(&c_text(&record.args().to_string())));
    }

    fn flush(&self) {}
}

pub fn set(callback: Option<Callback>) -> Result<()> {
    if log::set_logger(&LOGGER).is_err() && !std::ptr::addr_eq(log::logger(), &LOGGER) {
        return Err(Failure::new(Errno::EBUSY, "Rust code in this program has set the logger"));
    }
    *lock(&LOGGER.0) = callback;
    log::set_max_level(log::LevelFilter::Warn);
    Ok(())
}

/// C has no other way to see these.
pub fn report_degraded(stats: impl FnOnce() -> Stats) {
    if log::log_enabled!(log::Level::Warn) {
        stats().degraded.iter().for_each(|why| log::warn!("degraded: {why}"));
    }
}
