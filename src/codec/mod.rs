//! Block compression: pure functions on bytes.
//!
//! A block becomes a *frame*: a codec id, a filter id, the filter's parameter (one byte each), the
//! plain length (four bytes, little-endian), then the codec's payload.

mod classify;
mod e8e9;
mod frame;
mod lz;

pub(crate) use classify::classify;
use frame::{Codec, Filter, HEADER_BYTES, Header};

/// The longest block that a frame may hold.
pub const MAX_BLOCK_BYTES: usize = 64 << 20;

/// How hard to compress.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Level {
    /// Bytes are stored as they are.
    None,
    /// The quickest LZ77.
    Fast,
    /// LZ77 that looks harder.
    #[default]
    Default,
    /// Block sorting or optimal-parse LZ77, whichever suits the block.
    Strong,
    /// Context mixing.
    Max,
}

impl Level {
    /// How much file data goes into one block.
    pub(crate) fn block_bytes(self) -> usize {
        match self {
            Self::None | Self::Fast | Self::Default => 4 << 20,
            Self::Strong | Self::Max => 16 << 20,
        }
    }

    /// The most memory that one thread needs to encode and then decode a block.
    pub(crate) fn thread_bytes(self) -> usize {
        match self {
            Self::None | Self::Fast | Self::Default => 24 << 20,
            Self::Strong => 300 << 20,
            Self::Max => 600 << 20,
        }
    }
}

/// When to apply the filter for x86 calls and jumps.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum E8e9 {
    /// On x86 code, where it helps.
    #[default]
    Auto,
    /// On every block.
    On,
    /// Never.
    Off,
}

/// What bytes look like. Chunks of one kind share blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Kind {
    Text,
    Binary,
    X86,
    Incompressible,
    /// Folder listings and chunk lists. Never guessed.
    Metadata,
    /// Delta instructions. Never guessed.
    Delta,
}

/// Why a block could not be encoded or decoded.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum CodecError {
    /// The frame is not one that an encoder wrote.
    #[error("the compressed block is damaged")]
    Damaged,
    /// The frame names a codec from a later release.
    #[error("codec {0} is unknown to this release; upgrade dedup")]
    UnknownCodec(u8),
    /// The frame names a filter from a later release.
    #[error("filter {0} is unknown to this release; upgrade dedup")]
    UnknownFilter(u8),
    /// The input is longer than [`MAX_BLOCK_BYTES`].
    #[error("a block holds at most 64 MiB; split the input")]
    TooLong,
}

/// Turns blocks into frames. It keeps its tables between blocks, so reuse it.
#[derive(Debug)]
pub struct Encoder {
    level: Level,
    e8e9: E8e9,
    filtered: Vec<u8>,
    lz: lz::Encoder,
}

impl Encoder {
    /// An encoder for one level.
    pub fn new(level: Level, e8e9: E8e9) -> Self {
        Self {
            level,
            e8e9,
            filtered: Vec::new(),
            lz: lz::Encoder::default(),
        }
    }

    /// Replaces the contents of `frame` with `block`, compressed.
    pub fn encode(&mut self, block: &[u8], frame: &mut Vec<u8>) -> Result<(), CodecError> {
        self.encode_as(classify(block), block, frame)
    }

    /// As [`Self::encode`], for a block whose kind is known.
    pub(crate) fn encode_as(
        &mut self,
        kind: Kind,
        block: &[u8],
        frame: &mut Vec<u8>,
    ) -> Result<(), CodecError> {
        if block.len() > MAX_BLOCK_BYTES {
            return Err(CodecError::TooLong);
        }
        let effort = match self.level {
            Level::None => {
                store(block, frame);
                return Ok(());
            }
            Level::Fast => lz::Effort::Fast,
            Level::Default | Level::Strong | Level::Max => lz::Effort::Default,
        };
        let use_e8e9 = match self.e8e9 {
            E8e9::Auto => kind == Kind::X86 && e8e9::helps(block),
            E8e9::On => true,
            E8e9::Off => false,
        };
        let (filter, input) = if use_e8e9 {
            self.filtered.clear();
            self.filtered.extend_from_slice(block);
            e8e9::apply(&mut self.filtered);
            (Filter::E8e9, self.filtered.as_slice())
        } else {
            (Filter::None, block)
        };
        Header {
            codec: Codec::Lz77,
            filter,
            plain_len: block.len(),
        }
        .start(frame);
        self.lz.encode(effort, input, frame);
        if frame.len() >= HEADER_BYTES + block.len() {
            store(block, frame);
        }
        Ok(())
    }
}

fn store(block: &[u8], frame: &mut Vec<u8>) {
    Header {
        codec: Codec::Stored,
        filter: Filter::None,
        plain_len: block.len(),
    }
    .start(frame);
    frame.extend_from_slice(block);
}

/// Turns frames back into blocks. It keeps its tables between blocks, so reuse it.
#[derive(Debug, Default)]
pub struct Decoder {
    lz: lz::Decoder,
}

impl Decoder {
    /// Replaces the contents of `block` with what `frame` holds. After an error they mean nothing.
    pub fn decode(&mut self, frame: &[u8], block: &mut Vec<u8>) -> Result<(), CodecError> {
        let (header, payload) = Header::parse(frame)?;
        match header.codec {
            Codec::Stored => {
                if payload.len() != header.plain_len {
                    return Err(CodecError::Damaged);
                }
                block.clear();
                block.extend_from_slice(payload);
            }
            Codec::Lz77 => {
                // Every byte gets overwritten, so old contents need no clearing.
                block.reserve_exact(header.plain_len.saturating_sub(block.len()));
                block.resize(header.plain_len, 0);
                self.lz.decode(payload, block)?;
            }
        }
        match header.filter {
            Filter::None => {}
            Filter::E8e9 => e8e9::undo(block),
        }
        Ok(())
    }
}
