//! A quick guess at a backup's size, for the progress bar.

use std::sync::atomic::{AtomicBool, Ordering};

use walkdir::{DirEntry, WalkDir};

use super::Pass;
use crate::base::text::path_bytes;
use crate::fs::Patterns;

/// Takes the last snapshot's size or, the first time, runs ahead of the real walk. It opens no file,
/// and leaves it to the real walk to report errors.
pub(super) fn estimate(pass: &Pass, finished: &AtomicBool) {
    let monitor = pass.repo.monitor();
    if let Some(parent) = pass.parent.filter(|parent| parent.same_series) {
        return monitor.expect(parent.snapshot.bytes());
    }
    // A copy of its own, so that only the real walk decides which patterns were used.
    let Ok(patterns) = Patterns::new(pass.options.excludes.iter().map(String::as_str)) else {
        return;
    };
    let mut total = 0u64;
    for (real, _) in &pass.sources.places {
        let roots = [0, path_bytes(real).len()];
        let wanted = |entry: &DirEntry| {
            let own = pass.repo.location.folder() == Some(entry.path());
            !own && patterns.verdict(path_bytes(entry.path()), &roots, entry.file_type().is_dir())
                != Some(true)
        };
        for entry in WalkDir::new(real)
            .same_file_system(pass.options.one_file_system)
            .into_iter()
            .filter_entry(wanted)
            .flatten()
        {
            if finished.load(Ordering::Relaxed) {
                return;
            }
            if entry.file_type().is_file() {
                total = total.saturating_add(entry.metadata().map_or(0, |metadata| metadata.len()));
            }
        }
    }
    if total > 0 {
        monitor.expect(total);
    }
}
