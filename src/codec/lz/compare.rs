//! Compares two short byte strings, without a branch.

/// How many bytes one comparison covers.
pub(super) const WIDTH: usize = 32;

/// The number of leading bytes that are equal.
#[inline(always)]
pub(super) fn common_prefix(a: &[u8; WIDTH], b: &[u8; WIDTH]) -> usize {
    equal_bytes(a, b).trailing_ones() as usize
}

/// Bit `n` says whether `a[n]` equals `b[n]`.
#[cfg(target_arch = "x86_64")]
#[inline(always)]
pub(super) fn equal_bytes(a: &[u8; WIDTH], b: &[u8; WIDTH]) -> u32 {
    use std::arch::x86_64::{_mm_cmpeq_epi8, _mm_loadu_si128, _mm_movemask_epi8};
    let equal = |at: usize| {
        // SAFETY: every x86-64 CPU has SSE2, and `at` is 0 or 16, so both loads are in bounds.
        unsafe {
            let a = _mm_loadu_si128(a.as_ptr().add(at).cast());
            let b = _mm_loadu_si128(b.as_ptr().add(at).cast());
            _mm_movemask_epi8(_mm_cmpeq_epi8(a, b)) as u32
        }
    };
    equal(0) | equal(16) << 16
}

#[cfg(not(target_arch = "x86_64"))]
pub(super) use portable_equal_bytes as equal_bytes;

/// Bit `n` says whether `a[n]` equals `b[n]`.
#[cfg(any(test, not(target_arch = "x86_64")))]
#[inline(always)]
pub(super) fn portable_equal_bytes(a: &[u8; WIDTH], b: &[u8; WIDTH]) -> u32 {
    const LOW_BITS: u64 = 0x7f7f_7f7f_7f7f_7f7f;
    let words = a.as_chunks().0.iter().zip(b.as_chunks().0);
    words.rev().fold(0, |mask, (&a, &b)| {
        let difference = u64::from_le_bytes(a) ^ u64::from_le_bytes(b);
        let top_bit_if_zero = !(((difference & LOW_BITS) + LOW_BITS) | difference | LOW_BITS);
        // The product gathers the eight top bits in its top byte.
        mask << 8 | (top_bit_if_zero.wrapping_mul(0x0002_0408_1020_4081) >> 56) as u32
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codec::lz::tests::Random;

    #[test]
    fn both_kernels_mark_the_equal_bytes() {
        let mut random = Random(1);
        for _ in 0..10_000 {
            let equal = random.next() as u32;
            let a: [u8; WIDTH] = std::array::from_fn(|_| random.next() as u8);
            let b = std::array::from_fn(|n| match equal >> n & 1 {
                1 => a[n],
                _ => a[n] ^ (1 + random.below(255) as u8),
            });
            assert_eq!(equal_bytes(&a, &b), equal);
            assert_eq!(portable_equal_bytes(&a, &b), equal);
        }
    }
}
