//! Reading and hashing the latest bytes.

/// The last eight bytes, the latest lowest, with zeros before the start.
#[inline(always)]
pub(super) fn tail(past: &[u8]) -> u64 {
    match past.last_chunk() {
        Some(&bytes) => u64::from_be_bytes(bytes),
        None => past.iter().fold(0, |sum, &byte| sum << 8 | u64::from(byte)),
    }
}

/// Keeps from one to eight bytes.
#[inline(always)]
pub(super) fn low_bytes(value: u64, count: u32) -> u64 {
    value & u64::MAX >> (64 - 8 * count)
}

/// Spreads a context over the upper 48 bits, differently for each `seed`.
#[inline(always)]
pub(super) fn hash(seed: u64, context: u64) -> u64 {
    let mixed = join(seed + 1, context);
    (mixed ^ mixed >> 32).wrapping_mul(0xd6e8_feb8_6659_fd93)
}

/// An index below `len`, from the upper half of `hash`.
#[inline(always)]
pub(super) fn scale(hash: u64, len: usize) -> usize {
    (((hash >> 32) * len as u64) >> 32) as usize
}

/// Folds one more value into a context.
#[inline(always)]
pub(super) fn join(context: u64, value: u64) -> u64 {
    context
        .wrapping_mul(0x9e37_79b9_7f4a_7c15)
        .rotate_left(29)
        .wrapping_add(value)
}

/// A context made of several values.
#[inline(always)]
pub(super) fn all<const N: usize>(values: [u64; N]) -> u64 {
    values.into_iter().fold(0, join)
}
