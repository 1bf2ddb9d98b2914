//! Gathering sealed blocks into packs, and storing them.

use std::thread;

use crossbeam_channel::{Sender, bounded};
use parking_lot::Mutex;

use super::Session;
use crate::base::error::Result;
use crate::base::id::random;
use crate::base::threads::{Failure, Pool};
use crate::base::time::Time;
use crate::base::wire::Understood;
use crate::crypto::{ChunkId, Class};
use crate::parity::Layout;
use crate::repo::table::{Block, Pack, PackId, PackName, Table};
use crate::repo::vault::table_context;

const PACK_BYTES: usize = 20 << 20;
/// Room for the table and the usual parity, so that the buffer need not move.
const SPARE_BYTES: usize = 4 << 20;
const PACK_CHUNKS: usize = 32 << 10;

#[derive(Default)]
struct OpenPack {
    bytes: Vec<u8>,
    blocks: Vec<Block>,
    chunks: usize,
}

pub(super) struct Packer<'a> {
    session: &'a Session<'a>,
    meta: Mutex<OpenPack>,
    data: Mutex<OpenPack>,
    full: Sender<(Class, OpenPack)>,
    buffers: &'a Pool,
    failure: &'a Failure,
}

impl Packer<'_> {
    /// Runs `work` with a packer, then stores what is left. The ids in each stored pack go to
    /// `indexed`, and errors to `failure`.
    pub(super) fn run<T>(
        session: &Session,
        failure: &Failure,
        indexed: Sender<Vec<ChunkId>>,
        work: impl FnOnce(&Packer) -> Result<T>,
    ) -> Result<T> {
        let buffers = Pool::default();
        let (full, packs) = bounded(0);
        let uploads = if session.repo.vault.store.is_remote() {
            4
        } else {
            (session.repo.threads / 4).clamp(1, 4)
        };
        thread::scope(|scope| {
            for _ in 0..uploads {
                let (packs, indexed, buffers) = (packs.clone(), &indexed, &buffers);
                scope.spawn(move || {
                    for (class, pack) in packs {
                        match failure
                            .check()
                            .and_then(|()| store(session, class, pack, buffers))
                        {
                            // The writer may have finished, and then it has no use for the news.
                            Ok(ids) => drop(indexed.send(ids)),
                            Err(error) => failure.set(error),
                        }
                    }
                });
            }
            drop(packs);
            let packer = Packer {
                session,
                meta: Mutex::default(),
                data: Mutex::default(),
                full,
                buffers: &buffers,
                failure,
            };
            let value = work(&packer)?;
            packer.ship(Class::Data, &mut packer.data.lock())?;
            packer.ship(Class::Meta, &mut packer.meta.lock())?;
            Ok(value)
        })
    }

    pub(super) fn add(&self, class: Class, block: Block, sealed: &[u8]) -> Result<()> {
        // Holding the lock while a full pack waits its turn is what bounds memory.
        let mut pack = if class == Class::Meta {
            self.meta.lock()
        } else {
            self.data.lock()
        };
        if pack.bytes.len() + sealed.len() > PACK_BYTES || pack.chunks >= PACK_CHUNKS {
            self.session.announce()?;
            self.ship(class, &mut pack)?;
        }
        if pack.blocks.is_empty() {
            pack.bytes = self.buffers.take(PACK_BYTES + SPARE_BYTES);
        }
        pack.bytes.extend_from_slice(sealed);
        pack.chunks += block.items.len();
        pack.blocks.push(block);
        Ok(())
    }

    fn ship(&self, class: Class, pack: &mut OpenPack) -> Result<()> {
        self.failure.check()?;
        if pack.blocks.is_empty() {
            return Ok(());
        }
        self.full
            .send((class, std::mem::take(pack)))
            .map_err(|_| self.failure.cause())
    }
}

fn store(
    session: &Session,
    class: Class,
    OpenPack {
        bytes: mut file,
        blocks,
        ..
    }: OpenPack,
    buffers: &Pool,
) -> Result<Vec<ChunkId>> {
    let repo = session.repo;
    let name = PackName {
        class,
        id: PackId(random()?),
    };
    let table = Table {
        run: session.run,
        created: Time::now(),
        blocks,
        understood: Understood::Fully,
    };
    let mut sealed_table = table.encode();
    repo.keys().seal(&table_context(name), &mut sealed_table)?;

    let block_bytes = file.len();
    let layout = Layout::new(
        sealed_table.len(),
        sealed_table.len() + block_bytes,
        repo.config.parity_percent,
    );
    file.reserve_exact(layout.file_bytes() - block_bytes);
    file.resize(layout.body().end, 0);
    file.copy_within(..block_bytes, layout.table().end);
    file[layout.table()].copy_from_slice(&sealed_table);
    layout
        .wrap(&mut file)
        .map_err(|flaw| flaw.within("a new pack's parity"))?;

    let pack = Pack {
        name,
        table,
        first_block_offset: layout.table().end as u32,
        file_bytes: file.len() as u64,
    };
    let items = || pack.table.blocks.iter().flat_map(|block| &block.items);
    let mut indexed = Vec::new();
    if !session.options.dry_run {
        repo.vault.store.create(&name.name(), &file)?;
        session.pins.lock().insert(name.id);
        session.packs.lock().push(name);
        indexed.extend(items().map(|item| item.chunk.id));
    }
    buffers.give(file);
    if !session.options.dry_run {
        repo.index.add(&pack)?;
    }
    let mut written = session.written.lock();
    written.new_bytes += items().map(|item| u64::from(item.chunk.bytes)).sum::<u64>();
    written.delta_bytes += items()
        .map(|item| u64::from(item.stored_bytes))
        .sum::<u64>();
    written.compressed_bytes += block_bytes as u64;
    written.stored_bytes += pack.file_bytes;
    Ok(indexed)
}
