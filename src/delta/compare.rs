//! Compares bytes many at a time.

#[cfg(all(target_arch = "x86_64", target_feature = "sse2"))]
use super::compare_sse2::first_unequal;
#[cfg(not(all(target_arch = "x86_64", target_feature = "sse2")))]
use portable::first_unequal;

/// The eight bytes at `at`, the first one lowest.
pub(super) fn word(bytes: &[u8], at: usize) -> u64 {
    let mut word = [0; 8];
    word.copy_from_slice(&bytes[at..at + 8]);
    u64::from_le_bytes(word)
}

/// How many of the eight bytes differ.
pub(super) fn unequal_bytes(a: u64, b: u64) -> usize {
    const ONES: u64 = u64::MAX / 255;
    const LOW: u64 = ONES * 0x7f;
    let xor = a ^ b;
    let flags = ((((xor & LOW) + LOW) | xor) >> 7) & ONES;
    (flags.wrapping_mul(ONES) >> 56) as usize
}

/// How many bytes differ between two arrays of fewer than 256.
pub(super) fn distance<const N: usize>(a: &[u8; N], b: &[u8; N]) -> usize {
    usize::from(
        a.iter()
            .zip(b)
            .fold(0u8, |sum, (a, b)| sum.wrapping_add(u8::from(a != b))),
    )
}

/// The length of the longest common prefix.
#[inline]
pub(super) fn common_prefix(a: &[u8], b: &[u8]) -> usize {
    let mut at = 0;
    for (a, b) in a.as_chunks().0.iter().zip(b.as_chunks().0) {
        if let Some(index) = first_unequal(a, b) {
            return at + index;
        }
        at += a.len();
    }
    at + a[at..]
        .iter()
        .zip(&b[at..])
        .take_while(|(a, b)| a == b)
        .count()
}

#[cfg(any(test, not(all(target_arch = "x86_64", target_feature = "sse2"))))]
pub(super) mod portable {
    use super::word;

    /// The index of the first unequal byte.
    #[inline]
    pub(in crate::delta) fn first_unequal(a: &[u8; 32], b: &[u8; 32]) -> Option<usize> {
        [0, 8, 16, 24].into_iter().find_map(|at| {
            let xor = word(a, at) ^ word(b, at);
            (xor != 0).then_some(at + xor.trailing_zeros() as usize / 8)
        })
    }
}
