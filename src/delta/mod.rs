//! Deltas: a chunk as instructions against similar chunks. Pure functions on bytes.
//!
//! `docs/format/delta.md` defines the instructions.

mod apply;
mod diff;
mod sketch;

pub(crate) use apply::{DeltaError, apply};
pub(crate) use diff::{Diff, Differ};
pub(crate) use sketch::{Sketch, sketch};

/// The most chunks that one delta may refer to.
pub(crate) const MAX_BASES: usize = 4;
