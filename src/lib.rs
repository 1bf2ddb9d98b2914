//! Deduplicating, encrypted backups.

pub mod codec;
mod delta;
mod store;
