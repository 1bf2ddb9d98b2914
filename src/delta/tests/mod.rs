//! Seeded test data, and the tests that use it.

mod apply;
mod diff;
mod kernels;
mod sketch;

/// SplitMix64. It is written out because the fixed vectors depend on its every bit.
struct Random(u64);

impl Random {
    fn next(&mut self) -> u64 {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let z = (self.0 ^ self.0 >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let z = (z ^ z >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        z ^ z >> 31
    }

    fn below(&mut self, limit: usize) -> usize {
        (self.next() % limit as u64) as usize
    }

    fn bytes(&mut self, len: usize) -> Vec<u8> {
        (0..len).map(|_| self.next() as u8).collect()
    }

    /// Noise, a small alphabet, a short period or sparse bytes: each trips matchers in its own way.
    fn any_kind(&mut self, len: usize) -> Vec<u8> {
        let period = 1 + self.below(30);
        match self.below(4) {
            0 => self.bytes(len),
            1 => (0..len).map(|_| self.below(3) as u8).collect(),
            2 => self.bytes(period).into_iter().cycle().take(len).collect(),
            _ => (0..len)
                .map(|_| {
                    if self.below(9) == 0 {
                        self.next() as u8
                    } else {
                        0
                    }
                })
                .collect(),
        }
    }

    /// Inserts, deletes, repeats or alters a few bytes.
    fn edit(&mut self, bytes: &mut Vec<u8>) {
        let at = self.below(bytes.len() + 1);
        let len = 1 + self.below(60);
        let end = bytes.len().min(at + len);
        match self.below(4) {
            0 => drop(bytes.splice(at..at, self.bytes(len))),
            1 => drop(bytes.drain(at..end)),
            2 => bytes.extend_from_within(at..end),
            _ => bytes[at..end]
                .iter_mut()
                .step_by(1 + self.below(9))
                .for_each(|byte| *byte = byte.wrapping_add(len as u8)),
        }
    }
}

const CALLS: usize = 2500;

/// Code with calls into eight libraries, each of which has moved by its own multiple of `moved`.
fn program(moved: u32) -> Vec<u8> {
    let mut random = Random(7);
    let mut code = Vec::new();
    for _ in 0..CALLS {
        let len = 4 + random.below(40);
        code.extend(random.bytes(len));
        code.push(0xe8);
        let library = 1 + random.below(8) as u32;
        let callee = library * (0x2_0000 + moved) + random.below(4000) as u32;
        code.extend((callee - code.len() as u32).to_le_bytes());
    }
    code
}
