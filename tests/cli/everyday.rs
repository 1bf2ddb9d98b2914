//! Profiles, help and packaging.
