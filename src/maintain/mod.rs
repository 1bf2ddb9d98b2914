//! Keeping a repository sound and small.

pub(crate) mod check;
pub(crate) mod forget;
pub(crate) mod prune;
pub(crate) mod repair;
pub(crate) mod rewrite;
