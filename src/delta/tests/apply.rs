use super::Random;
use crate::delta::apply::DeltaError;
use crate::delta::{Differ, apply};

const BASES: [&[u8]; 2] = [b"abcdef", b"ghijkl"];

fn applied(bases: &[&[u8]], instructions: &[u8], len: usize) -> Result<Vec<u8>, DeltaError> {
    let mut out = b"stale".to_vec();
    let result = apply(bases, instructions, len, &mut out);
    assert!(out.len() <= len);
    result.map(|()| out)
}

fn words(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_le_bytes()).collect()
}

#[test]
fn the_documented_example_holds() {
    let delta = b"\xe9\x02> \xe8\x0a\x01\xe0\xe0\x00\x01\xea\x00!";
    assert_eq!(applied(&BASES, delta, 12).unwrap(), b"> BcdefGhij!");
}

#[test]
fn absolute_addresses_move_with_their_region() {
    let base = words(&[
        0x4000, 0x4080, 0x9_0000, 0x407f, 0x9_3fff, 0x7fff, 0x9_4000, 0x40_4000, 0x4000,
    ]);
    // Three shifts are named. Then come a fine hit, two coarse ones, a miss, and a region that
    // takes over the first one's slots.
    let delta = [
        0xe8, 36, 0, 0xe5, 0xe0, 1, 0, 0xe0, 2, 0, 0xe1, 0, 1, 0, 0, 0, 0, 0, 0xc1, 0, 0,
    ];
    let target = words(&[
        0x4001, 0x4082, 0x9_0100, 0x4080, 0x9_40ff, 0x8000, 0x9_4001, 0x40_4002, 0x4002,
    ]);
    assert_eq!(applied(&[&base], &delta, 36).unwrap(), target);
}

#[test]
fn relative_addresses_allow_for_where_the_word_went() {
    // Both words point at 0x1000, which moves to 0x1010 while they swap places.
    let base = words(&[0x1000, 0x0ffc]);
    let delta = [0xe8, 4, 8, 0xe6, 0xe0, 0x14, 0, 0xe8, 4, 15, 0];
    assert_eq!(
        applied(&[&base], &delta, 8).unwrap(),
        words(&[0x1010, 0x100c])
    );
}

#[test]
fn skips_and_wide_shifts_are_pinned() {
    let delta = [
        0xe8, 0x90, 3, 0, 0xe7, 2, 0xe2, 1, 2, 0x83, 4, 0xe3, 1, 2, 3, 4, 0, 0xc1, 0,
    ];
    let target = [
        vec![0; 388],
        words(&[0xff83_0201, 0x0403_0201, 0xff83_0201]),
    ]
    .concat();
    assert_eq!(applied(&[&[0; 400]], &delta, 400).unwrap(), target);
}

#[test]
fn each_fault_is_named() {
    use DeltaError::{Malformed, OutsideBase, TooLarge, WrongLength};
    let cases: [(&[u8], DeltaError); 15] = [
        (b"", WrongLength),
        (b"\xe9\x03abc", WrongLength),
        (b"\xe8\x05\x00", WrongLength),
        (b"\xe9\x04abc", Malformed),
        (b"\xe9\x84\x80\x80\x80\x00abcd", Malformed),
        (b"\xe8\x04", Malformed),
        (b"\x00\x7f", Malformed),
        (b"\xe9\x04abcd\xea\x01x", Malformed),
        (b"\xe8\x04\x01", OutsideBase),
        (b"\xe8\x04\x12", OutsideBase),
        (b"\xe8\x04\x00\x01", Malformed),
        (b"\xe8\x04\x00\xe1\x01", Malformed),
        (b"\xe8\x04\x00\xe7\x01", Malformed),
        (b"\xe8\x04\x00\xe7\xff\xff\xff\x7f", Malformed),
        (b"\xe8\x04\x00\xeb\x03xy", Malformed),
    ];
    for (delta, error) in cases {
        assert_eq!(applied(&BASES, delta, 4), Err(error), "{delta:x?}");
    }
    assert_eq!(applied(&BASES, b"", usize::MAX), Err(TooLarge));
    assert_eq!(applied(&[BASES[0]; 5], b"", 0), Err(TooLarge));
}

#[test]
fn damaged_instructions_give_an_error_or_the_stated_length() {
    let mut random = Random(1);
    let (base, target) = (&super::program(0)[..3000], &super::program(48)[100..3000]);
    let mut delta = Vec::new();
    Differ::default().diff(&[base], target, &mut delta).unwrap();
    let mut refused = 0;
    for _ in 0..20_000 {
        let mut damaged = delta.clone();
        for _ in 0..=random.below(3) {
            damaged[random.below(delta.len())] = random.next() as u8;
        }
        damaged.truncate(random.below(8 * delta.len()));
        match applied(&[base], &damaged, target.len()) {
            Ok(out) => assert_eq!(out.len(), target.len()),
            Err(_) => refused += 1,
        }
    }
    assert!((1000..19_000).contains(&refused), "{refused}");
}
