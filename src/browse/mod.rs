//! Looking into snapshots. Only metadata is read.

mod list;

pub use self::list::{Entries, EntryInfo};
