#![no_main]
//! sABC reads alike however it is split, and a body that is written stays one frame.

use std::time::Instant;

use amorphos_sabc::codec::{Command, Decoder, Delimiter, Fault, Frame, Limits};

fn read(bytes: &[u8], piece: usize) -> Vec<Result<Frame, Fault>> {
    let (mut decoder, mut frames, now) = (
        Decoder::new(None, Limits::default()),
        Vec::new(),
        Instant::now(),
    );
    for piece in bytes.chunks(piece) {
        decoder.feed(piece);
        frames.extend(std::iter::from_fn(|| decoder.next(now)));
    }
    decoder.feed_end();
    frames.extend(std::iter::from_fn(|| decoder.next(now)));
    frames
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    assert_eq!(read(bytes, usize::MAX), read(bytes, 1));
    let mut message = Frame::new(Command::Message)
        .with("session-id", "s")
        .with("msg-id", "1");
    message.body = String::from_utf8_lossy(bytes).into_owned();
    if let Ok(written) = message.encode(&Delimiter::utf8()) {
        assert_eq!(read(&written, usize::MAX), [Ok(message)]);
    }
});
