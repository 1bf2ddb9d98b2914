//! What the tests of the binary share.

pub mod data;
pub mod sandbox;
pub mod servers;
pub mod tree;
