//! Freeing the space that no snapshot needs.
