//! Turns sequences into the streams of a section.

use super::bits::{WRITER_SLACK, write_varint};
use super::cpu::Cpu;
use super::offset::{MAX_EXTRA_BITS, Recent};
use super::stream::StreamWriter;
use super::{
    LONG_LITERALS, LONG_MATCH, MAX_STREAM_SYMBOLS, MIN_MATCH, Sequence, TOKEN_LITERAL_BITS,
    WIDE_EXTENSION, scratch,
};

/// Literals are gathered this many at a time, even when fewer are wanted.
const COPY_BYTES: usize = 32;

/// Writes the sections of a block, in order.
#[derive(Debug, Default)]
pub(super) struct SectionWriter {
    streams: [StreamWriter; 5],
    recent: Recent,
    literals: Vec<u8>,
    tokens: Vec<u8>,
    literal_extensions: Vec<u8>,
    match_extensions: Vec<u8>,
    offsets: Vec<u8>,
    extra_bits: Vec<u8>,
}

impl SectionWriter {
    pub(super) fn start_block(&mut self) {
        self.streams.iter_mut().for_each(StreamWriter::start_block);
        self.recent = Recent::default();
    }

    /// Appends a section for `plain`, which `sequences` and then literals make up.
    pub(super) fn write(
        &mut self,
        cpu: Cpu,
        plain: &[u8],
        sequences: &[Sequence],
        out: &mut Vec<u8>,
    ) {
        let count = sequences.len();
        let literals = if sequences.is_empty() {
            plain
        } else {
            let buffer = scratch(
                &mut self.literals,
                plain.len().min(MAX_STREAM_SYMBOLS) + COPY_BYTES,
            );
            let len = cpu.run(
                #[inline(always)]
                || gather_literals(plain, sequences, buffer),
            );
            &buffer[..len]
        };

        let tokens = scratch(&mut self.tokens, count);
        let literal_extensions = scratch(&mut self.literal_extensions, 4 * count);
        let match_extensions = scratch(&mut self.match_extensions, 4 * count);
        let (literal_len, match_len) = cpu.run(
            #[inline(always)]
            || split_lengths(sequences, tokens, literal_extensions, match_extensions),
        );

        let offsets = scratch(&mut self.offsets, count);
        let extra_bits = scratch(
            &mut self.extra_bits,
            (count * MAX_EXTRA_BITS).div_ceil(8) + WRITER_SLACK,
        );
        let extra_len = cpu.run(
            #[inline(always)]
            || self.recent.encode(sequences, offsets, extra_bits),
        );

        let streams = [
            literals,
            tokens,
            &literal_extensions[..literal_len],
            &match_extensions[..match_len],
            offsets,
        ];
        for (writer, symbols) in self.streams.iter_mut().zip(streams) {
            writer.write(cpu, symbols, out);
        }
        write_varint(out, extra_len);
        out.extend_from_slice(&extra_bits[..extra_len]);
    }
}

#[inline(always)]
fn gather_literals(plain: &[u8], sequences: &[Sequence], literals: &mut [u8]) -> usize {
    let (mut from, mut to) = (0, 0);
    for sequence in sequences {
        let len = sequence.literals as usize;
        if len <= COPY_BYTES
            && let Some(bytes) = plain.get(from..from + COPY_BYTES)
        {
            literals[to..to + COPY_BYTES].copy_from_slice(bytes);
        } else {
            copy_exactly(&plain[from..from + len], &mut literals[to..]);
        }
        from += len + sequence.length as usize;
        to += len;
    }
    copy_exactly(&plain[from..], &mut literals[to..]);
    to + plain.len() - from
}

/// Out of line, or the compiler merges the fixed-size copy beside it into the same library call.
#[inline(never)]
fn copy_exactly(from: &[u8], to: &mut [u8]) {
    to[..from.len()].copy_from_slice(from);
}

/// Fills the tokens and both kinds of extension, and returns the lengths of the latter.
#[inline(always)]
fn split_lengths(
    sequences: &[Sequence],
    tokens: &mut [u8],
    literal_extensions: &mut [u8],
    match_extensions: &mut [u8],
) -> (usize, usize) {
    let (mut literal_len, mut match_len) = (0, 0);
    for (sequence, token) in sequences.iter().zip(tokens) {
        let (literals, length) = (sequence.literals as usize, sequence.length as usize);
        *token = (literals.min(LONG_LITERALS)
            | (length.min(LONG_MATCH) - MIN_MATCH) << TOKEN_LITERAL_BITS) as u8;
        literal_len = extend(literal_extensions, literal_len, literals, LONG_LITERALS);
        match_len = extend(match_extensions, match_len, length, LONG_MATCH);
    }
    (literal_len, match_len)
}

/// Writes an extension at `at` if `value` is `long` or more, and returns the new end.
#[inline(always)]
fn extend(extensions: &mut [u8], at: usize, value: usize, long: usize) -> usize {
    if value >= long + usize::from(WIDE_EXTENSION) {
        std::hint::cold_path();
        let wide = ((value - long) as u32) << 8 | u32::from(WIDE_EXTENSION);
        extensions[at..at + 4].copy_from_slice(&wide.to_le_bytes());
        return at + 4;
    }
    // Always writing, and only sometimes moving on, spares a branch that is hard to predict.
    extensions[at] = value.wrapping_sub(long) as u8;
    at + usize::from(value >= long)
}
