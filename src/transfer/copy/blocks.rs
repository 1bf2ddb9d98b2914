//! Moving stored items between repositories that share their ids.
//!
//! An item that cannot be read is left out, and the source's index is told. The next pass then finds
//! another copy of it, or finds the snapshots that need it damaged.

use std::collections::{BTreeSet, HashMap};

use parking_lot::Mutex;

use super::waves::{Share, Wave};
use crate::base::error::{Error, Result};
use crate::base::threads;
use crate::codec::{Decoder, Level};
use crate::crypto::Class;
use crate::delta;
use crate::repo::Repository;
use crate::repo::index::Trust;
use crate::repo::read::{Plan, Want};
use crate::repo::table::{Block, BlockPlace, Item, Pack, PackName};
use crate::repo::vault::{BLOCK_CONTEXT, Miss};
use crate::repo::write::{Session, WriteOptions, Writer};
use crate::store::Area;

/// The tables of this many packs are held at once.
const WINDOW_PACKS: usize = 16;

/// An item, and its bytes in the decoded block.
type Part<'a> = (&'a Item, &'a [u8]);

struct Mover<'a> {
    source: &'a Repository,
    target: &'a Repository,
    /// The length of each of the source's packs.
    listed: HashMap<PackName, u64>,
}

/// Stores one wave after another. Each level has a session of its own, so that what is taken out of
/// a block is compressed as hard as it was before.
pub(super) fn send<'a>(
    source: &Repository,
    target: &'a Repository,
    waves: Vec<Wave>,
) -> Result<Vec<Session<'a>>> {
    if waves.is_empty() {
        return Ok(Vec::new());
    }
    let shares = || waves.iter().flatten();
    source.monitor().stage("Copying");
    source.monitor().expect(
        shares()
            .map(|(place, _)| u64::from(place.sealed_bytes))
            .sum(),
    );
    let levels: BTreeSet<Level> = shares().map(|(_, share)| share.level).collect();
    let sessions = levels
        .into_iter()
        .map(|level| target.session(WriteOptions::at(level)))
        .collect::<Result<Vec<_>>>()?;
    let listing = source.vault.store.list(Area::Packs)?.into_iter();
    let mover = Mover {
        source,
        target,
        listed: listing
            .filter_map(|listed| Some((PackName::parse(&listed.name)?, listed.bytes)))
            .collect(),
    };
    for wave in &waves {
        for session in &sessions {
            let at_level = |(_, share): &(_, &Share)| share.level == session.options.level;
            let places = wave.iter().filter(at_level).map(|(&place, _)| place);
            let places: Vec<BlockPlace> = places.collect();
            if places.is_empty() {
                continue;
            }
            let packs: Vec<&[BlockPlace]> = places.chunk_by(|a, b| a.pack == b.pack).collect();
            session.announce()?;
            session.write(|writer| {
                packs
                    .chunks(WINDOW_PACKS)
                    .try_for_each(|packs| mover.window(packs, wave, writer))
            })?;
        }
    }
    Ok(sessions)
}

impl Mover<'_> {
    /// Sends the blocks of a few packs, each given as its places in rising order.
    fn window(&self, packs: &[&[BlockPlace]], wave: &Wave, writer: &mut Writer) -> Result<()> {
        let requests = self.source.vault.parallel_requests(self.source.threads);
        let tables = threads::map(requests, packs, |places| self.table(places))?;
        let mut blocks = Vec::new();
        for (places, table) in packs.iter().zip(&tables) {
            let all = table.iter().flat_map(Pack::blocks);
            let wanted = all.filter(|(place, _)| places.binary_search(place).is_ok());
            blocks.extend(wanted.map(|(place, block)| (place, block, &wave[&place])));
        }
        let threads = match writer.session.options.level {
            slow if slow > Level::Default => self.source.threads_for(slow),
            _ => requests,
        };
        let writer = Mutex::new(writer);
        // The bases of a block of deltas are read by a plan, which brings threads and memory of its own.
        let (whole, deltas): (Vec<_>, Vec<_>) = blocks
            .into_iter()
            .partition(|(.., share)| share.items.values().all(|&depth| depth == 0));
        for (threads, blocks) in [(threads, whole), (1, deltas)] {
            threads::each(
                threads,
                &blocks,
                || (Decoder::default(), Vec::new()),
                |(decoder, plain), _, &(place, block, share)| {
                    self.block(place, block, share, decoder, plain, &writer)
                },
            )?;
        }
        Ok(())
    }

    /// The table of the pack that holds these blocks, which has the items' features.
    fn table(&self, places: &[BlockPlace]) -> Result<Option<Pack>> {
        let name = places[0].pack;
        let bytes = self.listed.get(&name).ok_or(Miss::Gone);
        match bytes.and_then(|&bytes| self.source.vault.read_table(name, bytes)) {
            Ok(pack) => pack.table.understood.require(name).map(|()| Some(pack)),
            Err(miss) => places
                .iter()
                .try_for_each(|&place| self.source.note_miss(place, miss.clone()))
                .map(|()| None),
        }
    }

    fn block(
        &self,
        place: BlockPlace,
        block: &Block,
        share: &Share,
        decoder: &mut Decoder,
        plain: &mut Vec<u8>,
        writer: &Mutex<&mut Writer>,
    ) -> Result<()> {
        let (source, class) = (self.source, place.pack.class);
        source.monitor().proceed()?;
        let frame = self.frame(place, decoder, plain);
        // The slow way mends the block from parity, or finds out what is wrong.
        if frame.is_none()
            && let Err(miss) = source.vault.read_block(place, decoder, plain)
        {
            return source.note_miss(place, miss);
        }
        let (mut parts, mut offset) = (Vec::new(), 0);
        for item in &block.items {
            let range = offset as usize..(offset + item.stored_bytes) as usize;
            let Some(bytes) = plain.get(range) else {
                return source.note_miss(place, Miss::Broken);
            };
            parts.extend(share.items.contains_key(&offset).then_some((item, bytes)));
            offset += item.stored_bytes;
        }
        let parts = self.verified(place, parts)?;

        // Anything else in the block may be the content of files that were not meant to travel.
        let nothing_else = parts.len() == block.items.len() && offset as usize == plain.len();
        if let Some(mut frame) = frame.filter(|_| nothing_else) {
            self.target.keys().seal(BLOCK_CONTEXT, &mut frame)?;
            let block = Block {
                sealed_bytes: frame.len() as u32,
                ..block.clone()
            };
            writer.lock().put_block(class, block, &frame)?;
        } else {
            let mut writer = writer.lock();
            for (item, bytes) in parts {
                writer.put(class, block.kind, item.clone(), bytes)?;
            }
        }
        source.monitor().advance(place.sealed_bytes.into());
        Ok(())
    }

    /// Gives the frame of an undamaged block, and decodes it into `plain`.
    fn frame(
        &self,
        place: BlockPlace,
        decoder: &mut Decoder,
        plain: &mut Vec<u8>,
    ) -> Option<Vec<u8>> {
        let store = &self.source.vault.store;
        let mut sealed = store.get(&place.pack.name(), place.range()).ok()?;
        let frame = self.source.keys().open(BLOCK_CONTEXT, &mut sealed).ok()?;
        decoder.decode(frame, plain).ok()?;
        Some(frame.to_vec())
    }

    /// Keeps the parts that give their chunks back, and whose bases are durable in the target.
    fn verified<'p>(&self, place: BlockPlace, parts: Vec<Part<'p>>) -> Result<Vec<Part<'p>>> {
        let (source, class) = (self.source, place.pack.class);
        let (mut plan, mut planned) = (Plan::new(source, class), Vec::new());
        for part in parts {
            planned.extend(
                self.want_bases(&mut plan, class, part.0)?
                    .map(|bases| (part, bases)),
            );
        }
        let schedule = plan.schedule(planned.iter_mut().flat_map(|(_, bases)| bases));
        schedule.run(|fetch| {
            let (mut sound, mut applied) = (Vec::new(), Vec::new());
            for &((item, stored), ref bases) in &planned {
                source.monitor().proceed()?;
                let taken: Vec<_> = bases
                    .iter()
                    .map(|base| fetch.take(base, &|_| None))
                    .collect();
                let bases = match taken.into_iter().collect::<Result<Vec<_>>>() {
                    Err(Error::Damaged(_)) => continue,
                    other => other?,
                };
                let bases: Vec<&[u8]> = bases.iter().map(AsRef::as_ref).collect();
                let chunk = if bases.is_empty() {
                    Some(stored)
                } else {
                    let outcome =
                        delta::apply(&bases, stored, item.chunk.bytes as usize, &mut applied);
                    outcome.ok().map(|()| &applied[..])
                };
                if chunk.is_some_and(|chunk| source.keys().chunk_id(class, chunk) == item.chunk.id)
                {
                    sound.push((item, stored));
                } else {
                    source.note_miss(place, Miss::Broken)?;
                }
            }
            Ok(sound)
        })
    }

    /// `None` if a base has not arrived in the target, or has been pruned from it.
    fn want_bases(&self, plan: &mut Plan, class: Class, item: &Item) -> Result<Option<Vec<Want>>> {
        let mut wants = Vec::new();
        for id in &item.bases {
            let index = &self.target.index;
            let Some(base) = index.recipe_below(class, id, Trust::Safe, item.depth)? else {
                return Ok(None);
            };
            wants.push(plan.want(base.stored.item.chunk, &|_| false)?);
        }
        Ok(Some(wants))
    }
}
