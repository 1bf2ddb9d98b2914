//! Huffman code lengths: choosing them, and storing them as changes to the previous ones.

use super::bits::{BitWriter, WRITER_SLACK, peek, take};
use crate::codec::CodecError;

/// The longest code word. Five fit in one 64-bit load, and the decoding table in 4 KiB.
pub(super) const MAX_BITS: usize = 11;

/// The length of a symbol without a code word: next to the lengths of rare symbols, so that a
/// symbol that comes or goes is a small change.
const UNUSED: u8 = MAX_BITS as u8 + 1;

/// How often each symbol occurs.
pub(super) type Counts = [u32; 256];

/// The length of each symbol's code word. Either all are unused or they make a complete code.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Code([u8; 256]);

impl Default for Code {
    fn default() -> Self {
        Self([UNUSED; 256])
    }
}

impl Code {
    /// A code for `counts`, in which at least two symbols occur.
    pub(super) fn for_counts(counts: &Counts) -> Self {
        let mut keys = [0; 256];
        let mut used = 0;
        for (symbol, &count) in (0..).zip(counts) {
            keys[used] = count << 8 | symbol;
            used += usize::from(count > 0);
        }
        let rarest_first = &mut keys[..used];
        rarest_first.sort_unstable();

        let mut code = Self::default();
        let per_length = limited_depths(rarest_first);
        let lengths = (1..=MAX_BITS)
            .rev()
            .flat_map(|bits| std::iter::repeat_n(bits, per_length[bits]));
        for (key, bits) in rarest_first.iter().zip(lengths) {
            code.0[*key as u8 as usize] = bits as u8;
        }
        code
    }

    /// The bits that symbols with these counts take, if every one of them has a code word.
    pub(super) fn cost(&self, counts: &Counts) -> Option<usize> {
        let (mut bits, mut missing) = (0, 0);
        for (&length, &count) in self.0.iter().zip(counts) {
            bits += u32::from(length) * count;
            missing |= if length == UNUSED { count } else { 0 };
        }
        (missing == 0).then_some(bits as usize)
    }

    /// Visits each used symbol with its length and its word (first bit lowest), shortest first.
    #[inline(always)]
    pub(super) fn for_each_word(&self, mut visit: impl FnMut(u8, u8, u16)) {
        let mut symbols = [[0; 256]; UNUSED as usize + 1];
        let mut counts = [0; UNUSED as usize + 1];
        for (symbol, &length) in self.0.iter().enumerate() {
            let length = usize::from(length);
            symbols[length][counts[length]] = symbol as u8;
            counts[length] += 1;
        }
        let mut word = 0u16;
        for length in 1..=MAX_BITS {
            for &symbol in &symbols[length][..counts[length]] {
                visit(symbol, length as u8, word.reverse_bits());
                word = word.wrapping_add(1 << (16 - length));
            }
        }
    }

    /// Appends what turns `previous` into this code.
    pub(super) fn write_changes(&self, previous: &Self, out: &mut Vec<u8>) {
        let mut buffer = [0; 2 * 256 + WRITER_SLACK];
        let mut writer = BitWriter::new(&mut buffer);
        let put_run = |writer: &mut BitWriter, run: usize| {
            let value = run as u64 + 1;
            let width = value.ilog2();
            writer.put(1 << width, width + 1);
            writer.put(value - (1 << width), width);
        };
        let mut changed = [0; 256];
        let mut count = 0;
        for symbol in 0..256 {
            changed[count] = symbol as u8;
            count += usize::from(self.0[symbol] != previous.0[symbol]);
        }
        let mut next = 0;
        for symbol in changed[..count].iter().map(|&symbol| usize::from(symbol)) {
            let (new, old) = (self.0[symbol], previous.0[symbol]);
            put_run(&mut writer, symbol - next);
            writer.put(u64::from(new < old), 1);
            let size = u32::from(new.abs_diff(old));
            writer.put(1 << (size - 1), size);
            writer.flush();
            next = symbol + 1;
        }
        put_run(&mut writer, 256 - next);
        let len = writer.finish();
        out.extend_from_slice(&buffer[..len]);
    }

    /// The code that the changes at the front of `input` make of this one.
    pub(super) fn read_changes(&self, input: &mut &[u8]) -> Result<Self, CodecError> {
        let mut code = self.clone();
        let (mut position, mut symbol) = (0, 0);
        loop {
            let bits = peek(input, position);
            let width = bits.trailing_zeros() as usize;
            if width > 8 {
                return Err(CodecError::Damaged);
            }
            symbol += (1 << width) + ((bits >> (width + 1)) as usize & ((1 << width) - 1)) - 1;
            position += 2 * width + 1;
            if symbol == 256 {
                break;
            }
            let length = code.0.get_mut(symbol).ok_or(CodecError::Damaged)?;
            let bits = bits >> (2 * width + 1);
            let size = (bits >> 1).trailing_zeros() as u8 + 1;
            *length = if bits & 1 == 1 {
                length.saturating_sub(size)
            } else {
                *length + size
            };
            if !(1..=UNUSED).contains(length) {
                return Err(CodecError::Damaged);
            }
            position += 1 + usize::from(size);
            symbol += 1;
        }
        take(input, position.div_ceil(8))?;
        let space: u32 = code.0.iter().map(|&length| (1 << MAX_BITS) >> length).sum();
        if space != 1 << MAX_BITS {
            return Err(CodecError::Damaged);
        }
        Ok(code)
    }
}

/// How many words of each length to use. A key is a count above a symbol byte.
fn limited_depths(rarest_first: &[u32]) -> [usize; MAX_BITS + 1] {
    // Huffman's algorithm on two queues: inner nodes are made in order of weight, too.
    let leaves = rarest_first.len();
    let mut leaf_weights = [u32::MAX; 257];
    for (weight, key) in leaf_weights.iter_mut().zip(rarest_first) {
        *weight = key >> 8;
    }
    let mut node_weights = [u32::MAX; 256];
    let (mut leaf_parents, mut node_parents) = ([0u8; 257], [0u8; 256]);
    let (mut leaf, mut node) = (0, 0);
    for parent in 0..leaves - 1 {
        let mut weight = 0;
        for _ in 0..2 {
            // Both heads get this parent, to spare a branch; the one left behind is overwritten.
            leaf_parents[leaf] = parent as u8;
            node_parents[node] = parent as u8;
            let take_leaf = leaf_weights[leaf] <= node_weights[node];
            weight += leaf_weights[leaf].min(node_weights[node]);
            leaf += usize::from(take_leaf);
            node += usize::from(!take_leaf);
        }
        node_weights[parent] = weight;
    }
    let mut depths = [0; 256];
    for node in (0..leaves - 2).rev() {
        depths[node] = depths[usize::from(node_parents[node])] + 1;
    }

    let mut per_length = [0; MAX_BITS + 1];
    let mut space = 0;
    for &parent in &leaf_parents[..leaves] {
        let length = MAX_BITS.min(depths[usize::from(parent)] + 1);
        per_length[length] += 1;
        space += 1 << (MAX_BITS - length);
    }
    // Cutting deep words short overfills the code. Each round frees one slot, by pairing a longest
    // word with the longest word that can still grow.
    for _ in (1 << MAX_BITS)..space {
        if let Some(length) = (1..MAX_BITS).rfind(|&length| per_length[length] > 0) {
            per_length[length] -= 1;
            per_length[length + 1] += 2;
            per_length[MAX_BITS] -= 1;
        }
    }
    per_length
}
