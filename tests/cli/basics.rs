//! Repositories, keys, listing and errors.
