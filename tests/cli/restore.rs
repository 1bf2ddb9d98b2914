//! Restoring over what is already there.
