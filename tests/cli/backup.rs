//! Choosing and reading what to back up.
