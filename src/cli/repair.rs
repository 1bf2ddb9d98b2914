//! `dedup repair`

use super::context::Context;
use super::status::{Failure, Outcome};

/// Mend what is damaged
#[derive(clap::Args)]
pub(super) struct Args {}

impl Args {
    pub(super) fn run(self, _: &Context) -> Outcome {
        Err(Failure::Usage("this command is not built yet".into()))
    }
}
