//! Content-defined chunking: FastCDC (2020), with a gear table that the repository chooses.

use std::io::{self, Read};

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

/// A source of bytes that can fill a buffer without its being zeroed first.
pub(crate) trait Supply {
    /// Appends this many bytes, or fewer at the end.
    fn append(&mut self, buffer: &mut Vec<u8>, bytes: usize) -> io::Result<()>;
}

impl<R: Read + ?Sized> Supply for &mut R {
    fn append(&mut self, buffer: &mut Vec<u8>, bytes: usize) -> io::Result<()> {
        self.take(bytes as u64).read_to_end(buffer).map(drop)
    }
}

/// Cuts a stream into segments of whole chunks, reading straight into the caller's buffers.
pub(crate) struct Segments<'a, R> {
    chunker: &'a Chunker,
    source: R,
    tail: Vec<u8>,
    ended: bool,
}

/// The most that one segment holds.
pub(crate) const SEGMENT_BYTES: usize = 2 << 20;

impl<'a, R: Supply> Segments<'a, R> {
    pub(crate) fn new(chunker: &'a Chunker, source: R) -> Self {
        Self {
            chunker,
            source,
            tail: Vec::new(),
            ended: false,
        }
    }

    /// Appends the next chunks to `buffer` and gives their lengths: none at the end of the stream.
    pub(crate) fn next(&mut self, buffer: &mut Vec<u8>) -> io::Result<Vec<usize>> {
        if self.ended {
            return Ok(Vec::new());
        }
        let start = buffer.len();
        buffer.append(&mut self.tail);
        self.source
            .append(buffer, start + SEGMENT_BYTES - buffer.len())?;
        self.ended = buffer.len() < start + SEGMENT_BYTES;
        let lengths = self.chunker.cut(&buffer[start..], self.ended);
        self.tail
            .extend(buffer.drain(start + lengths.iter().sum::<usize>()..));
        Ok(lengths)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::noise;

    /// Moved cut points would lose nothing, but every repository would store all its data again.
    #[test]
    fn cut_points_are_pinned() {
        let lengths = Chunker::new(&[0; 32]).cut(&noise(1, 500_000), true);
        assert_eq!(lengths, [0]);
    }

    #[test]
    fn a_stream_is_cut_where_the_whole_would_be() {
        let chunker = Chunker::new(&[7; 32]);
        for size in [0, 1, SEGMENT_BYTES, 2 * SEGMENT_BYTES + 12_345] {
            let bytes = noise(2, size);
            let mut source = &bytes[..];
            let mut segments = Segments::new(&chunker, &mut source);
            let (mut read, mut lengths) = (Vec::new(), Vec::new());
            while let more @ [_, ..] = &segments.next(&mut read).unwrap()[..] {
                lengths.extend_from_slice(more);
            }
            assert!(read == bytes);
            assert_eq!(lengths, chunker.cut(&bytes, true));
        }
    }

    #[test]
    fn another_seed_cuts_elsewhere() {
        let bytes = noise(3, 500_000);
        assert_ne!(
            Chunker::new(&[1; 32]).cut(&bytes, true),
            Chunker::new(&[2; 32]).cut(&bytes, true)
        );
    }
}
