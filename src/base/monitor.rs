//! How an operation reports while it runs.

use std::path::{Path, PathBuf};

use super::error::{Error, Result};
use super::text::show_path;

/// Watches operations. Its methods are called from many threads, and all do nothing by default.
pub trait Monitor: Send + Sync {
    /// Something needs the user's attention, but the operation goes on.
    fn warn(&self, _warning: &Warning) {}

    /// A stage begins, with no bytes done and an unknown total.
    fn stage(&self, _name: &str) {}

    /// The stage is expected to cover this many bytes.
    fn expect(&self, _total_bytes: u64) {}

    /// This many more bytes are done.
    fn advance(&self, _bytes: u64) {}

    /// Whether a total is worth an extra walk over the source.
    fn shows_progress(&self) -> bool {
        false
    }

    /// Something was done to a path, or would be in a dry run.
    fn item(&self, _action: Action, _path: &Path) {}

    /// Whether to stop as soon as possible, with [`Error::Interrupted`].
    fn interrupted(&self) -> bool {
        false
    }
}

impl dyn Monitor {
    pub(crate) fn proceed(&self) -> Result<()> {
        if self.interrupted() {
            Err(Error::Interrupted)
        } else {
            Ok(())
        }
    }
}

/// The monitor that ignores everything.
pub(crate) struct Silent;

impl Monitor for Silent {}

/// What was done to a path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Action {
    /// Backed up for the first time.
    New,
    /// Backed up, and different from last time.
    Changed,
    /// Restored.
    Written,
    /// Only its metadata was restored.
    Fixed,
    /// Removed from the restore target.
    Deleted,
}

/// A trouble that does not end the operation. Each message is safe to print.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Warning {
    /// A path was not backed up or not restored.
    #[error("left out {}: {cause}", show_path(path))]
    #[non_exhaustive]
    LeftOut {
        /// The path on disk.
        path: PathBuf,
        /// Why.
        cause: String,
    },
    /// A file changed each time it was read.
    #[error("{} kept changing while it was read; the saved copy may be inconsistent", show_path(.0))]
    KeptChanging(PathBuf),
    /// A stored file is damaged or gone, but parity or a second copy stood in for it.
    #[error("{0} is damaged or missing, but nothing is lost yet; run `dedup repair`")]
    Mendable(String),
    /// Part of the repository cannot be read; the operation does without it.
    #[error("{0}")]
    Unreadable(Error),
    /// Both copies of a snapshot are damaged, so it is not listed.
    #[error("both copies of {0} are damaged; run `dedup check`")]
    SnapshotLost(String),
    /// A snapshot's time has not come yet.
    #[error("snapshot {0} is dated in the future; check the clock of the machine that made it")]
    Future(String),
    /// A codec or a delta did not give its input back.
    #[error(
        "{0} failed its check, so the bytes were stored plain; nothing is lost, but please report this bug"
    )]
    FailedCheck(&'static str),
    /// Anything else.
    #[error("{0}")]
    Note(String),
}
