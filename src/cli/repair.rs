//! `dedup repair`

use serde_json::json;

use super::check::{Remedy, Report};
use super::context::Context;
use super::output::count;
use super::status::{Outcome, Status};

/// Read everything, mend what is damaged, and name what cannot be saved
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  dedup repair\n\nThe exit status is 0 if nothing is lost, and 4 otherwise."
)]
pub(super) struct Args {
    /// Say what would be mended and what is lost, and change nothing
    #[arg(short = 'n', long)]
    dry_run: bool,
}

impl Args {
    pub(super) fn run(self, context: &Context) -> Outcome {
        context.terminal.hush_damage();
        let findings = context.open_uncached()?.repair(self.dry_run)?;
        let report = Report::new(&findings);
        let treated = report.damage.iter();
        let treated = treated.filter(|damage| damage.remedy != Remedy::Manual);
        let files = count(treated.count() as u64, "damaged file");
        let loss = report.loss();
        let (word, mut last) = match self.dry_run {
            _ if findings.is_clean() => ("", "No damage found".to_owned()),
            true => ("damaged", format!("Dry run: {files} would be replaced")),
            false => ("replaced", format!("Replaced {files}")),
        };
        if loss.is_none() && !findings.is_clean() {
            last += "; nothing is lost";
        }
        let fields = json!({"dry_run": self.dry_run});
        report.print(context, word, fields, &[report.extent(), last])?;
        let Some(loss) = loss else {
            return Ok(Status::Done);
        };
        let advice = match self.dry_run {
            _ if findings.losses.is_empty() => "",
            true => "; run `dedup repair`, and then back up again",
            false => {
                "; a new backup brings back what the source still has, and `dedup rewrite --lost` gives up the rest"
            }
        };
        context.terminal.error(&format_args!("{loss}{advice}"));
        Ok(Status::Damage)
    }
}
