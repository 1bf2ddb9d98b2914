//! Guesses what kind of bytes a chunk or block holds, from a small sample.

use super::Kind;

const WINDOW_BYTES: usize = 64;

/// Below this, statistics say too little to tell code or noise from other binary data.
const MIN_JUDGED_BYTES: usize = 512;

/// Guesses the kind of a chunk, or of a whole block, from a sample of it.
pub(crate) fn classify(chunk: &[u8]) -> Kind {
    let sampled: usize = windows(chunk).map(<[u8]>::len).sum();
    let controls: usize = windows(chunk).map(control_bytes).sum();
    if controls * 64 <= sampled {
        return Kind::Text;
    }
    if sampled < MIN_JUDGED_BYTES {
        return Kind::Binary;
    }
    // Compiled code has one mark in about 20 bytes, and noise one in 2,000.
    if windows(chunk).map(x86_marks).sum::<usize>() * 100 >= sampled {
        return Kind::X86;
    }
    let mut counts = [0u16; 256];
    for &byte in windows(chunk).flatten() {
        counts[usize::from(byte)] += 1;
    }
    // In noise, one pair of bytes in 256 is equal.
    let equal_pairs = counts
        .iter()
        .map(|&count| usize::from(count).pow(2))
        .sum::<usize>()
        - sampled;
    if equal_pairs * 200 < sampled * sampled {
        Kind::Incompressible
    } else {
        Kind::Binary
    }
}

/// Evenly spread windows: 2 KiB of a chunk, and up to 16 KiB of a block.
fn windows(chunk: &[u8]) -> impl Iterator<Item = &[u8]> {
    let count = (chunk.len() >> 13).clamp(32, 256);
    // An odd stride does not keep landing on the same part of a page or record.
    let stride = if chunk.len() > count * WINDOW_BYTES {
        (chunk.len() / count) | 1
    } else {
        WINDOW_BYTES
    };
    chunk
        .chunks(stride)
        .map(|part| &part[..part.len().min(WINDOW_BYTES)])
}

/// Counts the bytes that text in no ASCII-based encoding has.
fn control_bytes(window: &[u8]) -> usize {
    let is_control = |byte: u8| (byte < b' ') & !(b'\t'..=b'\r').contains(&byte) & (byte != 0x1b);
    window
        .iter()
        .map(|&byte| u8::from(is_control(byte)))
        .sum::<u8>()
        .into()
}

/// Counts the byte patterns that are most typical of 32-bit and 64-bit x86 code.
fn x86_marks(window: &[u8]) -> usize {
    let from = |skip: usize| window.iter().skip(skip);
    let is_mark = |((&first, &second), &fifth): ((&u8, &u8), &u8)| {
        let near_call =
            (first == 0xe8) & ((fifth == 0) | (fifth == 0xff)) & (second != 0) & (second != 0xff);
        let wide_move = (first & 0xfa == 0x48) & (second & 0xf9 == 0x89);
        let stack_move = (first & 0xfd == 0x89)
            & ((second & 0xc7 == 0x44) | (second & 0xc7 == 0x45))
            & (fifth != first);
        u8::from(near_call | wide_move | stack_move)
    };
    from(0)
        .zip(from(1))
        .zip(from(4))
        .map(is_mark)
        .sum::<u8>()
        .into()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codec::lz::tests::Random;

    const SIZES: [usize; 5] = [1000, 4096, 65_536, 262_144, 4 << 20];

    fn assert_kind(kind: Kind, mut piece: impl FnMut(&mut Random) -> Vec<u8>) {
        let (mut random, mut data) = (Random(1), Vec::new());
        for size in SIZES {
            while data.len() < size {
                data.extend(piece(&mut random));
            }
            assert_eq!(classify(&data[..size]), kind, "{size} bytes");
        }
    }

    #[test]
    fn prose_in_any_script_is_text() {
        let words = ["backup ", "größer ", "данные\r\n", "\t備份 "];
        assert_kind(Kind::Text, |random| words[random.below(4)].into());
    }

    #[test]
    fn tables_of_numbers_are_binary() {
        assert_kind(Kind::Binary, |random| {
            (random.below(100_000) as u64).to_le_bytes().into()
        });
        assert_kind(Kind::Binary, |_| vec![0; 100]);
    }

    #[test]
    fn moves_and_calls_are_x86() {
        assert_kind(Kind::X86, |random| {
            let [a, b, c, ..] = random.next().to_le_bytes();
            vec![
                0x48, 0x8b, 0x7b, a, 0x31, 0xf6, 0xe8, b, c, 0, 0, 0x85, 0xc0,
            ]
        });
    }

    #[test]
    fn noise_is_incompressible() {
        assert_kind(Kind::Incompressible, |random| random.bytes(1000));
    }

    #[test]
    fn tiny_chunks_are_text_or_binary() {
        let mut random = Random(2);
        for len in 0..MIN_JUDGED_BYTES {
            assert!(matches!(
                classify(&random.bytes(len)),
                Kind::Text | Kind::Binary
            ));
        }
    }
}
