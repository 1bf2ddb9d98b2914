//! Takes out long repeats, which block sorting codes poorly.
//!
//! The bytes before a position predict one earlier position. Where a long match starts there, an
//! escape byte stands in for it, and its length goes into a list beside the text.

use crate::codec::CodecError;
use crate::codec::memory::{append_match, match_len, word_at, zeroed};

const MIN_MATCH: usize = 64;

/// The first bytes have too little before them to predict from, and pass unchanged.
const HEAD_BYTES: usize = 8;

/// The length that stands for the escape byte itself. The next one stands for [`MIN_MATCH`].
const LITERAL: u32 = 1;

/// The last position that followed each context.
struct Predictions {
    slots: Vec<u32>,
    shift: u32,
}

impl Predictions {
    fn new(plain_len: usize) -> Self {
        let bits = plain_len.max(1).ilog2().clamp(8, 17);
        Self {
            slots: zeroed(1 << bits),
            shift: 64 - bits,
        }
    }

    /// `context` is the eight bytes before the position, little-endian. The last five count.
    #[inline(always)]
    fn slot(&mut self, context: u64) -> &mut u32 {
        &mut self.slots[(hash(context >> 24) >> self.shift) as usize]
    }
}

fn hash(word: u64) -> u64 {
    word.wrapping_mul(0x9E37_79B9_7F4A_7C15)
}

/// Returns `block`, of at most 2^24 bytes, without its repeats, and the length for each escape.
pub(super) fn shrink(block: &[u8], escape: u8) -> (Vec<u8>, Vec<u32>) {
    let mut predictions = Predictions::new(block.len());
    let mut text = zeroed(block.len());
    let mut lengths = Vec::new();
    let mut at = block.len().min(HEAD_BYTES);
    let mut len = at;
    text[..at].copy_from_slice(&block[..at]);
    while at < block.len() {
        // A slot's spare byte has a hash of what lies ahead, which saves most reads of old text.
        let tag = (hash(word_at(block, at + MIN_MATCH - 8)) >> 56) as u32;
        let slot = predictions.slot(word_at(block, at - HEAD_BYTES));
        let old = std::mem::replace(slot, (at as u32) << 8 | tag);
        if old & 0xFF == tag && old >> 8 != 0 {
            let matched = match_len(block, old as usize >> 8, at, usize::MAX);
            if matched >= MIN_MATCH {
                lengths.push(matched as u32 - MIN_MATCH as u32 + 2);
                text[len] = escape;
                len += 1;
                at += matched;
                continue;
            }
        }
        if block[at] == escape {
            lengths.push(LITERAL);
        }
        text[len] = block[at];
        len += 1;
        at += 1;
    }
    text.truncate(len);
    (text, lengths)
}

/// Fills the empty `out` with the `plain_len` bytes that `text` stands for.
pub(super) fn expand(
    text: &[u8],
    escape: u8,
    mut next_length: impl FnMut() -> u32,
    plain_len: usize,
    out: &mut Vec<u8>,
) -> Result<(), CodecError> {
    let mut predictions = Predictions::new(plain_len);
    let (head, rest) = text.split_at(text.len().min(HEAD_BYTES));
    out.reserve_exact(plain_len);
    out.extend_from_slice(head);
    let mut context = word_at(head, 0);
    for &byte in rest {
        let from = std::mem::replace(predictions.slot(context), out.len() as u32) as usize;
        let length = if byte == escape {
            next_length()
        } else {
            LITERAL
        };
        let len = if length == LITERAL {
            1
        } else {
            length as usize - 2 + MIN_MATCH
        };
        if out.len() + len > plain_len {
            return Err(CodecError::Damaged);
        }
        if length == LITERAL {
            out.push(byte);
            context = context >> 8 | u64::from(byte) << 56;
        } else if from == 0 {
            return Err(CodecError::Damaged);
        } else {
            append_match(out, from, len);
            context = word_at(out, out.len() - HEAD_BYTES);
        }
    }
    if out.len() != plain_len {
        return Err(CodecError::Damaged);
    }
    Ok(())
}
