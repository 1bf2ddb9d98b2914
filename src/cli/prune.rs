//! `dedup prune`

use std::time::Duration;

use serde_json::Value;

use super::context::Context;
use super::status::{Failure, Outcome, Status};
use crate::repo::Repository;
use crate::snapshot::SnapshotId;

/// Free the space that no snapshot needs
#[derive(clap::Args)]
#[command(after_help = "Example:\n  dedup prune --max-unused 0")]
pub(super) struct Args {
    #[command(flatten)]
    flags: Flags,
    /// Say what would be freed, and change nothing
    #[arg(short = 'n', long)]
    dry_run: bool,
}

#[derive(clap::Args, Default)]
pub(super) struct Flags {
    /// Leave this much unused space, to save rewriting; 0 removes every forgotten byte [default: 5]
    #[arg(long, value_name = "PERCENT", value_parser = percent)]
    max_unused: Option<f64>,
    /// Spare the data of a backup that showed life within this time, such as 12h [default: 3d]
    #[arg(long, value_name = "DURATION", value_parser = duration)]
    grace: Option<Duration>,
}

fn percent(text: &str) -> Result<f64, String> {
    let number = text.strip_suffix('%').unwrap_or(text).parse().ok();
    number
        .filter(|number| (0.0..=100.0).contains(number))
        .ok_or_else(|| "give a number from 0 to 100".into())
}

fn duration(text: &str) -> Result<Duration, String> {
    if text == "0" {
        return Ok(Duration::ZERO);
    }
    let days = jiff::SpanRelativeTo::days_are_24_hours();
    let span = text.parse::<jiff::Span>().ok();
    span.and_then(|span| span.to_duration(days).ok()?.try_into().ok())
        .ok_or_else(|| "write it as 0, 30m, 12h, 3d or 2w".into())
}

impl Args {
    pub(super) fn run(self, context: &Context) -> Outcome {
        let repo = context.open_uncached()?;
        let (json, lines) = self.flags.execute(&repo, self.dry_run, &[])?;
        context.summarise(&json, &lines)?;
        Ok(Status::Done)
    }
}

impl Flags {
    /// Prunes a repository that was opened with no cache, and gives the summary as JSON and as
    /// lines. A dry run takes the snapshots in `ignoring` to be forgotten.
    pub(super) fn execute(
        &self,
        _repo: &Repository,
        _dry_run: bool,
        _ignoring: &[SnapshotId],
    ) -> Outcome<(Value, Vec<String>)> {
        Err(Failure::Usage("this command is not built yet".into()))
    }
}
