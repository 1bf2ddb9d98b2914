//! The transform, against a plain sort of the suffixes.

use super::{ALPHABET, RANKS, inverse, pieces, sort};
use crate::codec::lz::tests::Random;
use crate::codec::tests::prose;

fn check(text: &[u8]) {
    let mut suffixes: Vec<usize> = (0..text.len()).collect();
    suffixes.sort_by_key(|&at| &text[at..]);
    let before = |&at: &usize| text[(at + text.len() - 1) % text.len()];
    let expected: Vec<u8> = suffixes.iter().map(before).collect();

    let mut column = text.to_vec();
    let rows = sort::transform(&mut column, 0);
    assert!(column == expected, "{text:?}");
    assert!(
        rows.iter()
            .enumerate()
            .all(|(at, &row)| suffixes[row as usize] == at)
    );

    let span = 1 << inverse::chain_shift(text.len());
    let mut chains: Vec<u32> = rows.into_iter().step_by(span).collect();
    inverse::restore(&mut column, &mut chains);
    assert!(column == text);
}

#[test]
fn every_short_text_sorts() {
    // The lowest and highest bytes are the ones that padding could be mistaken for.
    let symbols = [0, 1, 255];
    for len in 1..=8 {
        for number in 0..3usize.pow(len) {
            let text: Vec<u8> = (0..len)
                .map(|digit| symbols[number / 3usize.pow(digit) % 3])
                .collect();
            check(&text);
        }
    }
}

#[test]
fn random_texts_sort_over_any_alphabet() {
    let mut random = Random(1);
    for case in 0..300 {
        let (alphabet, longest_run) = ([2, 3, 5, 20, 256][case % 5], [1, 3, 30][case % 3]);
        let len = 1 + random.below(3000);
        let mut text = Vec::new();
        while text.len() < len {
            let symbol = (random.below(alphabet) as u8).wrapping_sub(1);
            text.extend(std::iter::repeat_n(symbol, 1 + random.below(longest_run)));
        }
        check(&text);
    }
}

#[test]
fn repetitive_texts_sort() {
    let (mut shorter, mut fibonacci) = (vec![b'b'], vec![b'a']);
    while fibonacci.len() < 10_000 {
        (shorter, fibonacci) = (fibonacci.clone(), [fibonacci, shorter].concat());
        check(&fibonacci);
    }
    let mut random = Random(2);
    for period in [1, 2, 3, 7, 100, 2500] {
        check(&random.bytes(period).repeat(9000 / period));
    }
}

#[test]
fn several_chains_restore_a_long_text() {
    let mut random = Random(3);
    for len in [65_536, 65_537, 140_001] {
        check(&prose(&mut random, len));
    }
}

#[test]
fn the_shortcut_is_taken_for_text_and_not_for_noise() {
    let takes_it = |text: &[u8]| {
        let is_valley = |&at: &usize| text[at - 1..] > text[at..] && text[at..] < text[at + 1..];
        let valleys: Vec<u32> = (1..text.len())
            .filter(is_valley)
            .map(|at| at as u32)
            .collect();
        pieces::name(text, &valleys).is_some()
    };
    let mut random = Random(4);
    assert!(takes_it(&prose(&mut random, 50_000)));
    assert!(!takes_it(&random.bytes(50_000)));
}

#[test]
fn the_alphabet_has_every_byte() {
    assert!((0..=255).all(|byte: u8| ALPHABET[usize::from(RANKS[usize::from(byte)])] == byte));
}
