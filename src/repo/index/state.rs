//! Keeping the index square with the repository's list of packs, whatever state its file is in.

use std::collections::{HashMap, HashSet};
use std::path::PathBuf;
use std::sync::Arc;

use super::db::{Db, DbError, DbResult, PackNo};
use crate::base::error::{Error, Result};
use crate::base::monitor::Warning;
use crate::base::threads;
use crate::base::wire::{Parsed, Put, Reader};
use crate::crypto::Class;
use crate::repo::marks::{Mark, Marks};
use crate::repo::table::{BlockPlace, Pack, PackId, PackName};
use crate::repo::vault::{Miss, Vault};
use crate::store::Area;

/// What is known of an indexed pack.
#[derive(Clone, Debug)]
pub(super) struct Known {
    pub(super) name: PackName,
    listed_bytes: u64,
    /// The offsets of blocks that some run found beyond repair.
    pub(super) lost: Vec<u32>,
    pub(super) condemned: bool,
}

impl Known {
    pub(super) fn encode(&self) -> Vec<u8> {
        let mut record = vec![u8::from(self.name.class == Class::Data)];
        record.extend(self.name.id.0);
        record.varint(self.listed_bytes);
        record.varint(self.lost.len() as u64);
        self.lost
            .iter()
            .for_each(|&offset| record.varint(offset.into()));
        record
    }

    fn parse(record: &[u8]) -> Parsed<Self> {
        let mut reader = Reader(record);
        let class = if reader.byte()? == 1 {
            Class::Data
        } else {
            Class::Meta
        };
        let name = PackName {
            class,
            id: PackId(reader.array()?),
        };
        Ok(Self {
            name,
            listed_bytes: reader.varint()?,
            lost: reader.list(usize::MAX, Reader::number)?,
            condemned: false,
        })
    }
}

/// The places for the index, from the best to the last resort.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Place {
    Cache,
    EmptiedCache,
    Private,
    Memory,
}

/// A step failed because of the index's file, or for a reason that another file would not cure.
enum Trouble {
    Db(DbError),
    Other(Error),
}

impl From<DbError> for Trouble {
    fn from(error: DbError) -> Self {
        Self::Db(error)
    }
}

pub(super) struct State {
    vault: Arc<Vault>,
    folder: Option<PathBuf>,
    threads: usize,
    db: Option<Db>,
    place: Place,
    /// Whether every row was read from the repository by this process.
    pub(super) fresh: bool,
    pub(super) packs: HashMap<PackNo, Known>,
    pub(super) numbers: HashMap<PackId, PackNo>,
    pub(super) next: PackNo,
    /// The last listing, once there is one.
    listing: Option<HashMap<PackName, u64>>,
    marks: Marks,
    /// The classes of pack that are indexed: this one and those before it.
    scope: Option<Class>,
    /// Listed packs whose tables are beyond repair.
    pub(super) unreadable: HashSet<PackName>,
    /// Blocks that this process could not read, and will not try again.
    pub(super) failed: HashSet<BlockPlace>,
}

impl State {
    pub(super) fn new(vault: Arc<Vault>, folder: Option<PathBuf>, threads: usize) -> Self {
        Self {
            vault,
            place: if folder.is_some() {
                Place::Cache
            } else {
                Place::Private
            },
            folder,
            threads,
            db: None,
            fresh: true,
            packs: HashMap::new(),
            numbers: HashMap::new(),
            next: PackNo(1),
            listing: None,
            marks: Marks::default(),
            scope: None,
            unreadable: HashSet::new(),
            failed: HashSet::new(),
        }
    }

    /// Runs `step` on an open file, moving to the next place for as long as the file is at fault.
    fn attempt<T>(
        &mut self,
        mut step: impl FnMut(&mut Self, &Db) -> Result<T, Trouble>,
    ) -> Result<T> {
        loop {
            let outcome = self
                .db
                .take()
                .map_or_else(|| self.open(), Ok)
                .and_then(|db| {
                    let outcome = step(self, &db);
                    self.db = Some(db);
                    outcome
                });
            match outcome {
                Ok(value) => return Ok(value),
                Err(Trouble::Other(error)) => return Err(error),
                Err(Trouble::Db(cause)) if self.place == Place::Memory => {
                    return Err(Error::io(
                        "build the index",
                        std::io::Error::other(cause.to_string()),
                    ));
                }
                Err(Trouble::Db(_)) => self.discard(),
            }
        }
    }

    pub(super) fn query<T>(
        &mut self,
        mut query: impl FnMut(&Self, &Db) -> DbResult<T>,
    ) -> Result<T> {
        self.attempt(|state, db| Ok(query(state, db)?))
    }

    /// Gives up the file. The next step builds another from the packs.
    pub(super) fn discard(&mut self) {
        self.db = None;
        self.fresh = true;
        self.place = match self.place {
            Place::Cache => Place::EmptiedCache,
            Place::EmptiedCache => Place::Private,
            Place::Private | Place::Memory => Place::Memory,
        };
    }

    fn open(&mut self) -> Result<Db, Trouble> {
        let db = match (self.place, &self.folder) {
            (Place::Cache, Some(folder)) => Db::shared(folder, false),
            (Place::EmptiedCache, Some(folder)) => Db::shared(folder, true),
            (Place::Memory, _) => Db::in_memory(),
            _ => Db::private(),
        }?;
        if self.place == Place::Cache {
            let rows = db.packs()?;
            self.next = PackNo(
                rows.iter()
                    .map(|(no, _)| no.0)
                    .max()
                    .unwrap_or(0)
                    .saturating_add(1),
            );
            for (no, record) in rows.into_iter().filter(|(_, record)| !record.is_empty()) {
                self.learn(no, Known::parse(&record).map_err(DbError::from)?);
                self.fresh = false;
            }
        } else {
            // Packs keep their numbers, which other threads may be holding.
            let mut again: Vec<_> = self
                .packs
                .iter()
                .map(|(&no, known)| (no, known.clone()))
                .collect();
            again.retain(|(_, known)| {
                self.listing
                    .as_ref()
                    .is_some_and(|listing| listing.get(&known.name) == Some(&known.listed_bytes))
            });
            again.sort_unstable_by_key(|(no, _)| *no);
            let loaded = self.load(&db, again)?;
            self.packs.clear();
            self.numbers.clear();
            loaded
                .into_iter()
                .for_each(|(no, known)| self.learn(no, known));
        }
        Ok(db)
    }

    fn learn(&mut self, no: PackNo, known: Known) {
        self.numbers.insert(known.name.id, no);
        self.packs.insert(no, known);
    }

    /// Reads tables into the file, and gives back the packs that could be read.
    fn load(
        &mut self,
        db: &Db,
        packs: Vec<(PackNo, Known)>,
    ) -> Result<Vec<(PackNo, Known)>, Trouble> {
        let vault = self.vault.clone();
        let mut load = db.load()?;
        let mut loaded = Vec::new();
        for batch in packs.chunks(16) {
            vault.monitor.proceed().map_err(Trouble::Other)?;
            let read = |(_, known): &(PackNo, Known)| Ok(read_pack(&vault, known));
            let tables = threads::map(vault.parallel_requests(self.threads), batch, read)
                .map_err(Trouble::Other)?;
            for ((no, known), table) in batch.iter().zip(tables) {
                match table {
                    Ok((pack, known)) => {
                        load.add(*no, known.encode(), &pack)?;
                        loaded.push((*no, known));
                    }
                    Err(Miss::Gone) => {}
                    Err(Miss::Broken) => {
                        self.unreadable.insert(known.name);
                        let error =
                            Error::Damaged(format!("{} is damaged beyond repair", known.name));
                        vault.monitor.warn(&Warning::Unreadable(error));
                    }
                    Err(Miss::Failed(error)) => return Err(Trouble::Other(error)),
                }
            }
        }
        load.finish()?;
        Ok(loaded)
    }

    /// Makes sure that the packs of `class` are indexed.
    pub(super) fn cover(&mut self, class: Class) -> Result<()> {
        if self.scope < Some(class) {
            if self.listing.is_none() {
                self.list()?;
            }
            self.attempt(|state, db| state.square(db, class))?;
            self.scope = Some(class);
        }
        Ok(())
    }

    /// Lists marks, then packs. In that order, a pack whose condemnation was cleared is seen to be gone.
    fn list(&mut self) -> Result<bool> {
        let marks = Marks::list(&*self.vault.store)?;
        let packs = self.vault.store.list(Area::Packs)?;
        let listing = packs
            .iter()
            .filter_map(|listed| Some((PackName::parse(&listed.name)?, listed.bytes)))
            .collect();
        let changed = self.listing.as_ref() != Some(&listing);
        (self.marks, self.listing) = (marks, Some(listing));
        Ok(changed)
    }

    /// Looks at the repository again, and says whether its packs have changed.
    pub(super) fn refresh(&mut self) -> Result<bool> {
        let changed = self.list()?;
        self.scope
            .take()
            .map_or(Ok(()), |class| self.cover(class))?;
        Ok(changed)
    }

    fn square(&mut self, db: &Db, scope: Class) -> Result<(), Trouble> {
        let Some(listing) = &self.listing else {
            return Ok(());
        };
        let stale = |known: &Known| listing.get(&known.name) != Some(&known.listed_bytes);
        let gone: Vec<PackNo> = self
            .packs
            .extract_if(|_, known| stale(known))
            .map(|(no, _)| no)
            .collect();
        self.numbers.retain(|_, no| self.packs.contains_key(no));
        self.unreadable.retain(|name| listing.contains_key(name));
        if !gone.is_empty() {
            db.remove_packs(&gone)?;
        }

        let mut new: Vec<_> = listing
            .iter()
            .map(|(&name, &bytes)| (name, bytes))
            .collect();
        new.retain(|(name, _)| {
            name.class <= scope
                && !self.numbers.contains_key(&name.id)
                && !self.unreadable.contains(name)
        });
        new.sort_unstable();
        let new = new
            .into_iter()
            .map(|(name, listed_bytes)| self.number(name, listed_bytes))
            .collect();
        for (no, known) in self.load(db, new)? {
            self.learn(no, known);
        }
        for known in self.packs.values_mut() {
            known.condemned |= self.marks.has(Mark::Condemned(known.name.id));
        }
        Ok(())
    }

    fn number(&mut self, name: PackName, listed_bytes: u64) -> (PackNo, Known) {
        let no = self.next;
        self.next.0 = no.0.saturating_add(1);
        (
            no,
            Known {
                name,
                listed_bytes,
                lost: Vec::new(),
                condemned: false,
            },
        )
    }

    /// Adds a pack that this process has just stored.
    pub(super) fn add(&mut self, pack: &Pack) -> Result<()> {
        self.cover(pack.name.class)?;
        if self.numbers.contains_key(&pack.name.id) {
            return Ok(());
        }
        let (no, known) = self.number(pack.name, pack.file_bytes);
        self.query(|_, db| {
            let mut load = db.load()?;
            load.add(no, known.encode(), pack)?;
            load.finish()
        })?;
        self.listing
            .get_or_insert_default()
            .insert(pack.name, pack.file_bytes);
        self.learn(no, known);
        Ok(())
    }
}

/// Reads a table, and notes the blocks that a cut file has lost.
fn read_pack(vault: &Vault, known: &Known) -> Result<(Pack, Known), Miss> {
    let pack = vault.read_table(known.name, known.listed_bytes)?;
    let mut known = known.clone();
    let cut_off = pack
        .blocks()
        .map(|(place, _)| place)
        .filter(|place| place.range().end > known.listed_bytes);
    known
        .lost
        .extend(cut_off.map(|place| place.offset).collect::<Vec<_>>());
    Ok((pack, known))
}
