//! Tests that drive the real binary, in one executable.

#[path = "../support/mod.rs"]
mod support;

mod round_trip;
