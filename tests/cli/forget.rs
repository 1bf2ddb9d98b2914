//! Retention and rewriting.
