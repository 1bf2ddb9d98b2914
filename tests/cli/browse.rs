//! Looking into snapshots.
