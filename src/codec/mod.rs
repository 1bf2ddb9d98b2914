//! Block compression: pure functions on bytes.
//!
//! A block becomes a *frame*: a codec id, a filter id, the filter's parameter (one byte each), the
//! plain length (four bytes, little-endian), then the codec's payload.

/// The longest block that a frame may hold.
pub const MAX_BLOCK_BYTES: usize = 64 << 20;

const HEADER_BYTES: usize = 7;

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

/// Guesses the kind of one chunk from a sample of it.
pub(crate) fn classify(_chunk: &[u8]) -> Kind {
    Kind::Binary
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
}

impl Encoder {
    /// An encoder for one level.
    pub fn new(level: Level, e8e9: E8e9) -> Self {
        Self { level, e8e9 }
    }

    /// Replaces the contents of `frame` with `block`, compressed.
    pub fn encode(&mut self, block: &[u8], frame: &mut Vec<u8>) -> Result<(), CodecError> {
        self.encode_as(classify(block), block, frame)
    }

    /// As [`Self::encode`], for a block whose kind is known.
    pub(crate) fn encode_as(
        &mut self,
        _kind: Kind,
        block: &[u8],
        frame: &mut Vec<u8>,
    ) -> Result<(), CodecError> {
        if block.len() > MAX_BLOCK_BYTES {
            return Err(CodecError::TooLong);
        }
        frame.clear();
        frame.extend([0, 0, 0]);
        frame.extend((block.len() as u32).to_le_bytes());
        frame.extend_from_slice(block);
        Ok(())
    }
}

/// Turns frames back into blocks. It keeps its tables between blocks, so reuse it.
#[derive(Debug, Default)]
pub struct Decoder {}

impl Decoder {
    /// Replaces the contents of `block` with what `frame` holds.
    pub fn decode(&mut self, frame: &[u8], block: &mut Vec<u8>) -> Result<(), CodecError> {
        block.clear();
        block.extend_from_slice(frame.get(HEADER_BYTES..).ok_or(CodecError::Damaged)?);
        Ok(())
    }
}
