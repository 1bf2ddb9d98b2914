//! `dedup recompress`

use super::context::Context;
use super::status::{Failure, Outcome};

/// Rewrite stored data at another level
#[derive(clap::Args)]
pub(super) struct Args {}

impl Args {
    pub(super) fn run(self, _: &Context) -> Outcome {
        Err(Failure::Usage("this command is not built yet".into()))
    }
}
