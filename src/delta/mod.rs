//! Deltas: a chunk as instructions against similar chunks. Pure functions on bytes.
