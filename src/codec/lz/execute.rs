//! The decoder's inner loop: copies literals and matches into the block.

use std::hint::{cold_path, select_unpredictable as select};

use super::stream::READ_SLACK;
use super::{LONG_LITERALS, LONG_MATCH, MIN_MATCH, TOKEN_LITERAL_BITS};
use crate::codec::CodecError;

/// Copies move this many bytes at a time, and so overshoot by up to as many.
const STEP: usize = READ_SLACK;
const HALF_STEP: usize = STEP / 2;

/// The decoded streams of a section. Nothing in them is trusted.
pub(super) struct Section<'a> {
    /// Ends in [`READ_SLACK`] spare bytes.
    pub(super) literals: &'a [u8],
    pub(super) tokens: &'a [u8],
    /// Ends in one spare value.
    pub(super) literal_extensions: &'a [u32],
    /// Ends in one spare value.
    pub(super) match_extensions: &'a [u32],
    /// One per token.
    pub(super) offsets: &'a [u32],
}

/// Writes the section into `block` from `at` on, and returns where it ends. Bytes after that end
/// may be overwritten too.
#[inline(always)]
pub(super) fn execute(
    section: Section,
    block: &mut [u8],
    mut at: usize,
) -> Result<usize, CodecError> {
    let Section {
        mut literals,
        tokens,
        literal_extensions,
        mut match_extensions,
        offsets,
    } = section;
    let mut extended = 0;
    for (&token, &offset) in tokens.iter().zip(offsets) {
        let offset = offset as usize;
        let count = usize::from(token) % (1 << TOKEN_LITERAL_BITS);
        // Long literal runs come and go at random, so they get no branch of their own.
        let extension = *literal_extensions
            .get(extended)
            .ok_or(CodecError::Damaged)?;
        let is_long = count == LONG_LITERALS;
        extended += usize::from(is_long);
        let count = count + select(is_long, extension, 0) as usize;
        let mut length = usize::from(token >> TOKEN_LITERAL_BITS) + MIN_MATCH;
        if length == LONG_MATCH {
            length += *match_extensions
                .split_off_first()
                .ok_or(CodecError::Damaged)? as usize;
        }

        let match_at = at + count;
        let end = match_at + length;
        if count + STEP > literals.len() || offset.wrapping_sub(1) >= match_at {
            return Err(CodecError::Damaged);
        }
        if end + STEP <= block.len() {
            // SAFETY: as just checked, `literals` and `block` both go on for `STEP` bytes after
            // the bytes wanted, and the match starts inside `block`, before `match_at`.
            unsafe {
                let base = block.as_mut_ptr();
                copy_literals(literals.as_ptr(), base.add(at), count);
                copy_match(base.add(match_at), offset, length);
            }
        } else {
            cold_path();
            let target = block.get_mut(..end).ok_or(CodecError::Damaged)?;
            target[at..match_at]
                .iter_mut()
                .zip(literals)
                .for_each(|(to, from)| *to = *from);
            for index in match_at..end {
                target[index] = target[index - offset];
            }
        }
        literals = &literals[count..];
        at = end;
    }
    if extended + 1 != literal_extensions.len() || match_extensions.len() != 1 {
        return Err(CodecError::Damaged);
    }
    let rest = &literals[..literals.len() - READ_SLACK];
    let end = at + rest.len();
    block
        .get_mut(at..end)
        .ok_or(CodecError::Damaged)?
        .copy_from_slice(rest);
    Ok(end)
}

/// # Safety
/// `from` must be readable and `to` writable for `N` bytes. They may overlap.
#[inline(always)]
unsafe fn copy<const N: usize>(from: *const u8, to: *mut u8) {
    // SAFETY: the caller vouches for both ranges, and byte arrays need no alignment.
    unsafe { to.cast::<[u8; N]>().write(from.cast::<[u8; N]>().read()) }
}

/// # Safety
/// `from` must be readable and `to` writable for `count + STEP` bytes.
#[inline(always)]
unsafe fn copy_literals(from: *const u8, to: *mut u8, count: usize) {
    // SAFETY: every step starts at or before `count`.
    unsafe {
        copy::<STEP>(from, to);
        let mut done = STEP;
        while done < count {
            copy::<STEP>(from.add(done), to.add(done));
            done += STEP;
        }
    }
}

/// # Safety
/// `offset` must not be zero, and the bytes from `offset` before `to` until `length + STEP` after
/// it must be readable and writable.
#[inline(always)]
unsafe fn copy_match(to: *mut u8, offset: usize, length: usize) {
    // SAFETY: every step starts at or before `length`, and reads from no further back than `from`.
    unsafe {
        let from = to.sub(offset);
        if offset >= HALF_STEP {
            let mut done = 0;
            loop {
                copy::<HALF_STEP>(from.add(done), to.add(done));
                copy::<HALF_STEP>(from.add(done + HALF_STEP), to.add(done + HALF_STEP));
                done += STEP;
                if done >= length {
                    return;
                }
            }
        }
        // A short period: each copy from its start doubles the bytes that are right, until one
        // vector holds a whole number of periods and can be stamped out.
        let mut period = offset;
        while period < HALF_STEP {
            let done = period - offset;
            copy::<HALF_STEP>(from, to.add(done));
            period *= 2;
            if period - offset >= length {
                return;
            }
        }
        let stamp = from.cast::<[u8; HALF_STEP]>().read();
        let stride = usize::from(STAMP_STRIDES[offset]);
        let mut done = period - offset;
        while done < length {
            to.add(done).cast::<[u8; HALF_STEP]>().write(stamp);
            done += stride;
        }
    }
}

/// For each short period, its largest multiple that fits in [`HALF_STEP`].
const STAMP_STRIDES: [u8; HALF_STEP] = [
    16, 16, 16, 15, 16, 15, 12, 14, 16, 9, 10, 11, 12, 13, 14, 15,
];
