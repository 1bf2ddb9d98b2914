//! Cuts a long block into slices for the `strong` codecs, which bounds their memory and lets them
//! pack a position and a byte into 32 bits.

use super::CodecError;

pub(super) const SLICE_BYTES: usize = 1 << 24;

type Decode = fn(&[u8], usize, &mut Vec<u8>) -> Result<(), CodecError>;

/// Appends a stream for each slice. All but the last have their length before them.
pub(super) fn encode(codec: fn(&[u8], &mut Vec<u8>), block: &[u8], out: &mut Vec<u8>) {
    let mut slices = block.chunks(SLICE_BYTES);
    let last = slices.next_back();
    for slice in slices {
        let start = out.len();
        out.extend([0; 4]);
        codec(slice, out);
        let len = (out.len() - start - 4) as u32;
        out[start..start + 4].copy_from_slice(&len.to_le_bytes());
    }
    if let Some(slice) = last {
        codec(slice, out);
    }
}

/// Replaces the contents of `out` with the `plain_len` bytes that `payload` holds.
pub(super) fn decode(
    codec: Decode,
    mut payload: &[u8],
    plain_len: usize,
    out: &mut Vec<u8>,
) -> Result<(), CodecError> {
    out.clear();
    if plain_len <= SLICE_BYTES {
        return codec(payload, plain_len, out);
    }
    let mut slice = Vec::new();
    while out.len() < plain_len {
        let left = plain_len - out.len();
        let mut stream = payload;
        if left > SLICE_BYTES {
            let (len, rest) = payload.split_first_chunk().ok_or(CodecError::Damaged)?;
            let halves = rest.split_at_checked(u32::from_le_bytes(*len) as usize);
            (stream, payload) = halves.ok_or(CodecError::Damaged)?;
        }
        slice.clear();
        codec(stream, left.min(SLICE_BYTES), &mut slice)?;
        out.extend_from_slice(&slice);
    }
    Ok(())
}
