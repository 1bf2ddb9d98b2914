//! Finds the first difference between two short byte strings, without a branch.

/// How many bytes one comparison covers.
pub(super) const WIDTH: usize = 32;

/// The number of leading bytes that are equal.
#[cfg(target_arch = "x86_64")]
#[inline(always)]
pub(super) fn common_prefix(a: &[u8; WIDTH], b: &[u8; WIDTH]) -> usize {
    use std::arch::x86_64::{_mm_cmpeq_epi8, _mm_loadu_si128, _mm_movemask_epi8};
    let equal = |at: usize| {
        // SAFETY: every x86-64 CPU has SSE2, and `at` is 0 or 16, so both loads are in bounds.
        unsafe {
            let a = _mm_loadu_si128(a.as_ptr().add(at).cast());
            let b = _mm_loadu_si128(b.as_ptr().add(at).cast());
            _mm_movemask_epi8(_mm_cmpeq_epi8(a, b)) as u32
        }
    };
    (equal(0) | equal(16) << 16).trailing_ones() as usize
}

#[cfg(not(target_arch = "x86_64"))]
pub(super) use portable_common_prefix as common_prefix;

/// The number of leading bytes that are equal.
#[cfg(any(test, not(target_arch = "x86_64")))]
#[inline(always)]
pub(super) fn portable_common_prefix(a: &[u8; WIDTH], b: &[u8; WIDTH]) -> usize {
    let (a, b) = (a.as_chunks::<16>().0, b.as_chunks::<16>().0);
    let equal = |half: usize| {
        (u128::from_le_bytes(a[half]) ^ u128::from_le_bytes(b[half])).trailing_zeros() as usize / 8
    };
    match equal(0) {
        16 => 16 + equal(1),
        fewer => fewer,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_kernels_find_the_first_of_any_two_differences() {
        let a: [u8; WIDTH] = std::array::from_fn(|index| (index * 37) as u8);
        for first in 0..=WIDTH {
            for second in first..=WIDTH {
                for bit in 0..8 {
                    let mut b = a;
                    for at in [first, second].into_iter().filter(|&at| at < WIDTH) {
                        b[at] = a[at] ^ 1 << bit;
                    }
                    assert_eq!(common_prefix(&a, &b), first);
                    assert_eq!(portable_common_prefix(&a, &b), first);
                }
            }
        }
    }
}
