//! Picks the filter and the codec for a block. Nothing here is part of the format.

use super::frame::{Codec, Filter};
use super::stride::Stride;
use super::{E8e9, Kind, Level, Payloads, e8e9};

/// At the slow levels, a block up to this size goes through each likely codec, as a trial would
/// cost about as much.
const SMALL_BYTES: usize = 32 << 10;

/// Block sorting and context mixing have too much to set up and to learn for less than this.
const TINY_BYTES: usize = 2 << 10;

/// Runs codecs on a sample of a block.
#[derive(Debug, Default)]
pub(super) struct Chooser {
    sample: Vec<u8>,
    payload: Vec<u8>,
}

impl Chooser {
    pub(super) fn filter(
        &mut self,
        payloads: &mut Payloads,
        e8e9: E8e9,
        kind: Kind,
        block: &[u8],
    ) -> Filter {
        match (e8e9, kind) {
            (E8e9::On, _) => Filter::E8e9,
            (E8e9::Auto, Kind::X86) if e8e9::helps(block) => Filter::E8e9,
            // Loud audio looks like noise, and a bright picture like text, byte by byte.
            (_, Kind::Binary | Kind::Incompressible | Kind::Text) => Stride::detect(block)
                .filter(|&stride| self.stride_helps(payloads, stride, block))
                .map_or(Filter::None, Filter::Stride),
            _ => Filter::None,
        }
    }

    fn stride_helps(&mut self, payloads: &mut Payloads, stride: Stride, block: &[u8]) -> bool {
        let codec = match payloads.level {
            Level::None | Level::Fast | Level::Default => Codec::Lz77,
            Level::Strong => Codec::Optimal,
            Level::Max => Codec::Mixing,
        };
        self.take_sample(block, (block.len() / 256).max(16 << 10));
        let plain = self.trial(payloads, codec);
        stride.apply(&mut self.sample);
        // A sample hides far repeats, which favour the plain bytes, so a narrow win is not enough.
        self.trial(payloads, codec) * 100 < plain * 96
    }

    /// The codecs to run on the filtered `block`. The shortest result is kept.
    pub(super) fn codecs(
        &mut self,
        payloads: &mut Payloads,
        kind: Kind,
        block: &[u8],
    ) -> &'static [Codec] {
        let max = match payloads.level {
            Level::None | Level::Fast | Level::Default => return &[Codec::Lz77],
            Level::Strong => false,
            Level::Max => true,
        };
        match (block.len(), kind) {
            (..TINY_BYTES, _) => &[Codec::Lz77, Codec::Optimal],
            (..=SMALL_BYTES, _) if max => &[Codec::Lz77, Codec::Optimal, Codec::Mixing],
            (..=SMALL_BYTES, _) => &[Codec::Lz77, Codec::Optimal, Codec::Bwt],
            (_, Kind::Text | Kind::X86) if max => &[Codec::Mixing],
            (_, Kind::Text) => &[Codec::Bwt],
            (_, Kind::X86) => &[Codec::Optimal],
            _ => self.codec_by_trial(payloads, block),
        }
    }

    fn codec_by_trial(&mut self, payloads: &mut Payloads, block: &[u8]) -> &'static [Codec] {
        self.take_sample(block, (block.len() / 64).max(16 << 10));
        let optimal = self.trial(payloads, Codec::Optimal);
        let quick = self.trial(payloads, Codec::Lz77).min(self.sample.len());
        if optimal * 100 > quick * 98 && optimal * 2 > self.sample.len() {
            return &[Codec::Lz77];
        }
        if payloads.level == Level::Max {
            return &[Codec::Mixing];
        }
        let sorted = self.trial(payloads, Codec::Bwt);
        // Block sorting is quicker, and gains more than LZ77 from a longer input.
        if optimal * 100 < sorted * 92 {
            &[Codec::Optimal]
        } else {
            &[Codec::Bwt]
        }
    }

    /// Gathers about `bytes` from evenly spread windows, which keep their alignment.
    fn take_sample(&mut self, block: &[u8], bytes: usize) {
        const WINDOWS: usize = 8;
        // A multiple of the usual sizes of samples, pixels and records.
        const ALIGNMENT: usize = 48;
        let window = (bytes / WINDOWS).next_multiple_of(ALIGNMENT);
        self.sample.clear();
        for part in block.chunks(block.len().div_ceil(WINDOWS).next_multiple_of(ALIGNMENT)) {
            let start = part.len().saturating_sub(window) / 2 / ALIGNMENT * ALIGNMENT;
            self.sample
                .extend_from_slice(&part[start..part.len().min(start + window)]);
        }
    }

    fn trial(&mut self, payloads: &mut Payloads, codec: Codec) -> usize {
        self.payload.clear();
        payloads.encode(codec, Kind::Binary, &self.sample, &mut self.payload);
        self.payload.len()
    }
}
