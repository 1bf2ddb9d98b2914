//! Copying snapshots between repositories.
