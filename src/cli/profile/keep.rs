//! Applying a profile's keep rules after its backup.

use serde_json::Value;

use crate::cli::context::Context;
use crate::cli::forget::{Scope, apply};
use crate::cli::prune::Flags;
use crate::cli::status::Outcome;
use crate::maintain::forget::Policy;
use crate::snapshot::Series;

/// Thins one series and prunes. What was done is printed as it happens, and added to `json`, so it is
/// told even if a later step fails.
pub(in crate::cli) fn retain(
    context: &Context,
    policy: &Policy,
    series: Series,
    json: &mut Value,
) -> Outcome<()> {
    let repo = context.open_uncached()?;
    let forgotten = apply(&repo, policy, &Scope::Series(series), false)?;
    json["forget"] = forgotten.json();
    if context.globals.verbose && !context.globals.json {
        forgotten.print(context)?;
    } else {
        context.tell(&[forgotten.tally()])?;
    }
    let (pruned, lines) = Flags::default().execute(&repo, false, &[])?;
    json["prune"] = pruned;
    Ok(context.tell(&lines)?)
}
