//! What the bytes so far say about the next one.
//!
//! Nothing here depends on what the predictor has learned, so the encoder runs it a byte ahead and
//! has the slots in the cache by the time that they are needed.

use super::binary;
use super::hash::hash;
use super::matcher::{Guess, Matcher};
use super::plan::{ModelSet, Segment};
use super::slots::{Key, Slots};
use super::text::Text;
use super::x86::X86;

/// How many hashed contexts predict each byte.
pub(super) const CONTEXTS: usize = 8;

/// From this length on, the long match is all but certain to go on.
const SURE_LEN: usize = 128;

/// What a model set makes of the bytes so far.
pub(super) struct View {
    pub(super) contexts: [u64; CONTEXTS],
    /// Rows of mixer weights. The second is below 64.
    pub(super) selectors: [u8; 2],
    /// A context small enough to be looked up directly.
    pub(super) hint: u8,
}

/// All that the predictor is told about one byte.
pub(super) struct Forecast {
    pub(super) keys: [Key; CONTEXTS],
    pub(super) selectors: [u8; 2],
    pub(super) hint: u8,
    pub(super) last: u8,
    /// From the long match and the short one.
    pub(super) guesses: [Guess; 2],
    /// Whether the long match is so long that its guess is tried first, alone.
    pub(super) sure: bool,
}

pub(super) struct Scanner {
    long: Matcher<12>,
    short: Matcher<5>,
    text: Text,
    x86: X86,
}

impl Scanner {
    pub(super) fn new(block_len: usize) -> Self {
        Self {
            long: Matcher::new(block_len),
            short: Matcher::new(block_len),
            text: Text::default(),
            x86: X86::default(),
        }
    }

    /// Starts loading what [`Self::advance`] will need when it gets to `past`.
    #[inline(always)]
    pub(super) fn prefetch(&self, past: &[u8]) {
        self.long.prefetch(past);
        self.short.prefetch(past);
    }

    /// Forecasts the byte after `past`, which must be one byte longer than in the last call.
    #[inline(always)]
    pub(super) fn advance(&mut self, segment: &Segment, past: &[u8], slots: &Slots) -> Forecast {
        let view = match segment.set {
            ModelSet::Text => self.text.advance(past),
            ModelSet::Binary => binary::view(past, segment.stride.into()),
            ModelSet::X86 => self.x86.advance(past),
        };
        let mut keys = [Key::default(); CONTEXTS];
        for (i, key) in keys.iter_mut().enumerate() {
            *key = slots.key(hash(
                (segment.set as usize * CONTEXTS + i) as u64,
                view.contexts[i],
            ));
        }
        if self.long.len() < SURE_LEN {
            for key in keys {
                slots.prefetch(key);
            }
        }
        Forecast {
            keys,
            selectors: view.selectors,
            hint: view.hint,
            last: past.last().copied().unwrap_or(0),
            guesses: [self.long.advance(past), self.short.advance(past)],
            sure: self.long.len() >= SURE_LEN,
        }
    }
}
