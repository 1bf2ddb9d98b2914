//! Rebuilds a chunk from its bases and untrusted instructions.

/// Why instructions could not be applied.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum DeltaError {
    #[error("the delta's instructions are cut short or malformed")]
    Malformed,
    #[error("the delta refers to bytes outside its bases")]
    OutsideBase,
    #[error("the delta does not give the chunk's recorded length")]
    WrongLength,
}

/// Replaces `out` with the chunk that `instructions` make from `bases`.
pub(crate) fn apply(
    bases: &[&[u8]],
    instructions: &[u8],
    target_len: usize,
    out: &mut Vec<u8>,
) -> Result<(), DeltaError> {
    out.clear();
    let mut rest = instructions;
    while !rest.is_empty() {
        let (from, len) = (number(&mut rest)?, number(&mut rest)?);
        let bytes = if from == 0 {
            rest.split_off(..len).ok_or(DeltaError::Malformed)?
        } else {
            let at = number(&mut rest)?;
            bases
                .get(from - 1)
                .and_then(|base| base.get(at..at + len))
                .ok_or(DeltaError::OutsideBase)?
        };
        if len > target_len - out.len() {
            return Err(DeltaError::WrongLength);
        }
        out.extend_from_slice(bytes);
    }
    if out.len() == target_len {
        Ok(())
    } else {
        Err(DeltaError::WrongLength)
    }
}

fn number(rest: &mut &[u8]) -> Result<usize, DeltaError> {
    let mut value = 0;
    for shift in [0, 7, 14, 21] {
        let byte = *rest.split_off_first().ok_or(DeltaError::Malformed)?;
        value |= usize::from(byte & 127) << shift;
        if byte < 128 {
            return Ok(value);
        }
    }
    Err(DeltaError::Malformed)
}
