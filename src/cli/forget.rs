//! `dedup forget`

use std::collections::HashSet;
use std::io::ErrorKind;

use jiff::tz::TimeZone;
use serde_json::{Value, json};

use super::args::Narrow;
use super::backup::listed_paths;
use super::context::Context;
use super::json;
use super::output::{Output, count};
use super::prune::Flags;
use super::snapshots::subject;
use super::status::{Failure, Outcome, Status};
use crate::backup::BackupOptions;
use crate::base::error::{Error, Result};
use crate::base::monitor::Warning;
use crate::base::text::show;
use crate::base::time::Time;
use crate::maintain::forget::{Period, Policy, Reason};
use crate::repo::Repository;
use crate::repo::twins::{Pair, Stem};
use crate::snapshot::{Narrowing, Series, Snapshot, select};

/// Remove snapshots, by name or by rules for what to keep
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  dedup forget --keep-daily 7 --keep-monthly 12 --prune\n  dedup forget 3fa9c1d2\n\nRules apply to each series apart, and a snapshot stays if any rule wants it.\nWith no SNAP and no rule, the profile's rules are applied to its own series.",
    mut_group("Flags", |flags| flags.requires("prune"))
)]
pub(super) struct Args {
    /// `latest`, the start of an id, a date or time, or the stem of an unreadable snapshot's files
    #[arg(value_name = "SNAP", conflicts_with = "Keep")]
    snapshots: Vec<String>,
    /// Say what would go, and remove nothing
    #[arg(short = 'n', long)]
    dry_run: bool,
    /// Then free the space that no snapshot needs
    #[arg(long)]
    prune: bool,
    #[command(flatten)]
    pruning: Flags,
    #[command(flatten)]
    keep: Keep,
    #[command(flatten)]
    narrow: Narrow,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Keep rules")]
struct Keep {
    /// The last N snapshots
    #[arg(long, value_name = "N")]
    keep_last: Option<u32>,
    /// The newest in each of the last N hours that have one
    #[arg(long, value_name = "N")]
    keep_hourly: Option<u32>,
    /// The same for days
    #[arg(long, value_name = "N")]
    keep_daily: Option<u32>,
    /// The same for weeks, from Monday to Sunday
    #[arg(long, value_name = "N")]
    keep_weekly: Option<u32>,
    /// The same for months
    #[arg(long, value_name = "N")]
    keep_monthly: Option<u32>,
    /// The same for years
    #[arg(long, value_name = "N")]
    keep_yearly: Option<u32>,
    /// All within this long of the newest, in y, m (months), w, d and h, as in 1y6m
    #[arg(long, value_name = "PERIOD")]
    keep_within: Option<Period>,
    /// All with this tag; may be repeated
    #[arg(long, value_name = "TAG")]
    keep_tag: Vec<String>,
}

impl From<Keep> for Policy {
    fn from(keep: Keep) -> Self {
        Self {
            last: keep.keep_last,
            hourly: keep.keep_hourly,
            daily: keep.keep_daily,
            weekly: keep.keep_weekly,
            monthly: keep.keep_monthly,
            yearly: keep.keep_yearly,
            within: keep.keep_within,
            tags: keep.keep_tag,
        }
    }
}

impl Args {
    pub(super) fn run(self, context: &Context) -> Outcome {
        let (mut policy, narrowing) = (Policy::from(self.keep), self.narrow.narrowing());
        let by_profile = policy.is_empty() && self.snapshots.is_empty();
        if by_profile {
            policy = context.profile().backup.keep.clone();
            if policy.is_empty() {
                return Err(Failure::Usage(
                    "name the snapshots to forget, or give a rule such as --keep-daily 7".into(),
                ));
            }
        }
        // A profile's rules were written for its own series, not for all that shares the repository.
        let narrowed =
            narrowing.host.is_some() || narrowing.label.is_some() || !narrowing.tags.is_empty();
        let own_series = by_profile && !narrowed;
        let sources = &context.profile().sources;
        if own_series && sources.is_empty() && sources.label.is_none() {
            return Err(Failure::Usage(
                "the profile has keep rules but no paths; choose the snapshots with --host, --label or --tag".into(),
            ));
        }
        let repo = match self.prune {
            true => context.open_uncached()?,
            false => context.open()?,
        };
        let forgotten = if self.snapshots.is_empty() {
            let scope = match own_series {
                true => Scope::Series(profile_series(context, &repo)?),
                false => Scope::Narrowed(narrowing),
            };
            apply(&repo, &policy, &scope, self.dry_run)?
        } else {
            by_name(context, &repo, &self.snapshots, &self.narrow, self.dry_run)?
        };
        if !self.prune || !context.globals.json {
            forgotten.print(context)?;
        }
        if self.prune {
            let gone: Vec<_> = forgotten.gone().map(Snapshot::id).collect();
            let mut json = forgotten.json();
            // The snapshots have gone even if the prune fails, and a script must learn that.
            match self.pruning.execute(&repo, self.dry_run, &gone) {
                Ok((pruned, lines)) => {
                    json["prune"] = pruned;
                    context.summarise(&json, &lines)?;
                }
                Err(failure) => {
                    context.summarise(&json, &[])?;
                    return Err(failure);
                }
            }
        }
        Ok(Status::Done)
    }
}

fn profile_series(context: &Context, repo: &Repository) -> Result<Series> {
    let profile = context.profile();
    let options = BackupOptions {
        listed_paths: listed_paths(context, &profile.sources.files_from)?,
        label: profile.sources.label.clone(),
        host: profile.backup.host.clone(),
        one_file_system: profile.backup.one_file_system,
        ..BackupOptions::default()
    };
    repo.series_of(&profile.sources.paths, &options)
}

/// The snapshots that rules are applied to.
pub(super) enum Scope {
    Narrowed(Narrowing),
    Series(Series),
}

/// What became of the snapshots that were considered.
pub(super) struct Forgotten {
    /// A series at a time. A snapshot with no reason to stay went.
    verdicts: Vec<(Snapshot, Vec<Reason>)>,
    /// Why those went.
    cause: &'static str,
    /// Snapshots that could not be read, and went too.
    unreadable: Vec<Stem>,
    dry_run: bool,
}

/// Removes the snapshots in `scope` that `policy` does not keep.
pub(super) fn apply(
    repo: &Repository,
    policy: &Policy,
    scope: &Scope,
    dry_run: bool,
) -> Result<Forgotten> {
    let (mut snapshots, everything) = (repo.snapshots()?, Narrowing::default());
    let (narrowing, series) = match scope {
        Scope::Narrowed(narrowing) => (narrowing, None),
        Scope::Series(series) => (&everything, Some(series)),
    };
    let in_series = |snapshot: &Snapshot| series.is_none_or(|series| snapshot.series() == *series);
    // A tag on another series' snapshot still shows that the rule for it is spelled right.
    snapshots.retain(|snapshot| {
        in_series(snapshot) || snapshot.tags.iter().any(|tag| policy.tags.contains(tag))
    });
    let judged = policy.judge(&snapshots, narrowing, Time::now(), &TimeZone::system())?;
    let mut verdicts = Vec::new();
    for (snapshot, reasons) in judged
        .into_iter()
        .filter(|(snapshot, _)| in_series(snapshot))
    {
        if reasons.contains(&Reason::Future) {
            repo.warn(Warning::Future(format!("{:.8}", snapshot.id)));
        }
        verdicts.push((snapshot.clone(), reasons));
    }
    let forgotten = Forgotten {
        verdicts,
        cause: "no rule keeps it",
        unreadable: Vec::new(),
        dry_run,
    };
    if !dry_run {
        repo.forget(&forgotten.gone().map(Snapshot::id).collect())?;
    }
    Ok(forgotten)
}

/// Whether `text` is a pair's stem, alone or within the name of one of its files.
fn names_pair(text: &str, pair: &Pair) -> bool {
    let stem = pair.stem.to_string();
    text == stem || text.contains(&format!("snap-{stem}"))
}

/// Removes nothing unless every name is good.
fn by_name(
    context: &Context,
    repo: &Repository,
    names: &[String],
    narrow: &Narrow,
    dry_run: bool,
) -> Result<Forgotten> {
    let shelf = repo.shelf()?;
    let (mut pairs, others): (Vec<Pair>, Vec<Pair>) = shelf
        .unreadable()
        .cloned()
        .partition(|pair| names.iter().any(|name| names_pair(name, pair)));
    let mut names: Vec<&String> = names.iter().collect();
    names.retain(|name| !pairs.iter().any(|pair| names_pair(name, pair)));
    let (mut snapshots, mut ids) = (Vec::new(), HashSet::new());
    if !names.is_empty() {
        snapshots = narrow.all(repo)?;
        for name in names {
            ids.insert(select(&snapshots, name, repo.monitor())?.id);
        }
    }
    snapshots.retain(|snapshot| ids.contains(&snapshot.id));
    snapshots.sort_by_cached_key(Snapshot::series);
    let unreadable = pairs.iter().map(|pair| pair.stem).collect();
    if !dry_run {
        pairs.extend(repo.shelf()?.pairs_of(&ids));
        repo.delete_pairs(&pairs)?;
        if others.is_empty() {
            context.terminal.forgive_lost_snapshots();
        }
    }
    Ok(Forgotten {
        verdicts: snapshots.into_iter().map(|gone| (gone, vec![])).collect(),
        cause: "named",
        unreadable,
        dry_run,
    })
}

impl Forgotten {
    /// The snapshots that went, or would in a dry run.
    pub(super) fn gone(&self) -> impl Iterator<Item = &Snapshot> {
        let verdicts = self.verdicts.iter();
        verdicts.filter_map(|(snapshot, reasons)| reasons.is_empty().then_some(snapshot))
    }

    pub(super) fn json(&self) -> Value {
        let kept = self.verdicts.iter().filter(|(_, why)| !why.is_empty());
        let kept = kept.map(|(snapshot, reasons)| {
            let mut object = json::snapshot(snapshot);
            object["reasons"] = reasons.iter().map(Reason::to_string).collect();
            object
        });
        json!({
            "dry_run": self.dry_run,
            "kept": kept.collect::<Value>(),
            "removed": self.gone().map(json::snapshot).collect::<Value>(),
            "removed_unreadable": self.unreadable.iter().map(Stem::to_string).collect::<Value>(),
        })
    }

    /// Says why each snapshot stays or goes: as JSON, as tables, or with `-q` not at all.
    pub(super) fn print(&self, context: &Context) -> Result<()> {
        if context.globals.json || context.globals.quiet {
            return context.summarise(&self.json(), &[]);
        }
        let mut output = context.output();
        match self.tables(&mut output).and_then(|()| output.finish()) {
            // A reader that has gone must not stop the prune that follows.
            Err(Error::Io { cause, .. }) if cause.kind() == ErrorKind::BrokenPipe => Ok(()),
            other => other,
        }
    }

    fn tables(&self, output: &mut Output) -> Result<()> {
        let row = |(snapshot, reasons): &(Snapshot, Vec<Reason>)| {
            let reasons: Vec<String> = reasons.iter().map(Reason::to_string).collect();
            let (action, why) = match reasons.is_empty() {
                true => ("remove", self.cause.to_owned()),
                false => ("keep", reasons.join(", ")),
            };
            let id = format!("{:.8}", snapshot.id);
            [id, snapshot.time.local(), action.to_owned(), why]
        };
        for series in self.verdicts.chunk_by(|a, b| a.0.series() == b.0.series()) {
            let (newest, _) = &series[series.len() - 1];
            let host = show(newest.host.as_bytes());
            output.line(format_args!("{} on {host}", subject(newest)))?;
            let rows: Vec<_> = series.iter().map(row).collect();
            output.table(["ID", "TIME", "ACTION", "WHY"], &rows)?;
            output.line("")?;
        }
        for stem in &self.unreadable {
            output.line(format_args!("remove snapshots/snap-{stem}: unreadable"))?;
        }
        output.line(self.tally())
    }

    pub(super) fn tally(&self) -> String {
        let kept = self.verdicts.len() - self.gone().count();
        let gone = self.gone().count() + self.unreadable.len();
        let gone = count(gone as u64, "snapshot");
        match self.dry_run {
            true => format!("Dry run: {gone} would be removed, {kept} kept"),
            false => format!("Removed {gone}, kept {kept}"),
        }
    }
}
