//! Why a call failed: the number that it returns, and the text of `pwqr_last_error`.

use libc::c_char;
use nix::errno::Errno;
use pwqr_core::{BuildError, JoinError, RegisterError, SettingError, SubmitError};
use std::borrow::Cow;
use std::cell::RefCell;
use std::ffi::CString;

pub type Result<T> = std::result::Result<T, Failure>;

#[derive(Clone)]
pub struct Failure {
    pub errno: Errno,
    /// A job loop fails often, so the usual causes cost no allocation.
    cause: Cow<'static, str>,
}

thread_local! {
    static LAST: RefCell<Cow<'static, str>> = const { RefCell::new(Cow::Borrowed("")) };
    static SHOWN: RefCell<CString> = RefCell::default();
}

impl Failure {
    pub fn new(errno: Errno, cause: impl Into<Cow<'static, str>>) -> Self {
        Self { errno, cause: cause.into() }
    }

    pub fn invalid(cause: impl Into<Cow<'static, str>>) -> Self {
        Self::new(Errno::EINVAL, cause)
    }

    /// Makes this the calling thread's last failure.
    pub fn record(self) -> Errno {
        let _ = LAST.try_with(|last| last.replace(self.cause));
        self.errno
    }
}

/// The cause of the calling thread's last failure.
pub fn last() -> *const c_char {
    let cause = LAST.try_with(|last| c_text(&last.borrow())).unwrap_or_default();
    let show = |shown: &RefCell<CString>| {
        // A caller may hold on to the pointer for as long as no other call has failed.
        if *shown.borrow() != cause {
            shown.replace(cause);
        }
        shown.borrow().as_ptr()
    };
    SHOWN.try_with(show).unwrap_or(c"".as_ptr())
}

pub fn c_text(text: &str) -> CString {
    CString::new(text.replace('\0', "\\0")).unwrap_or_default()
}

impl From<Errno> for Failure {
    fn from(errno: Errno) -> Self {
        Self::new(errno, errno.desc())
    }
}

impl From<std::io::Error> for Failure {
    fn from(error: std::io::Error) -> Self {
        Self::new(error.raw_os_error().map_or(Errno::ENOMEM, Errno::from_raw), error.to_string())
    }
}

impl From<BuildError> for Failure {
    fn from(error: BuildError) -> Self {
        let errno = match error {
            BuildError::Thread(_) => Errno::ENOMEM,
            BuildError::TooMany(_) => Errno::ENFILE,
            _ => Errno::EINVAL,
        };
        Self::new(errno, error.to_string())
    }
}

impl From<RegisterError> for Failure {
    fn from(error: RegisterError) -> Self {
        let errno = match error {
            RegisterError::Closed => Errno::EBADFD,
            RegisterError::Full => Errno::ENOMEM,
            _ => Errno::EINVAL,
        };
        Self::new(errno, error.to_string())
    }
}

impl From<SettingError> for Failure {
    fn from(error: SettingError) -> Self {
        Self::invalid(error.to_string())
    }
}

impl From<SubmitError> for Failure {
    fn from(error: SubmitError) -> Self {
        let errno = match error {
            SubmitError::Full | SubmitError::TooManyKinds => Errno::EAGAIN,
            SubmitError::TimedOut => Errno::ETIME,
            SubmitError::ShutDown | SubmitError::Inherited => Errno::ESHUTDOWN,
            _ => Errno::EINVAL,
        };
        Self::new(errno, error.to_string())
    }
}

impl From<JoinError> for Failure {
    fn from(error: JoinError) -> Self {
        let errno = match error {
            JoinError::Expired => Errno::ETIME,
            JoinError::Inherited => Errno::ESHUTDOWN,
            _ => Errno::ECANCELED,
        };
        Self::new(errno, error.to_string())
    }
}
