//! Finds what a JSON string must escape. Every name in every message passes here, so it is quick.

/// Where `text` first has a byte that cannot stand for itself in a JSON string.
#[inline(always)]
pub(crate) fn first_escape(text: &str) -> Option<usize> {
    const ONES: u64 = u64::MAX / 255;
    // Eight bytes at a time. A borrow can mark a byte wrongly, but only after one marked rightly.
    let below = |word: u64, bound: u8| word.wrapping_sub(ONES * u64::from(bound)) & !word;
    let equal = |word: u64, byte: u8| below(word ^ (ONES * u64::from(byte)), 1);
    let (words, tail) = text.as_bytes().as_chunks::<8>();
    for (index, word) in words
        .iter()
        .map(|word| u64::from_le_bytes(*word))
        .enumerate()
    {
        let marks = (below(word, 0x20) | equal(word, b'"') | equal(word, b'\\')) & (ONES << 7);
        if marks != 0 {
            return Some(index * 8 + marks.trailing_zeros() as usize / 8);
        }
    }
    let in_tail = tail
        .iter()
        .position(|byte| matches!(byte, ..0x20 | b'"' | b'\\'));
    in_tail.map(|at| words.len() * 8 + at)
}
