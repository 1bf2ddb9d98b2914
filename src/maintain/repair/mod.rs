//! Mending damage. Each replacement is written and read back before the old file is deleted.

mod packs;
#[cfg(test)]
mod tests;

use super::check::{BadPair, Findings, Sieve};
use crate::base::error::{Error, Result};
use crate::base::monitor::Warning;
use crate::repo::Repository;
use crate::repo::commit::{Commit, Pins};
use crate::repo::marks::{Mark, Marks, put_reserve};
use crate::repo::twins::{Pair, Stem, Vital};
use crate::snapshot::Snapshot;
use crate::store::{Area, Fault, Name};

/// How often a snapshot is written again when prunes get in the way.
const TRIES: usize = 8;

impl Repository {
    /// Reads everything and mends what can be mended. Gives the damage that was found, with the
    /// losses that remain. The repository must have been opened without a cache.
    pub(crate) fn repair(&self, dry_run: bool) -> Result<Findings> {
        if !dry_run {
            self.allow_writing()?;
        }
        let mut findings = self.check(100.0)?;
        if dry_run {
            return Ok(findings);
        }
        // The config and keys matter most, and a damaged claim would keep packs from being deleted.
        let (snapshots, doors): (Vec<_>, Vec<_>) = findings
            .bad_pairs
            .iter()
            .partition(|bad| bad.pair.vital == Vital::Snapshot);
        doors.into_iter().try_for_each(|bad| self.mend_pair(bad))?;
        for name in &findings.bad_marks {
            self.clear_mark(name)?;
        }
        self.mend_packs(&findings.bad_packs)?;
        for bad in snapshots {
            self.mend_pair(bad)?;
        }
        self.renew_reserve()?;
        findings.losses = self.confirm_losses(std::mem::take(&mut findings.losses))?;
        Ok(findings)
    }

    fn mend_pair(&self, bad: &BadPair) -> Result<()> {
        let (store, monitor, pair) = (&*self.vault.store, self.monitor(), &bad.pair);
        monitor.proceed()?;
        let reading = self.read_exactly(pair)?;
        match (reading.value, pair.vital) {
            (Some(plain), Vital::Snapshot) => self.file_again(&plain)?,
            (Some(file), vital) => drop(Pair::write(vital, store, monitor, &file)?),
            (None, _) if reading.damaged.is_empty() => return Ok(()),
            (None, _) if bad.mendable => return Err(unsteady(&pair.names()[0])),
            // Removing it would let a prune delete its data, which is for the user to decide.
            (None, Vital::Snapshot) => return Ok(()),
            // The repository is open, so another config or key stands in for this one.
            (None, _) => {}
        }
        pair.delete(store, monitor)
    }

    /// Stores a snapshot's exact bytes under a new stem, whether or not it is whole.
    fn file_again(&self, plain: &[u8]) -> Result<()> {
        let snapshot = Snapshot::parse(plain).map_err(|flaw| flaw.within("a snapshot"))?;
        for _ in 0..TRIES {
            if let Commit::Done(pair) = self.commit(plain, &self.rescue(&snapshot)?)? {
                let reading = self.read_exactly(&pair)?;
                return match reading.damaged.first() {
                    None if reading.value.as_deref() == Some(plain) => Ok(()),
                    name => Err(unsteady(name.unwrap_or(&pair.names()[0]))),
                };
            }
        }
        Err(Error::Refused(format!(
            "prunes kept moving the data of snapshot {:.8}; run `dedup repair` again when they are done",
            snapshot.id
        )))
    }

    /// The packs that hold all that is left of a snapshot. Any that a prune has condemned, and
    /// perhaps been killed over, is copied first, since nothing new may rely on it.
    pub(super) fn rescue(&self, snapshot: &Snapshot) -> Result<Pins> {
        let needed = || {
            let mut sieve = Sieve::new(self, None);
            sieve.sift(snapshot).map(|_| sieve.packs)
        };
        let marks = Marks::list(&*self.vault.store)?;
        self.index.refresh()?;
        let mut packs = needed()?;
        let mut condemned = packs.clone();
        condemned.retain(|pack| marks.has(Mark::Condemned(pack.id)));
        if !condemned.is_empty() {
            self.copy_packs(&condemned)?;
            packs = needed()?;
        }
        Ok(packs.iter().map(|pack| pack.id).collect())
    }

    /// Removes a mark whose content is damaged.
    fn clear_mark(&self, name: &Name) -> Result<()> {
        let store = &*self.vault.store;
        let is_complete = |stem: Stem| -> Result<bool> {
            let pairs = Vital::Snapshot.pairs(&store.list(Area::Snapshots)?);
            Ok(pairs
                .iter()
                .any(|pair| pair.stem == stem && pair.listed.len() == 2))
        };
        // Its pins are unknown and its writer may be alive, so that writer must not report success.
        if let Some(Mark::Pending(stem)) = Mark::parse(name)
            && !is_complete(stem)?
        {
            let doubt = Mark::Doubt(stem).put(store, &[])?;
            if is_complete(stem)? {
                store.delete(name)?;
                return Ok(store.delete(&doubt)?);
            }
            Mark::Void(stem).put(store, &[])?;
        }
        Ok(store.delete(name)?)
    }

    fn renew_reserve(&self) -> Result<()> {
        let store = &*self.vault.store;
        if Marks::list(store)?.has(Mark::Reserve) {
            return Ok(());
        }
        match put_reserve(store) {
            // No data depends on it.
            Err(Error::Store(error)) if matches!(error.fault, Fault::Full | Fault::Denied) => {
                self.warn(Warning::Note(format!("no space is in reserve: {error}")));
                Ok(())
            }
            other => other,
        }
    }
}

/// For a file that was good a moment ago. The fault may pass, so nothing is given up for it.
fn unsteady(name: &Name) -> Error {
    Error::Refused(format!(
        "{name} does not read the same each time, so repair has stopped; check the disk and its cable, or copy the repository to another disk and repair it there"
    ))
}
