//! How a command ends.

use std::io::ErrorKind;

use super::terminal::Terminal;
use crate::base::error::Error;

/// The exit statuses. Scripts depend on them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Status {
    Done = 0,
    Failed = 1,
    Usage = 2,
    LeftOut = 3,
    Damage = 4,
    NoRepository = 10,
    WrongPassword = 12,
    Interrupted = 130,
}

/// Why a command failed.
#[derive(Debug, thiserror::Error)]
pub(super) enum Failure {
    #[error("{0}")]
    Usage(String),
    /// Holds the default repository's location.
    #[error(
        "no repository is named, and there is no default one at {0}; name one with -r LOCATION \
         or DEDUP_REPO, or start one with `dedup backup PATH`"
    )]
    NoDefaultRepository(String),
    #[error(transparent)]
    Error(#[from] Error),
}

impl From<crate::store::StoreError> for Failure {
    fn from(error: crate::store::StoreError) -> Self {
        Self::Error(error.into())
    }
}

pub(super) type Outcome<T = Status> = Result<T, Failure>;

impl Status {
    /// Reports a failure, and gives the status to exit with.
    pub(super) fn conclude(outcome: Outcome, terminal: &Terminal) -> Self {
        terminal.end_progress();
        let failure = match outcome {
            // A snapshot that cannot be read may be the very one that was meant.
            Ok(Self::Done | Self::LeftOut) if terminal.saw_lost_snapshot() => return Self::Damage,
            Ok(status) => return status,
            // The reader has all that it wants, as with `dedup ls | head`.
            Err(Failure::Error(Error::Io { action, cause }))
                if action == super::output::ACTION && cause.kind() == ErrorKind::BrokenPipe =>
            {
                return Self::Done;
            }
            Err(_) if crate::Monitor::interrupted(terminal) => Error::Interrupted.into(),
            Err(failure) => failure,
        };
        match &failure {
            Failure::Error(Error::NoPath(path)) if !path.starts_with('/') => terminal.error(
                &format_args!("{failure}; to start from the current folder, write SNAP:./{path}"),
            ),
            _ => terminal.error(&failure),
        }
        match failure {
            Failure::Usage(_) => Self::Usage,
            Failure::NoDefaultRepository(_) | Failure::Error(Error::NoRepository(_)) => {
                Self::NoRepository
            }
            Failure::Error(Error::WrongPassword) => Self::WrongPassword,
            Failure::Error(Error::Damaged(_)) => Self::Damage,
            Failure::Error(Error::NoSnapshot(_)) if terminal.saw_lost_snapshot() => Self::Damage,
            Failure::Error(Error::Interrupted) => Self::Interrupted,
            Failure::Error(_) => Self::Failed,
        }
    }
}
