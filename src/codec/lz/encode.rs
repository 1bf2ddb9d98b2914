//! Drives the match finder over a block and decides where sections end.

use super::Sequence;
use super::cpu::Cpu;
use super::parse::{MAX_SPAN_BYTES, Parser, Tables};
use super::section::SectionWriter;

/// How much input is parsed before the section's size is looked at again.
const STRIDE_BYTES: usize = 16 << 10;

/// A section ends at about this many coded bytes: enough to pay for its codes, and few enough to
/// follow changes in the data and to stay in the cache.
const SECTION_WEIGHT: usize = 48 << 10;
const SEQUENCE_WEIGHT: usize = 3;

/// How hard to look for matches.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Effort {
    /// One hash table, and the first match that it gives.
    Fast,
    /// Two hash tables, and the best of three candidates.
    Default,
}

/// Encodes LZ77 payloads. It keeps its tables between blocks, so reuse it.
#[derive(Debug, Default)]
pub(crate) struct Encoder {
    pub(super) cpu: Cpu,
    tables: Tables,
    sequences: Vec<Sequence>,
    sections: SectionWriter,
}

impl Encoder {
    /// Appends the payload for `block` to `out`. It may be slightly longer than the block.
    pub(crate) fn encode(&mut self, effort: Effort, block: &[u8], out: &mut Vec<u8>) {
        self.sections.start_block();
        for span in block.chunks(MAX_SPAN_BYTES) {
            let mut parser = Parser::new(effort, span, &mut self.tables);
            let mut start = 0;
            while start < span.len() {
                self.sequences.clear();
                let mut end = start;
                let mut weight = 0;
                while end < span.len() && weight < SECTION_WEIGHT {
                    let known = self.sequences.len();
                    let next = parser.advance(self.cpu, end + STRIDE_BYTES, &mut self.sequences);
                    let new = &self.sequences[known..];
                    let matched: usize = new.iter().map(|sequence| sequence.length as usize).sum();
                    // A match may reach back into literals that were counted before.
                    weight = weight + next - end - matched + SEQUENCE_WEIGHT * new.len();
                    end = next;
                }
                parser.end_section(end);
                self.sections
                    .write(self.cpu, &span[start..end], &self.sequences, out);
                start = end;
            }
        }
    }
}
