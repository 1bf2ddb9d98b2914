//! The index: which packs hold a chunk, and what each stored copy needs.

mod db;
mod state;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, AtomicU64, Ordering};

use parking_lot::Mutex;

pub(crate) use self::db::{CopyNo, PackNo};
use self::db::{Db, DbResult, Row};
use self::state::State;
use super::commit::Pins;
use super::table::{
    BlockPlace, Features, Item, MAX_DEPTH, MAX_PACK_CHUNKS, Pack, PackId, PackName, level_of,
};
use super::vault::Vault;
use crate::base::error::Result;
use crate::codec::Level;
use crate::crypto::{ChunkId, Class};

/// Which copies may be used.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Trust {
    /// Those that something new may rely on: neither condemned nor known to be damaged.
    Safe,
    /// Those not known to be damaged, safe ones first.
    Sound,
    /// Any that is worth trying to read, safe ones first.
    Any,
}

/// A stored copy of a chunk, and where it lies.
#[derive(Clone, Debug)]
pub(crate) struct Stored {
    pub(crate) no: CopyNo,
    pub(crate) block: BlockPlace,
    pub(crate) level: Level,
    /// Where its bytes start in the decoded block.
    pub(crate) offset: u32,
    /// The index keeps no features here.
    pub(crate) item: Item,
}

impl Stored {
    pub(crate) fn range(&self) -> std::ops::Range<usize> {
        self.offset as usize..self.offset as usize + self.item.stored_bytes as usize
    }
}

/// All that it takes to get a chunk back: a copy and, for a delta, a recipe for each base. This is
/// the one definition of what a chunk needs; a chunk without a recipe is not present.
#[derive(Clone, Debug)]
pub(crate) struct Recipe {
    pub(crate) stored: Stored,
    pub(crate) bases: Vec<Recipe>,
}

impl Recipe {
    /// Visits every copy that is needed, this one first.
    pub(crate) fn each(&self, visit: &mut impl FnMut(&Stored)) {
        visit(&self.stored);
        self.bases.iter().for_each(|base| base.each(visit));
    }

    pub(crate) fn pin(&self, pins: &mut Pins) {
        self.each(&mut |stored| {
            pins.insert(stored.block.pack.id);
        });
    }
}

/// Snapshots whose pins are remembered share this many rows.
const NOTE_SLOTS: u8 = 64;
/// One listing can miss both the old and the new pack of a chunk that is being moved.
const FRUITLESS_LOOKS: u8 = 2;

pub(crate) struct Index {
    state: Mutex<State>,
    /// Counts the packs that this process has added.
    epoch: AtomicU64,
    /// Looks in a row that found the same packs.
    fruitless: AtomicU8,
}

impl Index {
    /// Nothing is opened or listed until the first question.
    pub(crate) fn new(vault: Arc<Vault>, folder: Option<PathBuf>, threads: usize) -> Self {
        Self {
            state: Mutex::new(State::new(vault, folder, threads)),
            epoch: AtomicU64::new(0),
            fruitless: AtomicU8::new(0),
        }
    }

    fn ask<T>(&self, class: Class, query: impl FnMut(&State, &Db) -> DbResult<T>) -> Result<T> {
        let mut state = self.state.lock();
        state.cover(class)?;
        state.query(query)
    }

    /// The shallowest way to get a chunk back from the packs as they were last listed.
    pub(crate) fn recipe(
        &self,
        class: Class,
        id: &ChunkId,
        trust: Trust,
    ) -> Result<Option<Recipe>> {
        self.recipe_below(class, id, trust, MAX_DEPTH + 1)
    }

    /// As [`Self::recipe`], for the base of a delta of depth `depth`.
    pub(crate) fn recipe_below(
        &self,
        class: Class,
        id: &ChunkId,
        trust: Trust,
        depth: u8,
    ) -> Result<Option<Recipe>> {
        self.ask(class, |state, db| resolve(state, db, id, trust, depth))
    }

    /// As [`Self::recipe`], for a chunk that ought to be there. Before giving up it lists the packs
    /// again, and replaces an index that came from the cache.
    pub(crate) fn find(&self, class: Class, id: &ChunkId, trust: Trust) -> Result<Option<Recipe>> {
        loop {
            if let Some(recipe) = self.recipe(class, id, trust)? {
                return Ok(Some(recipe));
            }
            let mut state = self.state.lock();
            let fruitless = self.fruitless.load(Ordering::Relaxed);
            if fruitless < FRUITLESS_LOOKS {
                self.fruitless.store(
                    if state.refresh()? { 0 } else { fruitless + 1 },
                    Ordering::Relaxed,
                );
            } else if !state.fresh {
                state.discard();
            } else {
                // Another thread may have done the looking since this one asked.
                return state.query(|state, db| resolve(state, db, id, trust, MAX_DEPTH + 1));
            }
        }
    }

    /// Lists marks and packs again.
    pub(crate) fn refresh(&self) -> Result<()> {
        self.expect_change();
        self.state.lock().refresh().map(drop)
    }

    /// Notes that other runs may have added or moved chunks, so that a miss is worth another look.
    pub(crate) fn expect_change(&self) {
        self.fruitless.store(0, Ordering::Relaxed);
    }

    /// Adds a pack that this process has just stored.
    pub(crate) fn add(&self, pack: &Pack) -> Result<()> {
        self.state.lock().add(pack)?;
        self.epoch.fetch_add(1, Ordering::SeqCst);
        Ok(())
    }

    /// Changes whenever [`Self::add`] has made more chunks present.
    pub(crate) fn epoch(&self) -> u64 {
        self.epoch.load(Ordering::SeqCst)
    }

    /// The number that the next pack will get, or `None` if there is no pack yet.
    pub(crate) fn frontier(&self) -> Result<Option<PackNo>> {
        self.ask(Class::Data, |state, _| {
            Ok((!state.packs.is_empty()).then_some(state.next))
        })
    }

    /// Whether all these packs were there, and not condemned, at the last listing.
    pub(crate) fn all_safe(&self, pins: &Pins) -> Result<bool> {
        self.ask(Class::Data, |state, _| {
            Ok(pins
                .iter()
                .all(|pack| known(state, pack).is_some_and(|known| !known.condemned)))
        })
    }

    /// Stops using a block whose pack has vanished.
    pub(crate) fn give_up(&self, block: BlockPlace) {
        self.state.lock().failed.insert(block);
        self.expect_change();
    }

    /// Stops using a block that is beyond repair, and has later backups store its chunks again.
    pub(crate) fn record_loss(&self, block: BlockPlace) -> Result<()> {
        let mut state = self.state.lock();
        state.cover(block.pack.class)?;
        state.failed.insert(block);
        let Some(&no) = state.numbers.get(&block.pack.id) else {
            return Ok(());
        };
        let Some(known) = state
            .packs
            .get_mut(&no)
            .filter(|known| !known.lost.contains(&block.offset))
        else {
            return Ok(());
        };
        known.lost.push(block.offset);
        let record = known.encode();
        state.query(|_, db| db.put_pack(no, record.clone()))
    }

    /// The offsets of the blocks that are known to be beyond repair, by pack.
    pub(crate) fn losses(&self) -> BTreeMap<PackName, Vec<u32>> {
        let state = self.state.lock();
        let harmed = state.packs.values().filter(|known| !known.lost.is_empty());
        harmed
            .map(|known| (known.name, known.lost.clone()))
            .collect()
    }

    /// The chunk in this place of a pack, if there is one.
    pub(crate) fn chunk_at(&self, class: Class, no: CopyNo) -> Result<Option<ChunkId>> {
        self.ask(class, |_, db| Ok(db.copy(no)?.map(|row| row.item.chunk.id)))
    }

    /// The decoded length of the block that a copy lies in: where the last copy in it ends.
    pub(crate) fn block_bytes(&self, stored: &Stored) -> Result<usize> {
        self.ask(stored.block.pack.class, |_, db| {
            let (mut last, mut end) = (stored.no, stored.range().end);
            for bit in (0..MAX_PACK_CHUNKS.ilog2()).rev() {
                if let Some(row) = db.copy(last.step(1 << bit))?
                    && (row.no.pack(), row.block_offset) == (last.pack(), stored.block.offset)
                {
                    last = row.no;
                    end = row.offset as usize + row.item.stored_bytes as usize;
                }
            }
            Ok(end)
        })
    }

    /// The stored copy that shares the most features, among the packs before `frontier`.
    pub(crate) fn similar(
        &self,
        class: Class,
        features: &Features,
        frontier: PackNo,
    ) -> Result<Option<CopyNo>> {
        self.ask(class, |state, db| {
            let mut found = Vec::new();
            for &feature in features {
                found.extend(
                    db.with_feature(feature)?
                        .filter(|no| no.pack() < frontier && state.packs.contains_key(&no.pack())),
                );
            }
            Ok(found
                .iter()
                .copied()
                .max_by_key(|no| (found.iter().filter(|&other| other == no).count(), *no)))
        })
    }

    /// Remembers that `pins` hold all that a snapshot needs.
    pub(crate) fn remember_pins(&self, snapshot: &[u8; 16], pins: &Pins) -> Result<()> {
        let record: Vec<u8> = snapshot
            .iter()
            .copied()
            .chain(pins.iter().flat_map(|pack| pack.0))
            .collect();
        self.ask(Class::Data, |_, db| {
            db.put_note((snapshot[0] % NOTE_SLOTS).into(), record.clone())
        })
    }

    /// The remembered pins of a snapshot, if they are all still safe and sound. Then all its chunks
    /// are present, and none needs to be looked up.
    pub(crate) fn recall_pins(&self, snapshot: &[u8; 16]) -> Result<Option<Pins>> {
        self.ask(Class::Data, |state, db| {
            let note = db
                .note((snapshot[0] % NOTE_SLOTS).into())?
                .unwrap_or_default();
            let Some(packs) = note.strip_prefix(snapshot) else {
                return Ok(None);
            };
            let pins: Pins = packs.as_chunks().0.iter().copied().map(PackId).collect();
            let good = |pack| {
                known(state, pack).is_some_and(|known| !known.condemned && known.lost.is_empty())
            };
            Ok(pins.iter().all(good).then_some(pins))
        })
    }
}

fn known<'a>(state: &'a State, pack: &PackId) -> Option<&'a state::Known> {
    state.packs.get(state.numbers.get(pack)?)
}

/// Depths fall along every path, so this ends even if two deltas name each other.
fn resolve(
    state: &State,
    db: &Db,
    id: &ChunkId,
    trust: Trust,
    below: u8,
) -> DbResult<Option<Recipe>> {
    let usable = |row: Row| {
        let known = state.packs.get(&row.no.pack())?;
        let block = BlockPlace {
            pack: known.name,
            offset: row.block_offset,
            sealed_bytes: row.sealed_bytes,
        };
        let lost = known.lost.contains(&block.offset);
        let trusted = match trust {
            Trust::Safe => !lost && !known.condemned,
            Trust::Sound => !lost,
            Trust::Any => true,
        };
        let rank = (lost, known.condemned, row.item.depth, block);
        let stored = Stored {
            no: row.no,
            block,
            level: level_of(row.level),
            offset: row.offset,
            item: row.item,
        };
        (trusted && stored.item.depth < below && !state.failed.contains(&block))
            .then_some((rank, stored))
    };
    let live = |no| {
        state
            .packs
            .get(&no)
            .is_some_and(|known| trust != Trust::Safe || !known.condemned)
    };
    let mut copies: Vec<_> = db
        .copies(id, live)?
        .into_iter()
        .filter_map(usable)
        .collect();
    copies.sort_unstable_by_key(|(rank, _)| *rank);
    for (_, stored) in copies {
        let bases = stored
            .item
            .bases
            .iter()
            .map(|base| resolve(state, db, base, trust, stored.item.depth));
        if let Some(bases) = bases.collect::<DbResult<Option<Vec<_>>>>()? {
            return Ok(Some(Recipe { stored, bases }));
        }
    }
    Ok(None)
}
