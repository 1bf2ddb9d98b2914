//! The stride filter: replaces each sample by its difference from the one a fixed distance before,
//! for audio, bitmaps and tables of numbers. `docs/format/strong.md` has the exact rule.

use super::logit::log2_price;

const MAX_STRIDE: usize = 32;

/// Detection looks at this many windows of the block.
const WINDOWS: usize = 16;
const WINDOW_BYTES: usize = 256;

/// What the samples are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Samples {
    Bytes,
    /// Bytes whose differences are alike in neighbouring channels, as in a colour photograph.
    Colours,
    /// Little-endian 16-bit words, from offset zero or one. `smooth` takes differences twice.
    Words {
        odd: bool,
        smooth: bool,
    },
}

/// In the order of their numbers in the parameter byte.
const SAMPLES: [Samples; 6] = [
    Samples::Bytes,
    Samples::Colours,
    Samples::Words {
        odd: false,
        smooth: false,
    },
    Samples::Words {
        odd: true,
        smooth: false,
    },
    Samples::Words {
        odd: false,
        smooth: true,
    },
    Samples::Words {
        odd: true,
        smooth: true,
    },
];

/// One setting of the filter. It holds a valid parameter byte.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Stride(u8);

impl Stride {
    pub(super) fn from_parameter(parameter: u8) -> Option<Self> {
        let samples = SAMPLES.get(usize::from(parameter) / MAX_STRIDE)?;
        let splits_words =
            matches!(samples, Samples::Words { .. }) && Self(parameter).bytes() % 2 == 1;
        (!splits_words).then_some(Self(parameter))
    }

    pub(super) fn parameter(self) -> u8 {
        self.0
    }

    fn samples(self) -> Samples {
        SAMPLES[usize::from(self.0) / MAX_STRIDE]
    }

    fn bytes(self) -> usize {
        usize::from(self.0) % MAX_STRIDE + 1
    }

    /// The setting that most lowers the entropy of a few KiB of `block`, if one does so clearly.
    /// Repeats are not considered, so only a trial can tell whether it really helps.
    pub(super) fn detect(block: &[u8]) -> Option<Self> {
        const LEAD: usize = 2 * MAX_STRIDE;
        // An even spacing keeps words at the parity that they have in the block.
        let spacing = (block.len() / WINDOWS) & !1;
        if spacing < LEAD + WINDOW_BYTES {
            return None;
        }
        let windows: [[u8; LEAD + WINDOW_BYTES]; WINDOWS] = std::array::from_fn(|number| {
            // Spread within their parts, so as not to land on the same part of every page.
            let shift = ((spacing - LEAD - WINDOW_BYTES) * number / WINDOWS) & !1;
            let window = &block[number * spacing + shift..];
            *window.first_chunk().expect("a part is as long as a window")
        });
        let stride = (1..=MAX_STRIDE).min_by_key(|&stride| {
            let change = |window: &[u8; LEAD + WINDOW_BYTES]| -> u32 {
                let pairs = window[LEAD..].iter().zip(&window[LEAD - stride..]);
                let sizes =
                    pairs.map(|(now, then)| now.wrapping_sub(*then).cast_signed().unsigned_abs());
                sizes.map(u16::from).sum::<u16>().into()
            };
            // Multiples of the true stride do nearly as well, so shorter ones get a head start.
            windows.iter().map(change).sum::<u32>() * (256 + stride as u32)
        })?;
        let cost = |filter: Option<Self>| {
            let mut counts = [[0; 256]; 2];
            for mut window in windows {
                if let Some(filter) = filter {
                    filter.apply(&mut window);
                }
                for &[even, odd] in window[LEAD..].as_chunks().0 {
                    counts[0][usize::from(even)] += 1;
                    counts[1][usize::from(odd)] += 1;
                }
            }
            counts.iter().map(entropy).sum::<u32>()
        };
        let parameters =
            (0..SAMPLES.len()).map(|samples| (samples * MAX_STRIDE + stride - 1) as u8);
        let (best, filter) = parameters
            .filter_map(Self::from_parameter)
            .map(|filter| (cost(Some(filter)), filter))
            .min_by_key(|&(cost, _)| cost)?;
        (best < cost(None) / 16 * 15).then_some(filter)
    }

    /// Filters `block` in place.
    pub(super) fn apply(self, block: &mut [u8]) {
        let stride = self.bytes();
        match self.samples() {
            Samples::Bytes => differences(block, stride, u8::wrapping_sub),
            Samples::Colours => {
                differences(block, stride, u8::wrapping_sub);
                differences(block, 1, u8::wrapping_sub);
            }
            Samples::Words { odd, smooth } => {
                let words = words(block, odd);
                for _ in 0..=u8::from(smooth) {
                    differences(words, stride / 2, on_words(u16::wrapping_sub));
                }
                // With the sign in the lowest bit, small differences all have a high byte of zero.
                for word in words {
                    let value = i16::from_le_bytes(*word);
                    *word = (value << 1 ^ value >> 15).to_le_bytes();
                }
            }
        }
    }

    /// Undoes [`Self::apply`] in place.
    pub(super) fn undo(self, block: &mut [u8]) {
        let stride = self.bytes();
        match self.samples() {
            Samples::Bytes => sums(block, stride, u8::wrapping_add),
            Samples::Colours => {
                sums(block, 1, u8::wrapping_add);
                sums(block, stride, u8::wrapping_add);
            }
            Samples::Words { odd, smooth } => {
                let words = words(block, odd);
                for word in &mut *words {
                    let value = u16::from_le_bytes(*word);
                    *word = (value >> 1 ^ (value & 1).wrapping_neg()).to_le_bytes();
                }
                for _ in 0..=u8::from(smooth) {
                    sums(words, stride / 2, on_words(u16::wrapping_add));
                }
            }
        }
    }
}

/// The price of some bytes under their own frequencies.
fn entropy(counts: &[u32; 256]) -> u32 {
    const MOST: usize = WINDOWS * WINDOW_BYTES / 2;
    static WEIGHED_LOGS: [u32; MOST + 1] = {
        let mut table = [0; MOST + 1];
        let mut count = 1;
        while count <= MOST {
            table[count] = count as u32 * log2_price(count as u32);
            count += 1;
        }
        table
    };
    WEIGHED_LOGS[MOST]
        - counts
            .iter()
            .map(|&count| WEIGHED_LOGS[count as usize])
            .sum::<u32>()
}

fn words(block: &mut [u8], odd: bool) -> &mut [[u8; 2]] {
    let skip = block.len().min(odd.into());
    block[skip..].as_chunks_mut().0
}

fn on_words(operation: impl Fn(u16, u16) -> u16) -> impl Fn([u8; 2], [u8; 2]) -> [u8; 2] {
    move |a, b| operation(u16::from_le_bytes(a), u16::from_le_bytes(b)).to_le_bytes()
}

fn differences<T: Copy + Default>(items: &mut [T], lag: usize, subtract: impl Fn(T, T) -> T) {
    // Working from a copy of the earlier items, a tile at a time, lets the loop be vectorised.
    const TILE: usize = 256;
    let mut earlier = [T::default(); TILE];
    let mut end = items.len();
    while end > lag {
        let start = end.saturating_sub(TILE).max(lag);
        earlier[..end - start].copy_from_slice(&items[start - lag..end - lag]);
        for (item, &earlier) in items[start..end].iter_mut().zip(&earlier) {
            *item = subtract(*item, earlier);
        }
        end = start;
    }
}

fn sums<T: Copy>(items: &mut [T], lag: usize, add: impl Fn(T, T) -> T) {
    for at in lag..items.len() {
        items[at] = add(items[at], items[at - lag]);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codec::lz::tests::Random;
    use crate::codec::tests::{photograph, prose, sound};

    #[test]
    fn every_setting_is_undone_at_every_length() {
        let mut random = Random(1);
        let filters: Vec<_> = (0..=255).filter_map(Stride::from_parameter).collect();
        assert_eq!(filters.len(), 2 * 32 + 4 * 16);
        for filter in filters {
            for len in (0..70).chain([255, 256, 257, 600, 1201]) {
                let block = random.bytes(len);
                let mut copy = block.clone();
                filter.apply(&mut copy);
                filter.undo(&mut copy);
                assert_eq!(copy, block, "{filter:?}");
            }
        }
    }

    #[test]
    fn each_kind_of_sample_has_a_fixed_rule() {
        let plain = [10, 1, 7, 1, 9, 2, 200, 0];
        for (parameter, filtered) in [
            (0x02, [10, 1, 7, 247, 8, 251, 199, 247]),
            (0x22, [10, 247, 6, 240, 17, 243, 204, 48]),
            (0x41, [20, 2, 5, 0, 4, 2, 129, 2]),
            (0x61, [10, 2, 14, 0, 4, 253, 129, 0]),
            (0x83, [20, 2, 14, 2, 21, 0, 139, 2]),
            (0xa1, [10, 2, 14, 1, 10, 253, 133, 0]),
        ] {
            let filter = Stride::from_parameter(parameter).unwrap();
            let mut block = plain;
            filter.apply(&mut block);
            assert_eq!(block, filtered, "{parameter:#x}");
            filter.undo(&mut block);
            assert_eq!(block, plain);
        }
    }

    #[test]
    fn detection_finds_the_stride_and_the_samples() {
        let mut random = Random(2);
        let found = |block: &[u8]| Stride::detect(block).map(|it| (it.bytes(), it.samples()));
        for channels in [1, 2] {
            let sound = sound(&mut random, channels, 50_000);
            for odd in [false, true] {
                let expected = (2 * channels, Samples::Words { odd, smooth: true });
                assert_eq!(found(&sound[odd.into()..]), Some(expected));
            }
        }
        assert_eq!(
            found(&photograph(&mut random, 50_000)),
            Some((3, Samples::Colours))
        );
        assert_eq!(found(&prose(&mut random, 50_000)), None);
        assert_eq!(found(&[0; 50_000]), None);
        for len in (0..6000).step_by(31) {
            assert_eq!(found(&random.bytes(len)), None);
        }
    }
}
