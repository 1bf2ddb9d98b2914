//! Finding cut points: FastCDC (2020), with a gear table that the repository chooses.

use fastcdc::v2020::{Normalization, cut_gear, select_masks};

const MIN_CHUNK_BYTES: usize = 16 << 10;
const AVERAGE_CHUNK_BYTES: usize = 64 << 10;
pub(crate) const MAX_CHUNK_BYTES: usize = 256 << 10;

pub(crate) struct Chunker {
    gear: [u64; 256],
    gear_shifted: [u64; 256],
    masks: (u64, u64),
}

impl Chunker {
    /// The whole table comes from the seed, so without it the cut points say nothing of the content.
    pub(crate) fn new(seed: &[u8; 32]) -> Self {
        let mut stream = blake3::Hasher::new_keyed(seed).finalize_xof();
        let gear: [u64; 256] = std::array::from_fn(|_| {
            let mut word = [0; 8];
            stream.fill(&mut word);
            u64::from_le_bytes(word)
        });
        let masks = select_masks(AVERAGE_CHUNK_BYTES, Normalization::Level2);
        Self {
            gear,
            gear_shifted: gear.map(|word| word << 1),
            masks,
        }
    }

    /// The lengths of the chunks at the front of `bytes`. Unless the stream `ends` here, a tail whose
    /// cut could depend on later bytes is left over.
    pub(crate) fn cut(&self, mut bytes: &[u8], ends: bool) -> Vec<usize> {
        let (small, large) = self.masks;
        let mut lengths = Vec::new();
        while bytes.len() >= if ends { 1 } else { MAX_CHUNK_BYTES } {
            let (_, length) = cut_gear(
                bytes,
                MIN_CHUNK_BYTES,
                AVERAGE_CHUNK_BYTES,
                MAX_CHUNK_BYTES,
                small,
                large,
                small << 1,
                large << 1,
                &self.gear,
                &self.gear_shifted,
            );
            lengths.push(length);
            bytes = &bytes[length..];
        }
        lengths
    }
}
