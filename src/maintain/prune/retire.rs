//! Condemning packs, deleting them, and clearing what other runs have left.

use std::collections::HashSet;

use super::Run;
use super::repack::missed;
use super::space::is_full;
use super::survey::Survey;
use super::usage::Need;
use crate::base::error::Result;
use crate::base::threads;
use crate::codec::Level;
use crate::repo::Repository;
use crate::repo::index::{Stored, Trust};
use crate::repo::marks::{Mark, Marks};
use crate::repo::table::{Item, PackName};
use crate::repo::vault::Miss;
use crate::store::Area;

impl Run<'_> {
    /// Announces that these packs are to go. On a full store, it is enough that some are marked.
    pub(super) fn condemn(&mut self, packs: &[PackName]) -> Result<()> {
        for (done, pack) in packs.iter().enumerate() {
            self.repo.monitor().proceed()?;
            self.space.require_deleting()?;
            match self.space.put(Mark::Condemned(pack.id)) {
                Err(error) if is_full(&error) && done > 0 => break,
                other => other?,
            };
            self.doomed.insert(pack.id);
        }
        Ok(())
    }

    /// Deletes the packs that were condemned before the survey began, and gives their bytes. The
    /// survey must have found every snapshot whole in safe packs.
    pub(super) fn retire(&mut self, survey: &Survey) -> Result<u64> {
        let (repo, store) = (self.repo, &*self.repo.vault.store);
        let victims = survey.packs.iter().filter(|(pack, usage)| {
            self.doomed.contains(&pack.id)
                && survey.is_condemned(pack)
                && !survey.pins.contains(&pack.id)
                && usage.is_dead()
        });
        let victims: Vec<_> = victims
            .map(|(&pack, usage)| (pack, usage.outline.bytes))
            .collect();
        if victims.is_empty() {
            return Ok(0);
        }
        repo.monitor().stage("Deleting packs");
        repo.monitor()
            .expect(victims.iter().map(|(_, bytes)| bytes).sum());
        let own = &self.own;
        // The same bytes were moved, or a checked chunk was stored whole, and then read back.
        let vouched = |item: &Item, kept: &Stored| {
            own.contains(&kept.block.pack)
                && (kept.item.depth == 0 || kept.item.bases == item.bases)
        };
        threads::map(repo.threads_for(Level::Max), &victims, |&(pack, bytes)| {
            prove_successors(repo, survey, pack, bytes, &vouched)
        })?;
        threads::map(
            repo.vault.parallel_requests(repo.threads),
            &victims,
            |&(pack, bytes)| {
                repo.monitor().proceed()?;
                store.delete(&pack.name())?;
                let marks = survey.marks.known.get(&Mark::Condemned(pack.id));
                marks
                    .into_iter()
                    .flatten()
                    .try_for_each(|name| store.delete(name))?;
                repo.monitor().advance(bytes);
                Ok(())
            },
        )?;
        let bytes = victims.iter().map(|(_, bytes)| bytes).sum();
        self.summary.packs_deleted += victims.len() as u64;
        self.summary.bytes_deleted += bytes;
        self.room = self.room.map(|room| room + bytes);
        if victims
            .iter()
            .any(|(pack, _)| self.found.iter().any(|found| found.contains(pack)))
        {
            self.setbacks = 0;
        }
        Ok(bytes)
    }

    /// Clears void snapshots that are not whole, and marks that have lost their meaning.
    pub(super) fn tidy(&self, survey: &Survey) -> Result<()> {
        let store = &*self.repo.vault.store;
        for name in survey.wrecks.iter().flat_map(|pair| &pair.listed) {
            store.delete(name)?;
        }
        // Marks first: a pack is stored before it is condemned, so one that is not listed is gone.
        let marks = Marks::list(store)?;
        let packs = store.list(Area::Packs)?;
        let packs = packs
            .iter()
            .filter_map(|listed| PackName::parse(&listed.name));
        let packs: HashSet<_> = packs.map(|pack| pack.id).collect();
        for (mark, names) in &marks.known {
            let spent = match mark {
                Mark::Condemned(pack) => !packs.contains(pack),
                Mark::Running(run) => survey.is_spent(run),
                _ => false,
            };
            if spent {
                names.iter().try_for_each(|name| store.delete(name))?;
            }
        }
        Ok(())
    }
}

/// Decodes the copy that stays of every needed chunk in a pack, which may hold the only good one.
fn prove_successors(
    repo: &Repository,
    survey: &Survey,
    name: PackName,
    listed_bytes: u64,
    vouched: &dyn Fn(&Item, &Stored) -> bool,
) -> Result<()> {
    let pack = match repo.vault.read_table(name, listed_bytes) {
        Ok(pack) => pack,
        Err(Miss::Gone | Miss::Broken) => return Ok(()),
        Err(Miss::Failed(error)) => return Err(error),
    };
    for item in pack.table.blocks.iter().flat_map(|block| &block.items) {
        repo.monitor().proceed()?;
        if let Some(kept) = repo.index.recipe(name.class, &item.chunk.id, Trust::Safe)?
            && survey.need(&kept.stored) != Some(Need::None)
            && !vouched(item, &kept.stored)
        {
            repo.follow(name.class, &kept)
                .map_err(|(block, miss)| missed(repo, block, miss))?;
        }
    }
    Ok(())
}
