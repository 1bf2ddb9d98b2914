//! `dedup import`

use super::context::Context;
use super::status::{Failure, Outcome};

/// Make a snapshot from a tar stream
#[derive(clap::Args)]
pub(super) struct Args {}

impl Args {
    pub(super) fn run(self, _: &Context) -> Outcome {
        Err(Failure::Usage("this command is not built yet".into()))
    }
}
