//! Runs a hot loop with the best instructions that this CPU has.

/// Which compiled copy of a hot loop to run. Every copy gives the same result.
#[derive(Clone, Copy, Debug)]
pub(in crate::codec) struct Cpu {
    #[cfg(target_arch = "x86_64")]
    avx2_and_bmi: bool,
}

impl Default for Cpu {
    fn default() -> Self {
        Self {
            #[cfg(target_arch = "x86_64")]
            avx2_and_bmi: is_x86_feature_detected!("avx2")
                && is_x86_feature_detected!("bmi1")
                && is_x86_feature_detected!("bmi2")
                && is_x86_feature_detected!("lzcnt"),
        }
    }
}

impl Cpu {
    /// The copy that every CPU of this architecture can run.
    #[cfg(test)]
    pub(super) const BASELINE: Self = Self {
        #[cfg(target_arch = "x86_64")]
        avx2_and_bmi: false,
    };

    /// Calls `work`. Only inlined code gains, so mark it and its callees `#[inline(always)]`.
    #[inline(always)]
    pub(in crate::codec) fn run<R>(self, work: impl FnOnce() -> R) -> R {
        #[cfg(target_arch = "x86_64")]
        if self.avx2_and_bmi {
            // SAFETY: the flag is set only after these features were detected.
            return unsafe { with_avx2_and_bmi(work) };
        }
        work()
    }
}

#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx2,bmi1,bmi2,lzcnt")]
#[inline(never)]
fn with_avx2_and_bmi<R>(work: impl FnOnce() -> R) -> R {
    work()
}

/// Asks for the memory at `address` to be brought into the cache. Any address will do.
#[inline(always)]
pub(super) fn prefetch(address: *const u8) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 CPU has SSE, and a prefetch never faults.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(address.cast());
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = address;
}
