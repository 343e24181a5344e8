//! What ends a command, and its exit code.

use pwqr_core::SettingError;
use pwqr_core::control::ControlError;
use std::io;

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Exit {
    Success,
    Failure,
    Usage,
    NoProcess,
    NoPool,
    Denied,
    NoAnswer,
    BadPage,
    Problem,
}

pub const EXITS: [(Exit, &str); 9] = [
    (Exit::Success, "Success, or the reader closed the pipe."),
    (Exit::Failure, "A failure on this side, such as a mount that was refused."),
    (Exit::Usage, "A bad argument, key, value or config file. Nothing changed."),
    (Exit::NoProcess, "No such process."),
    (Exit::NoPool, "The process has no pool, or none of that name."),
    (
        Exit::Denied,
        "Permission denied, by the kernel or by the application's cap or read-only setting.",
    ),
    (Exit::NoAnswer, "The process is stopped or did not answer."),
    (Exit::BadPage, "The process's page has a newer layout or is damaged."),
    (Exit::Problem, "With --check, doctor found a problem."),
];

#[derive(Debug)]
pub struct Failure {
    pub exit: Exit,
    pub message: String,
}

pub type Outcome = Result<(), Failure>;

impl Failure {
    pub fn new(exit: Exit, message: impl ToString) -> Self {
        Self { exit, message: message.to_string() }
    }
}

impl From<ControlError> for Failure {
    fn from(error: ControlError) -> Self {
        let exit = match error {
            ControlError::Invalid(_) => Exit::Usage,
            ControlError::NoProcess(_) => Exit::NoProcess,
            ControlError::NoPool(_) | ControlError::NoSuchPool { .. } => Exit::NoPool,
            ControlError::PermissionDenied(_) | ControlError::Forbidden(_) => Exit::Denied,
            ControlError::Stopped(_) | ControlError::Unresponsive(_) => Exit::NoAnswer,
            ControlError::NewerLayout(..) | ControlError::BadPage(..) => Exit::BadPage,
            _ => Exit::Failure,
        };
        Self::new(exit, error)
    }
}

impl From<SettingError> for Failure {
    fn from(error: SettingError) -> Self {
        Self::new(Exit::Usage, error)
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::new(
            if error.kind() == io::ErrorKind::BrokenPipe { Exit::Success } else { Exit::Failure },
            error,
        )
    }
}
