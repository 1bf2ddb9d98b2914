//! Reading all the snapshots of a repository.

use super::record::Snapshot;
use crate::base::error::{Error, Result};
use crate::base::monitor::Warning;
use crate::base::threads;
use crate::repo::Repository;
use crate::repo::commit::snapshot_context;
use crate::repo::index::Trust;
use crate::repo::marks::{Mark, Marks};
use crate::repo::twins::{Pair, Reading, Vital};
use crate::store::{Area, Name};

/// A pair of snapshot files, and what they held. One snapshot may be filed more than once.
pub(crate) struct Filed {
    pub(crate) pair: Pair,
    pub(crate) reading: Reading<Snapshot>,
}

/// The snapshots area as it is.
pub(crate) struct Shelf {
    pub(crate) filed: Vec<Filed>,
    /// Files from a later release.
    pub(crate) unknown: Vec<Name>,
    /// Listed after the snapshots, so that a snapshot that came too late is seen to be void.
    pub(crate) marks: Marks,
}

impl Repository {
    /// Reads both copies of every snapshot, and warns of nothing.
    pub(crate) fn shelf(&self) -> Result<Shelf> {
        let store = &*self.vault.store;
        let look = || Ok::<_, Error>((store.list(Area::Snapshots)?, Marks::list(store)?));
        let (mut listing, mut marks) = look()?;
        // A pair can be listed half, and its writer finish before the marks are listed.
        if Vital::Snapshot
            .pairs(&listing)
            .iter()
            .any(|pair| pair.missing(&marks).is_some())
        {
            (listing, marks) = look()?;
        }
        self.index.expect_change();
        let filed = threads::map(
            self.vault.parallel_requests(self.threads),
            &Vital::Snapshot.pairs(&listing),
            |pair| {
                self.monitor().proceed()?;
                let reading = pair.read(store, |file| {
                    Snapshot::parse(self.keys().open(&snapshot_context(pair.stem), file)?)
                })?;
                Ok(Filed {
                    pair: pair.clone(),
                    reading,
                })
            },
        )?;
        let unknown = listing
            .into_iter()
            .map(|listed| listed.name)
            .filter(|name| Vital::Snapshot.stem_of(name).is_none());
        Ok(Shelf {
            filed,
            unknown: unknown.collect(),
            marks,
        })
    }

    /// Whether these files hold a snapshot that counts. One whose writer was voided was never
    /// reported as done, and counts only if nothing has been pruned from under it.
    pub(crate) fn counts(&self, filed: &Filed, marks: &Marks) -> Result<bool> {
        let Some(snapshot) = &filed.reading.value else {
            return Ok(false);
        };
        if !marks.has(Mark::Void(filed.pair.stem)) {
            return Ok(true);
        }
        self.index.refresh()?;
        Ok(self.pins_of(snapshot, Trust::Any)?.is_some())
    }

    /// All snapshots, oldest first. Any that cannot be read is reported to the monitor.
    pub fn snapshots(&self) -> Result<Vec<Snapshot>> {
        let Shelf { filed, marks, .. } = self.shelf()?;
        let mut snapshots = Vec::new();
        for filed in filed {
            if self.counts(&filed, &marks)? {
                filed.reading.report(&filed.pair, &marks, self.monitor());
                snapshots.extend(filed.reading.value);
            } else if filed.reading.value.is_none() && !filed.reading.damaged.is_empty() {
                self.warn(Warning::SnapshotLost(format!(
                    "snapshots/snap-{}",
                    filed.pair.stem
                )));
            }
        }
        snapshots.sort_by_key(|snapshot| (snapshot.time, snapshot.started, snapshot.id));
        snapshots.dedup_by_key(|snapshot| snapshot.id);
        Ok(snapshots)
    }
}
