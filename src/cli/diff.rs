//! `dedup diff`

use super::context::Context;
use super::status::{Failure, Outcome};

/// Show what differs between two snapshots, or between one and the disk
#[derive(clap::Args)]
pub(super) struct Args {}

impl Args {
    pub(super) fn run(self, _: &Context) -> Outcome {
        Err(Failure::Usage("this command is not built yet".into()))
    }
}
