//! A short summary that similar chunks are likely to share a part of.

const MIN_CHUNK_BYTES: usize = 8 << 10;

/// Three super-features. Chunks that share one are probably alike.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Sketch(pub(crate) [u64; 3]);

/// Gives `None` for a chunk that is too short or too uniform to recognise.
pub(crate) fn sketch(chunk: &[u8]) -> Option<Sketch> {
    if chunk.len() < MIN_CHUNK_BYTES {
        return None;
    }
    let mut least = [u64::MAX; 9];
    for window in chunk.array_windows::<8>() {
        if window[0].wrapping_add(window[1]) ^ window[3] == 0x5b {
            let hash = mix(u64::from_le_bytes(*window));
            let bin = &mut least[(hash % 9) as usize];
            *bin = hash.min(*bin);
        }
    }
    let fold = |n: usize| {
        least[n * 3..][..3]
            .iter()
            .fold(0, |sum, &hash| mix(sum ^ hash))
    };
    (!least.contains(&u64::MAX)).then(|| Sketch([fold(0), fold(1), fold(2)]))
}

fn mix(value: u64) -> u64 {
    let product = value.wrapping_mul(0x9e37_79b9_7f4a_7c15);
    product ^ (product >> 32)
}
