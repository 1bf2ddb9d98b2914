//! Tar streams, out and in.
