//! `dedup backup`: what it takes, what it reads, and how it copes with a disk that is in use.

mod changes;
mod patterns;
mod sources;
mod streams;
mod troubles;
