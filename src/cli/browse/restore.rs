//! Restoring what was marked.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use super::job::Reply;
use super::page::{Page, Tone};
use super::state::Place;
use crate::base::error::{Error, Result};
use crate::base::text::show_path;
use crate::browse::{History, Item};
use crate::cli::output::{count, size};
use crate::cli::status::Status;
use crate::repo::Repository;
use crate::restore::{Overwrite, RestoreOptions};

#[derive(Clone, Copy)]
pub(super) struct Mark {
    is_folder: bool,
    bytes: u64,
}

impl Mark {
    pub(super) fn of(item: &Item) -> Self {
        Self {
            is_folder: item.is_folder(),
            bytes: item.entry.bytes(),
        }
    }
}

pub(super) type Marks = BTreeMap<Place, Mark>;

/// The marks that do not lie inside a marked folder.
fn outermost(marks: &Marks) -> impl Iterator<Item = (&Place, &Mark)> {
    let mut outer: Option<&Place> = None;
    marks.iter().filter(move |&(place, _)| {
        let inside = outer.is_some_and(|outer| {
            outer.snapshot == place.snapshot && place.path.starts_with(&outer.path)
        });
        if !inside {
            outer = Some(place);
        }
        !inside
    })
}

pub(super) fn marked_bytes(marks: &Marks) -> u64 {
    outermost(marks)
        .map(|(_, mark)| mark.bytes)
        .fold(0, u64::saturating_add)
}

pub(super) struct Order {
    pub(super) marks: Marks,
    pub(super) target: PathBuf,
    /// `None` until the user has been asked.
    pub(super) overwrite: Option<Overwrite>,
}

/// How a restore went.
pub(super) struct Report {
    pub(super) page: Page,
    /// For the terminal, once the browser has closed.
    pub(super) summary: String,
    pub(super) status: Status,
}

/// One marked path, and where it goes within the target.
struct Step<'a> {
    place: &'a Place,
    is_folder: bool,
    within: PathBuf,
}

impl Order {
    pub(super) fn bytes(&self) -> u64 {
        marked_bytes(&self.marks)
    }

    /// Paths keep as many folders as tell them apart. If one path is marked in several snapshots,
    /// or inside a folder that is marked in another, each snapshot gets a folder of its own.
    fn steps(&self, history: &History) -> Vec<Step<'_>> {
        let mut paths: Vec<&Path> = outermost(&self.marks)
            .map(|(place, _)| &*place.path)
            .collect();
        paths.sort_unstable();
        let clash = paths.windows(2).any(|pair| pair[1].starts_with(pair[0]));
        let above = paths
            .first()
            .into_iter()
            .flat_map(|first| first.ancestors().skip(1));
        let mut common = above.filter(|above| paths.iter().all(|path| path.starts_with(above)));
        let common = common.next().unwrap_or(Path::new("/"));
        let steps = outermost(&self.marks).map(|(place, mark)| {
            let snapshot = &history.snapshots[place.snapshot];
            let mut within = PathBuf::new();
            within
                .extend(clash.then(|| format!("{:.10}-{:.8}", snapshot.time.local(), snapshot.id)));
            within.extend(place.path.strip_prefix(common).into_iter().flatten());
            Step {
                place,
                is_folder: mark.is_folder,
                within,
            }
        });
        steps.collect()
    }

    fn is_in_the_way(&self, step: &Step) -> bool {
        let path = self.target.join(&step.within);
        let is_empty = || {
            path.read_dir()
                .is_ok_and(|mut entries| entries.next().is_none())
        };
        path.symlink_metadata().is_ok() && !(step.is_folder && is_empty())
    }

    /// The folder to restore into. Its names come from the snapshot, so none may be a link that
    /// leads out of the target.
    fn folder(&self, step: &Step) -> Result<PathBuf> {
        let within = step
            .within
            .parent()
            .filter(|_| !step.is_folder)
            .unwrap_or(&step.within);
        let mut folder = self.target.clone();
        for name in within {
            folder.push(name);
            if folder.is_symlink() {
                let link = show_path(&folder);
                return Err(Error::Refused(format!(
                    "{link} is a symlink, which is not followed; move it, or restore elsewhere"
                )));
            }
        }
        Ok(folder)
    }

    pub(super) fn carry_out(self, repo: &Repository, history: &History) -> Result<Reply> {
        let steps = self.steps(history);
        if self.overwrite.is_none()
            && let Some(step) = steps.iter().find(|step| self.is_in_the_way(step))
        {
            let path = show_path(&self.target.join(&step.within));
            return Ok(Reply::InTheWay(self, path));
        }
        let options = RestoreOptions {
            overwrite: self.overwrite.unwrap_or(Overwrite::Never),
            ..RestoreOptions::default()
        };
        let (mut lines, mut failures) = (Vec::new(), Vec::new());
        let ([mut written, mut right, mut kept, mut left_out, mut lost], mut bytes) = ([0; 5], 0);
        for step in &steps {
            let snapshot = &history.snapshots[step.place.snapshot];
            let restored = self
                .folder(step)
                .and_then(|folder| repo.restore(snapshot, &step.place.path, &folder, &options));
            let path = show_path(&self.target.join(&step.within));
            match restored {
                Ok(summary) => {
                    written += summary.files_written;
                    right += summary.files_unchanged + summary.files_fixed;
                    kept += summary.kept;
                    left_out += summary.left_out;
                    lost += summary.lost;
                    bytes += summary.bytes_written;
                    lines.push((Tone::Plain, path));
                }
                Err(error) => {
                    lines.push((Tone::Trouble, format!("{path}: {error}")));
                    failures.push(error);
                    if repo.monitor().interrupted() {
                        break;
                    }
                }
            }
        }

        let damaged = lost > 0
            || failures
                .iter()
                .any(|error| matches!(error, Error::Damaged(_)));
        let (status, title) = match () {
            () if damaged => (
                Status::Damage,
                "Not all was restored: the repository is damaged",
            ),
            () if !failures.is_empty() => (Status::Failed, "The restore did not finish"),
            () if left_out > 0 => (Status::LeftOut, "Not all was restored"),
            () => (Status::Done, "Restored"),
        };
        let mut counts = format!("{} written ({})", count(written, "file"), size(bytes));
        let unfinished = failures.len() as u64;
        for (number, what) in [
            (right, "already there"),
            (kept, "kept as found"),
            (left_out, "left out"),
            (lost, "damaged"),
            (unfinished, "unfinished"),
        ] {
            if number > 0 {
                counts += &format!(", {number} {what}");
            }
        }
        let summary = format!("Restored into {}: {counts}", show_path(&self.target));
        let mut page = Page::new(title);
        page.push(
            if status == Status::Done {
                Tone::Added
            } else {
                Tone::Trouble
            },
            counts,
        );
        page.gap();
        lines
            .into_iter()
            .for_each(|(tone, line)| page.push(tone, line));
        page.gap();
        Ok(Reply::Restored(Report {
            page,
            summary,
            status,
        }))
    }
}
