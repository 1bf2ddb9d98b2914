//! The match finders.
//!
//! Their time goes into waiting: for a table entry, for the bytes that it points to, and for
//! branches that were guessed wrong. So entries carry a tag that rules out most false candidates
//! unseen, and the candidates that remain are measured together and chosen without branches.

use std::hint::select_unpredictable as select;

use super::compare::{WIDTH, common_prefix};
use super::cpu::Cpu;
use super::{Effort, Sequence, scratch};

/// A table entry holds a position above an 8-bit tag, which limits how much is parsed as one.
pub(super) const MAX_SPAN_BYTES: usize = 1 << 24;

/// No search starts this close to the end, so that wide reads need no checks.
const END_MARGIN: usize = WIDTH + 8;

const MIN_LENGTH: usize = 4;

/// The memory of the hash tables.
#[derive(Debug, Default)]
pub(super) struct Tables(Vec<u32>);

/// Where some bytes go in a hash table (the high bits) and their tag (the low byte).
#[derive(Clone, Copy)]
struct Hash(usize);

/// The last position at which each hash of `BYTES` bytes was seen.
struct Table<'a, const BYTES: u32, const SLOTS: usize>(&'a mut [u32; SLOTS]);

impl<'a, const BYTES: u32, const SLOTS: usize> Table<'a, BYTES, SLOTS> {
    #[inline(always)]
    fn take(memory: &mut &'a mut [u32]) -> Self {
        let (slots, rest) = std::mem::take(memory)
            .split_first_chunk_mut()
            .expect("`Parser::new` sizes the tables");
        *memory = rest;
        Self(slots)
    }

    #[inline(always)]
    fn hash(word: u64) -> Hash {
        // Shifting the factor instead of the word drops the unwanted bytes for free.
        let mixed = word.wrapping_mul(0x9e37_79b9_7f4a_7c15 << (64 - 8 * BYTES));
        Hash((mixed >> (56 - SLOTS.ilog2())) as usize)
    }

    /// The position last seen with this slot, and whether its tag is the same.
    #[inline(always)]
    fn get(&self, word: u64) -> (usize, bool) {
        let Hash(hash) = Self::hash(word);
        let entry = self.0[hash >> 8];
        ((entry >> 8) as usize, entry as u8 == hash as u8)
    }

    #[inline(always)]
    fn set(&mut self, word: u64, position: usize) {
        let Hash(hash) = Self::hash(word);
        self.0[hash >> 8] = (position as u32) << 8 | u32::from(hash as u8);
    }
}

/// The bytes being parsed, with reads that skip the bounds check in release builds.
#[derive(Clone, Copy)]
struct Span<'a>(&'a [u8]);

impl<'a> Span<'a> {
    /// # Safety
    /// `at + N` must not exceed the length.
    #[inline(always)]
    unsafe fn bytes<const N: usize>(self, at: usize) -> &'a [u8; N] {
        debug_assert!(at + N <= self.0.len());
        // SAFETY: the caller vouches for the range, and byte arrays need no alignment.
        unsafe { &*self.0.as_ptr().add(at).cast() }
    }

    /// # Safety
    /// `at + 8` must not exceed the length.
    #[inline(always)]
    unsafe fn word(self, at: usize) -> u64 {
        // SAFETY: passed on to the caller.
        u64::from_le_bytes(*unsafe { self.bytes(at) })
    }

    /// How many of the next [`WIDTH`] bytes agree.
    ///
    /// # Safety
    /// `earlier` must not exceed `at`, nor `at + WIDTH` the length.
    #[inline(always)]
    unsafe fn agreement(self, earlier: usize, at: usize) -> usize {
        // SAFETY: passed on to the caller.
        unsafe { common_prefix(self.bytes(earlier), self.bytes(at)) }
    }

    /// The first position from `at` on that differs from the byte `offset` before it.
    #[inline(always)]
    fn match_end(self, mut at: usize, offset: usize) -> usize {
        while let (Some(a), Some(b)) = (
            self.0[at - offset..].first_chunk(),
            self.0[at..].first_chunk(),
        ) {
            let equal = common_prefix(a, b);
            if equal < WIDTH {
                return at + equal;
            }
            at += WIDTH;
        }
        while at < self.0.len() && self.0[at] == self.0[at - offset] {
            at += 1;
        }
        at
    }

    /// Moves the start of a match back over equal bytes, but not before `floor`.
    ///
    /// # Safety
    /// `offset` must not exceed `at`, nor `at` the length.
    #[inline(always)]
    unsafe fn match_start(self, mut at: usize, offset: usize, floor: usize) -> usize {
        while at - offset >= 8 {
            // SAFETY: both words end at or before `at`, and start at or after 0.
            let difference = unsafe { self.word(at - 8) ^ self.word(at - offset - 8) };
            let equal = (difference.leading_zeros() as usize / 8).min(at - floor);
            at -= equal;
            if equal < 8 {
                break;
            }
        }
        at
    }
}

/// Where the search stands.
#[derive(Clone, Copy)]
struct Cursor {
    /// The next position to try. Every position in the tables is before it.
    at: usize,
    /// The first byte that no sequence or earlier section covers.
    anchor: usize,
    /// The end of the last match.
    matched: usize,
    /// The offset of the last match: never more than `at`.
    offset: usize,
}

impl Cursor {
    /// Moves on after a miss, in longer steps the longer nothing has matched.
    #[inline(always)]
    fn skip<const PATIENCE: usize>(&mut self, word: u64) {
        let misses = self.at - self.matched;
        self.at += 1;
        if misses >= PATIENCE {
            std::hint::cold_path();
            // Steps that depend on the content fall into line when the content repeats.
            let steps = misses / PATIENCE;
            self.at += if steps < 32 {
                steps
            } else {
                32 + word as usize % 64
            };
        }
    }

    /// Records a match and moves to its end.
    #[inline(always)]
    fn emit(&mut self, start: usize, end: usize, offset: usize, sequences: &mut Vec<Sequence>) {
        sequences.push(Sequence {
            literals: (start - self.anchor) as u32,
            length: (end - start) as u32,
            offset: offset as u32,
        });
        *self = Self {
            at: end,
            anchor: end,
            matched: end,
            offset,
        };
    }
}

/// Table sizes are compiled in. Short inputs get small tables, which are quick to clear.
#[derive(Clone, Copy)]
enum Size {
    Tiny,
    Small,
    Full,
}

const TINY_SLOTS: usize = 1 << 10;
const SMALL_SLOTS: usize = 1 << 14;
const FAST_SLOTS: usize = 1 << 15;
const LONG_SLOTS: usize = 1 << 17;
const SHORT_SLOTS: usize = 1 << 16;

/// Cuts one span into sequences, a stretch at a time.
pub(super) struct Parser<'a> {
    effort: Effort,
    size: Size,
    span: Span<'a>,
    memory: &'a mut [u32],
    cursor: Cursor,
}

impl<'a> Parser<'a> {
    pub(super) fn new(effort: Effort, span: &'a [u8], tables: &'a mut Tables) -> Self {
        assert!(span.len() <= MAX_SPAN_BYTES);
        let (size, slots) = match (span.len(), effort) {
            (..=2048, _) => (Size::Tiny, 2 * TINY_SLOTS),
            (..=65536, _) => (Size::Small, 2 * SMALL_SLOTS),
            (_, Effort::Fast) => (Size::Full, FAST_SLOTS),
            (_, Effort::Default) => (Size::Full, LONG_SLOTS + SHORT_SLOTS),
        };
        let memory = scratch(&mut tables.0, slots);
        memory.fill(0);
        let cursor = Cursor {
            at: 1,
            anchor: 0,
            matched: 0,
            offset: 1,
        };
        Self {
            effort,
            size,
            span: Span(span),
            memory,
            cursor,
        }
    }

    /// Appends the matches found before `goal`, and returns how far the span is now parsed.
    pub(super) fn advance(
        &mut self,
        cpu: Cpu,
        goal: usize,
        sequences: &mut Vec<Sequence>,
    ) -> usize {
        let len = self.span.0.len();
        let limit = goal.min(len.saturating_sub(END_MARGIN));
        match (self.effort, self.size) {
            (Effort::Fast, Size::Tiny) => cpu.run(
                #[inline(always)]
                || self.fast::<TINY_SLOTS>(limit, sequences),
            ),
            (Effort::Fast, Size::Small) => cpu.run(
                #[inline(always)]
                || self.fast::<SMALL_SLOTS>(limit, sequences),
            ),
            (Effort::Fast, Size::Full) => cpu.run(
                #[inline(always)]
                || self.fast::<FAST_SLOTS>(limit, sequences),
            ),
            (Effort::Default, Size::Tiny) => cpu.run(
                #[inline(always)]
                || self.thorough::<TINY_SLOTS, TINY_SLOTS>(limit, sequences),
            ),
            (Effort::Default, Size::Small) => cpu.run(
                #[inline(always)]
                || self.thorough::<SMALL_SLOTS, SMALL_SLOTS>(limit, sequences),
            ),
            (Effort::Default, Size::Full) => cpu.run(
                #[inline(always)]
                || self.thorough::<LONG_SLOTS, SHORT_SLOTS>(limit, sequences),
            ),
        }
        goal.max(self.cursor.anchor).min(len)
    }

    /// Notes that all bytes before `end` have been written out.
    pub(super) fn end_section(&mut self, end: usize) {
        self.cursor.anchor = end;
        self.cursor.at = self.cursor.at.max(end);
    }

    #[inline(always)]
    fn fast<const SLOTS: usize>(&mut self, limit: usize, sequences: &mut Vec<Sequence>) {
        let (span, mut cursor) = (self.span, self.cursor);
        let mut table = Table::<6, SLOTS>::take(&mut &mut *self.memory);
        while cursor.at < limit {
            let at = cursor.at;
            // SAFETY: `at` is more than `END_MARGIN` from the end, and so is `end` where it is
            // used. Candidates and `cursor.offset` only lead back to earlier bytes of the span.
            unsafe {
                let word = span.word(at);
                let (candidate, tagged) = table.get(word);
                table.set(word, at);
                let repeats = span.word(at + 1 - cursor.offset) as u32 == (word >> 8) as u32;
                if !(tagged | repeats) {
                    cursor.skip::<64>(word);
                    continue;
                }
                let start = at + usize::from(repeats);
                let offset = select(repeats, cursor.offset, at - candidate);
                let length = span.agreement(start - offset, start);
                if length < MIN_LENGTH {
                    cursor.skip::<64>(word);
                    continue;
                }
                let mut end = start + length;
                if length == WIDTH {
                    end = span.match_end(end, offset);
                }
                cursor.emit(
                    span.match_start(start, offset, cursor.anchor),
                    end,
                    offset,
                    sequences,
                );
                if end < limit {
                    table.set(span.word(at + 2), at + 2);
                    table.set(span.word(end - 2), end - 2);
                }
            }
        }
        self.cursor = cursor;
    }

    #[inline(always)]
    fn thorough<const LONG: usize, const SHORT: usize>(
        &mut self,
        limit: usize,
        sequences: &mut Vec<Sequence>,
    ) {
        let (span, mut cursor) = (self.span, self.cursor);
        let mut memory = &mut *self.memory;
        let mut long = Table::<8, LONG>::take(&mut memory);
        let mut short = Table::<5, SHORT>::take(&mut memory);
        while cursor.at < limit {
            let at = cursor.at;
            // SAFETY: `at` is more than `END_MARGIN` from the end, and so is `end` where it is
            // used. Candidates and `cursor.offset` only lead back to earlier bytes of the span.
            unsafe {
                let (word, next_word) = (span.word(at), span.word(at + 1));
                let (long_candidate, long_tagged) = long.get(word);
                let (short_candidate, short_tagged) = short.get(word);
                let (next_candidate, next_tagged) = long.get(next_word);
                long.set(word, at);
                short.set(word, at);
                let repeats = span.word(at + 1 - cursor.offset) as u32 == next_word as u32;
                if !(long_tagged | short_tagged | repeats) {
                    cursor.skip::<256>(word);
                    continue;
                }
                let here = select(
                    long_tagged,
                    long_candidate,
                    select(short_tagged, short_candidate, at - cursor.offset),
                );
                let here_offset = at - here;
                let here_length = span.agreement(here, at);
                let next_offset = select(
                    next_tagged & !repeats,
                    at + 1 - next_candidate,
                    cursor.offset,
                );
                let next_length = span.agreement(at + 1 - next_offset, at + 1);
                let take_next = next_length + select(repeats, 3, 0) > here_length;
                let start = at + usize::from(take_next);
                let offset = select(take_next, next_offset, here_offset);
                let length = select(take_next, next_length, here_length);
                if length < MIN_LENGTH {
                    cursor.skip::<256>(word);
                    continue;
                }
                let mut end = start + length;
                if length == WIDTH {
                    end = span.match_end(end, offset);
                }
                cursor.emit(
                    span.match_start(start, offset, cursor.anchor),
                    end,
                    offset,
                    sequences,
                );
                if end < limit {
                    long.set(next_word, at + 1);
                    let word = span.word(at + 2);
                    long.set(word, at + 2);
                    short.set(word, at + 2);
                    long.set(span.word(end - 2), end - 2);
                    short.set(span.word(end - 1), end - 1);
                }
            }
        }
        self.cursor = cursor;
    }
}
