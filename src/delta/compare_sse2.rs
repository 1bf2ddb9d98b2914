//! Byte comparison with SSE2, which every x86-64 CPU has.

use std::arch::x86_64::{_mm_cmpeq_epi8, _mm_loadu_si128, _mm_movemask_epi8};

/// The index of the first unequal byte.
#[inline]
pub(super) fn first_unequal(a: &[u8; 32], b: &[u8; 32]) -> Option<usize> {
    let equal = |at: usize| {
        let (a, b) = (&a[at..at + 16], &b[at..at + 16]);
        // SAFETY: this module is built only where SSE2 is enabled, and each load reads a slice of
        // 16 bytes, with no need for alignment.
        let mask = unsafe {
            _mm_movemask_epi8(_mm_cmpeq_epi8(
                _mm_loadu_si128(a.as_ptr().cast()),
                _mm_loadu_si128(b.as_ptr().cast()),
            ))
        };
        mask.cast_unsigned()
    };
    let unequal = !(equal(0) | equal(16) << 16);
    (unequal != 0).then_some(unequal.trailing_zeros() as usize)
}
