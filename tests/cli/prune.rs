//! Pruning, recompressing, and runs that race.
