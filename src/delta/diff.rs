//! Finds the instructions that turn similar chunks into a target.

use super::MAX_BASES;

const STRIDE: usize = 16;
const TABLE_BITS: u32 = 16;

/// What a delta needs and costs.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Diff {
    /// Ascending indices of the candidates that the instructions refer to.
    pub(crate) used: Vec<usize>,
    /// An estimate of the instructions' compressed size.
    pub(crate) cost: usize,
    /// The candidate and offset that correspond to the end of the target.
    pub(crate) end: (usize, usize),
}

/// Makes deltas, reusing its tables.
#[derive(Default)]
pub(crate) struct Differ {
    table: Vec<(u32, u32)>,
}

impl Differ {
    /// Replaces `out` with instructions for `target`, unless plain compression would do as well.
    pub(crate) fn diff(
        &mut self,
        candidates: &[&[u8]],
        target: &[u8],
        out: &mut Vec<u8>,
    ) -> Option<Diff> {
        out.clear();
        candidates.first()?;
        self.table.clear();
        self.table.resize(1 << TABLE_BITS, (0, 0));
        for (index, bytes) in candidates.iter().enumerate() {
            for (n, key) in bytes.chunks_exact(STRIDE).enumerate() {
                self.table[slot(key)] = (index as u32, (n * STRIDE) as u32);
            }
        }
        let mut copies = Vec::new();
        let mut gains = vec![0; candidates.len()];
        let (mut at, mut done) = (0, 0);
        while at + STRIDE <= target.len() {
            let (index, from) = self.table[slot(&target[at..])];
            let (index, from) = (index as usize, from as usize);
            let (before, after) = candidates[index].split_at(from);
            let len = after
                .iter()
                .zip(&target[at..])
                .take_while(|(a, b)| a == b)
                .count();
            if len < STRIDE {
                at += 1;
                continue;
            }
            let back = before
                .iter()
                .rev()
                .zip(target[done..at].iter().rev())
                .take_while(|(a, b)| a == b)
                .count();
            copies.push((at - back, index, from - back, len + back));
            gains[index] += len + back;
            at += len;
            done = at;
        }
        let mut used: Vec<usize> = (0..gains.len()).filter(|&i| gains[i] > 64).collect();
        used.sort_by_key(|&i| std::cmp::Reverse(gains[i]));
        used.truncate(MAX_BASES);
        used.sort_unstable();
        let mut end = None;
        done = 0;
        for (at, index, from, len) in copies {
            let Ok(base) = used.binary_search(&index) else {
                continue;
            };
            insert(&target[done..at], out);
            put(&[base + 1, len, from], out);
            done = at + len;
            end = Some((
                index,
                (from + target.len() - at).min(candidates[index].len()),
            ));
        }
        insert(&target[done..], out);
        (out.len() < target.len() / 2).then_some(Diff {
            used,
            cost: out.len() / 2,
            end: end?,
        })
    }
}

fn slot(bytes: &[u8]) -> usize {
    let key = bytes
        .first_chunk()
        .map_or(0, |key| u64::from_le_bytes(*key));
    (key.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - TABLE_BITS)) as usize
}

fn insert(bytes: &[u8], out: &mut Vec<u8>) {
    if !bytes.is_empty() {
        put(&[0, bytes.len()], out);
        out.extend_from_slice(bytes);
    }
}

fn put(numbers: &[usize], out: &mut Vec<u8>) {
    for mut number in numbers.iter().copied() {
        while number >= 128 {
            out.push(number as u8 | 128);
            number >>= 7;
        }
        out.push(number as u8);
    }
}

#[test]
fn an_edit_round_trips() {
    let base: Vec<u8> = (0..9000u32)
        .flat_map(|n| n.wrapping_mul(n).to_le_bytes())
        .collect();
    let target = [&base[..5000], b"new", &base[5100..]].concat();
    let (mut delta, mut out) = (Vec::new(), Vec::new());
    let diff = Differ::default()
        .diff(&[b"other", &base], &target, &mut delta)
        .unwrap();
    assert_eq!((diff.used, diff.end), (vec![1], (1, base.len())));
    super::apply(&[&base], &delta, target.len(), &mut out).unwrap();
    assert_eq!(out, target);
}
