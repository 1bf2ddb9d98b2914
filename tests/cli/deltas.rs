//! Edited chunks as deltas.
