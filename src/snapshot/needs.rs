//! The chunks that a tree names. With [`Recipe`](crate::repo::index::Recipe), which adds their
//! bases, this is the one definition of what a snapshot needs.

use std::collections::HashSet;

use super::content::Content;
use super::entry::{Body, Entry};
use super::listing::Walk;
use super::record::Snapshot;
use crate::base::error::{Error, Result};
use crate::base::wire::Understood;
use crate::crypto::{Class, checksum};
use crate::repo::commit::{Commit, Pins};
use crate::repo::index::Trust;
use crate::repo::twins::Pair;
use crate::repo::{ChunkRef, Repository};

/// A snapshot's writer tries this often to get past prunes.
const COMMIT_TRIES: usize = 8;

impl Entry {
    /// Visits the chunks that this entry itself names: a file's data or a folder's listing, and the
    /// lists of those.
    pub(crate) fn each_chunk(
        &self,
        repo: &Repository,
        visit: &mut dyn FnMut(Class, ChunkRef) -> Result<()>,
    ) -> Result<()> {
        match &self.body {
            Body::File { content, .. } => content.each_chunk(repo, Class::Data, visit),
            Body::Folder(folder) => folder.listing.each_chunk(repo, Class::Meta, visit),
            _ => Ok(()),
        }
    }
}

impl Content {
    fn each_chunk(
        &self,
        repo: &Repository,
        class: Class,
        visit: &mut dyn FnMut(Class, ChunkRef) -> Result<()>,
    ) -> Result<()> {
        let mut pieces = self.read(repo);
        pieces.list_chunks = Some(Vec::new());
        loop {
            let piece = pieces.next();
            pieces
                .list_chunks
                .iter_mut()
                .flat_map(|chunks| chunks.drain(..))
                .try_for_each(|chunk| visit(Class::Meta, chunk))?;
            let Some(piece) = piece? else { return Ok(()) };
            piece.chunk().map_or(Ok(()), |chunk| visit(class, chunk))?;
        }
    }
}

/// Visits the chunks of many snapshots, skipping the folders that it has been through before.
pub(crate) struct Needs<'a> {
    repo: &'a Repository,
    seen: HashSet<[u8; 32]>,
    /// Whether everything so far was understood. If not, there may be more needs than were visited.
    pub(crate) understood: Understood,
}

impl<'a> Needs<'a> {
    pub(crate) fn new(repo: &'a Repository) -> Self {
        Self {
            repo,
            seen: HashSet::new(),
            understood: Understood::Fully,
        }
    }

    /// Stops at the first error, after which the next call goes through every folder again.
    pub(crate) fn visit(
        &mut self,
        snapshot: &Snapshot,
        visit: &mut dyn FnMut(Class, ChunkRef) -> Result<()>,
    ) -> Result<()> {
        self.note(snapshot.understood);
        self.tree(&snapshot.root, visit)
            .inspect_err(|_| self.seen.clear())
    }

    fn note(&mut self, understood: Understood) {
        if understood == Understood::Partly {
            self.understood = understood;
        }
    }

    /// Visits an entry unless its chunks were visited before, and says whether it did.
    fn entry(
        &mut self,
        entry: &Entry,
        visit: &mut dyn FnMut(Class, ChunkRef) -> Result<()>,
    ) -> Result<bool> {
        self.note(entry.understood);
        let costly = entry
            .folder()
            .map(|folder| &folder.listing)
            .or(entry.content().filter(|content| content.height > 0));
        if let Some(content) = costly {
            let mut identity = vec![u8::from(entry.folder().is_some())];
            content.encode(&mut identity);
            if !self.seen.insert(checksum(&identity)) {
                return Ok(false);
            }
        }
        entry.each_chunk(self.repo, visit).map(|()| true)
    }

    fn tree(
        &mut self,
        root: &Entry,
        visit: &mut dyn FnMut(Class, ChunkRef) -> Result<()>,
    ) -> Result<()> {
        let (true, Some(folder)) = (self.entry(root, visit)?, root.folder()) else {
            return Ok(());
        };
        let mut walk = Walk::new(self.repo, folder, b"/");
        while let Some(entry) = walk.next()? {
            if let (true, Some(folder)) = (self.entry(&entry, visit)?, entry.folder()) {
                walk.enter(folder)?;
            }
        }
        Ok(())
    }
}

impl Repository {
    /// The packs that hold all that a snapshot needs, or `None` if it is not whole in `trust`ed ones.
    pub(crate) fn pins_of(&self, snapshot: &Snapshot, trust: Trust) -> Result<Option<Pins>> {
        let mut pins = Pins::new();
        let visited = Needs::new(self).visit(snapshot, &mut |class, chunk| {
            let recipe = self.index.find(class, &chunk.id, trust)?;
            recipe
                .map(|recipe| recipe.pin(&mut pins))
                .ok_or_else(|| Error::Damaged("a chunk is missing".into()))
        });
        match visited {
            Ok(()) => Ok(Some(pins)),
            Err(Error::Damaged(_)) => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Stores a snapshot whose chunks are durable in `pins`. If a prune has moved them, they are
    /// found again. `None` means that a prune or damage has taken some, which must be stored anew.
    pub(crate) fn save(&self, snapshot: &Snapshot, mut pins: Pins) -> Result<Option<Pair>> {
        // The run may have relied on a block before it tried to read it and found it lost.
        let losses = self.index.losses();
        if losses.keys().any(|pack| pins.contains(&pack.id)) {
            let Some(sound) = self.pins_of(snapshot, Trust::Safe)? else {
                return Ok(None);
            };
            pins = sound;
        }
        for _ in 0..COMMIT_TRIES {
            if let Commit::Done(pair) = self.commit(&snapshot.encode(), &pins)? {
                self.index.remember_pins(&snapshot.id.0, &pins)?;
                return Ok(Some(pair));
            }
            let Some(moved) = self.pins_of(snapshot, Trust::Safe)? else {
                break;
            };
            pins = moved;
        }
        Ok(None)
    }
}
