//! The header at the start of every frame.

use super::{CodecError, MAX_BLOCK_BYTES};

pub(super) const HEADER_BYTES: usize = 7;

/// How the payload is coded. Ids 2 to 4 are reserved for the slow codecs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Codec {
    Stored = 0,
    Lz77 = 1,
}

/// What was done to the block before the codec saw it. Id 2 is reserved for a stride filter.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Filter {
    None = 0,
    E8e9 = 1,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Header {
    pub(super) codec: Codec,
    pub(super) filter: Filter,
    /// At most [`MAX_BLOCK_BYTES`].
    pub(super) plain_len: usize,
}

impl Header {
    /// Replaces the contents of `frame` with this header.
    pub(super) fn start(self, frame: &mut Vec<u8>) {
        frame.clear();
        frame.extend([self.codec as u8, self.filter as u8, 0]);
        frame.extend((self.plain_len as u32).to_le_bytes());
    }

    /// Splits a frame into its header and its payload.
    pub(super) fn parse(frame: &[u8]) -> Result<(Self, &[u8]), CodecError> {
        let (&[codec, filter, parameter, plain_len @ ..], payload) = frame
            .split_first_chunk::<HEADER_BYTES>()
            .ok_or(CodecError::Damaged)?;
        let codec = match codec {
            0 => Codec::Stored,
            1 => Codec::Lz77,
            unknown => return Err(CodecError::UnknownCodec(unknown)),
        };
        let filter = match filter {
            0 => Filter::None,
            1 => Filter::E8e9,
            unknown => return Err(CodecError::UnknownFilter(unknown)),
        };
        let plain_len = u32::from_le_bytes(plain_len) as usize;
        if parameter != 0 || plain_len > MAX_BLOCK_BYTES {
            return Err(CodecError::Damaged);
        }
        Ok((
            Self {
                codec,
                filter,
                plain_len,
            },
            payload,
        ))
    }
}
