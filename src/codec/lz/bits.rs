//! Bit strings (lowest bit of each byte first) and variable-length integers.

use crate::codec::CodecError;

/// How many bytes past its last bit a [`BitWriter`] may touch.
pub(super) const WRITER_SLACK: usize = 8;

/// Writes bits into a buffer that has room for them and for [`WRITER_SLACK`].
pub(super) struct BitWriter<'a> {
    buffer: &'a mut [u8],
    whole_bytes: usize,
    pending: u64,
    pending_bits: u32,
}

impl<'a> BitWriter<'a> {
    #[inline(always)]
    pub(super) fn new(buffer: &'a mut [u8]) -> Self {
        Self {
            buffer,
            whole_bytes: 0,
            pending: 0,
            pending_bits: 0,
        }
    }

    /// Appends the `count` bits of `value`. At most 56 bits fit between two flushes.
    #[inline(always)]
    pub(super) fn put(&mut self, value: u64, count: u32) {
        self.pending |= value << self.pending_bits;
        self.pending_bits += count;
    }

    #[inline(always)]
    pub(super) fn flush(&mut self) {
        self.buffer[self.whole_bytes..self.whole_bytes + 8]
            .copy_from_slice(&self.pending.to_le_bytes());
        self.whole_bytes += (self.pending_bits / 8) as usize;
        self.pending >>= self.pending_bits & 56;
        self.pending_bits &= 7;
    }

    /// Pads with zeros to a whole byte and returns the number of bytes written.
    #[inline(always)]
    pub(super) fn finish(mut self) -> usize {
        self.flush();
        self.whole_bytes + usize::from(self.pending_bits > 0)
    }
}

/// At least 57 bits from bit `position` on. Bits past the end are zero, so callers can check
/// once, at the end, that they did not go too far.
#[inline(always)]
pub(super) fn peek(bytes: &[u8], position: usize) -> u64 {
    let at = position / 8;
    let word = match bytes.get(at..at + 8).and_then(<[u8]>::first_chunk) {
        Some(word) => u64::from_le_bytes(*word),
        None => last_bytes(bytes, at),
    };
    word >> (position % 8)
}

#[cold]
#[inline(always)]
fn last_bytes(bytes: &[u8], at: usize) -> u64 {
    let rest = bytes.get(at..).unwrap_or_default();
    rest.iter()
        .rev()
        .fold(0, |word, &byte| word << 8 | u64::from(byte))
}

pub(super) fn write_varint(out: &mut Vec<u8>, mut value: usize) {
    while value >= 0x80 {
        out.push(value as u8 | 0x80);
        value >>= 7;
    }
    out.push(value as u8);
}

/// Takes an integer of at most three bytes off the front of `input`.
pub(super) fn read_varint(input: &mut &[u8]) -> Result<usize, CodecError> {
    let mut value = 0;
    for shift in [0, 7, 14] {
        let byte = take(input, 1)?[0];
        value |= usize::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Ok(value);
        }
    }
    Err(CodecError::Damaged)
}

/// Takes `len` bytes off the front of `input`.
#[inline(always)]
pub(super) fn take<'a>(input: &mut &'a [u8], len: usize) -> Result<&'a [u8], CodecError> {
    input.split_off(..len).ok_or(CodecError::Damaged)
}
