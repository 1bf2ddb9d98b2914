//! Repeatable test data.

/// Bytes that do not compress.
pub fn noise(seed: u64, bytes: usize) -> Vec<u8> {
    let mut noise = vec![0; bytes];
    blake3::Hasher::new()
        .update(&seed.to_le_bytes())
        .finalize_xof()
        .fill(&mut noise);
    noise
}

/// Text that compresses about as well as English does.
pub fn prose(seed: u64, bytes: usize) -> Vec<u8> {
    let letters: Vec<u8> = noise(0, 4096)
        .iter()
        .map(|byte| b"etaoinshrdlucmfw"[usize::from(byte % 16)])
        .collect();
    let mut text = Vec::with_capacity(bytes + 16);
    for pair in noise(seed, bytes).chunks_exact(2) {
        let word = usize::from(pair[0]) * usize::from(pair[1]) / 160;
        text.extend(&letters[word * 10..][..3 + word % 6]);
        text.push(if pair[1] % 16 == 0 { b'\n' } else { b' ' });
        if text.len() >= bytes {
            break;
        }
    }
    text.resize(bytes, b'.');
    text
}
