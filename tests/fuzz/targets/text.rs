#![no_main]
//! Text reads the same in every encoding that the command line takes.

#[allow(dead_code)]
#[path = "../../../amorphos-cli/src/text.rs"]
mod text;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    _ = text::read(bytes, 1 << 20);
    let marked = format!("\u{feff}x{}", String::from_utf8_lossy(bytes));
    let little: Vec<_> = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let big: Vec<_> = marked
        .chars()
        .flat_map(|c| u32::from(c).to_be_bytes())
        .collect();
    for other in [little, big] {
        assert_eq!(
            text::read(&other[..], 1 << 20).ok(),
            text::read(marked.as_bytes(), 1 << 20).ok()
        );
    }
});
