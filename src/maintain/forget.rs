//! Choosing snapshots to remove, and removing them.
