//! Undoes the Burrows-Wheeler transform.

use super::histogram;
use crate::codec::memory::{prefetch, zeroed};

/// Every step along a chain misses the cache, so this many are followed side by side.
const MAX_CHAINS: usize = 64;

/// Each chain's bytes are gathered this many at a time: the chains' places in the text are a power
/// of two apart, and would evict each other from the cache.
const TILE: usize = 64;

/// A chain restores `1 << chain_shift(len)` bytes of a text of `len`.
pub(super) fn chain_shift(len: usize) -> u32 {
    len.div_ceil(MAX_CHAINS).next_power_of_two().ilog2().max(16)
}

/// Turns `column`, of at most 2^24 bytes, back into the text. `chains` has the first row of each
/// chain, all within the column.
pub(super) fn restore(column: &mut [u8], chains: &mut [u32]) {
    let whole = chains[0] as usize;
    let mut cursors = histogram(column);
    let mut total = 0;
    for cursor in &mut cursors {
        total += std::mem::replace(cursor, total);
    }
    // Each row gets its suffix's first byte, under the row of the next suffix.
    let mut links = zeroed::<u32>(column.len());
    let mut link = |row: usize| {
        let cursor = &mut cursors[usize::from(column[row])];
        links[*cursor as usize] = (row as u32) << 8 | u32::from(column[row]);
        *cursor += 1;
    };
    // This row has the last byte, whose suffix is the shortest and so the first in its bucket.
    link(whole);
    (0..whole).chain(whole + 1..column.len()).for_each(link);

    let span = 1 << chain_shift(column.len());
    let mut tiles = [[0; TILE]; MAX_CHAINS];
    for offset in (0..span.min(column.len())).step_by(TILE) {
        for step in 0..TILE {
            for (row, tile) in chains.iter_mut().zip(&mut tiles) {
                let link = links[*row as usize];
                tile[step] = link as u8;
                *row = link >> 8;
                prefetch(&links, *row as usize);
            }
        }
        for (part, tile) in column.chunks_mut(span).zip(&tiles) {
            if let Some(rest) = part.get_mut(offset..) {
                let len = rest.len().min(TILE);
                rest[..len].copy_from_slice(&tile[..len]);
            }
        }
    }
}
