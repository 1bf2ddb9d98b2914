use super::{Random, program};
use crate::delta::{Sketch, sketch};

fn alike(a: &[u8], b: &[u8]) -> bool {
    let (a, b) = (sketch(a).unwrap(), sketch(b).unwrap());
    a.0.iter().zip(b.0).any(|(&a, b)| a == b)
}

#[test]
fn sketches_are_pinned() {
    assert_eq!(
        [sketch(&Random(10).bytes(8192)), sketch(&program(0))],
        [
            Some(Sketch([
                0xc9dc_11e1_1f4e_f1cd,
                0xa2db_d14c_3734_3e84,
                0xa787_a4b7_23d1_7cb2
            ])),
            Some(Sketch([
                0x3ad9_f154_aa1a_5207,
                0x1538_cad7_ad94_b909,
                0x73e2_37e8_dfb7_ea5e
            ]))
        ]
    );
}

#[test]
fn short_and_uniform_chunks_have_none() {
    assert_eq!(sketch(&Random(10).bytes(8191)), None);
    for byte in 0..=255 {
        assert_eq!(sketch(&[byte; 9000]), None);
    }
}

#[test]
fn edited_chunks_are_recognised() {
    let mut random = Random(11);
    for _ in 0..30 {
        let old = random.bytes(60_000);
        let mut new = old[1001..].to_vec();
        for _ in 0..20 {
            random.edit(&mut new);
        }
        assert!(alike(&old, &new));
    }
}

#[test]
fn shifted_code_is_recognised() {
    for moved in 1..20 {
        assert!(alike(&program(0), &program(moved * 16)));
    }
}

#[test]
fn a_shared_header_is_seldom_enough() {
    let mut random = Random(12);
    let mut matches = 0;
    for _ in 0..200 {
        let header = random.bytes(1500);
        let mut chunk = || [header.clone(), random.bytes(20_000)].concat();
        matches += usize::from(alike(&chunk(), &chunk()));
    }
    assert!(matches <= 4, "{matches}");
}
