#![no_main]
//! YAMTP requests and responses read alike however they are split.

use amorphos_yamtp::codec::{self, Event, RequestDecoder, Response, ResponseDecoder};

fn requests(bytes: &[u8], piece: usize) -> Vec<Event> {
    let mut decoder = RequestDecoder::new("a.example".parse().unwrap(), [127, 0, 0, 1].into());
    let mut events = Vec::new();
    for piece in bytes.chunks(piece) {
        decoder.push(piece);
        events.extend(std::iter::from_fn(|| decoder.next_event()));
    }
    events.extend(decoder.give_up());
    // A client that has sent its content already is not told to go on.
    events.retain(|event| *event != Event::Continue);
    events
}

fn response(bytes: &[u8], piece: usize) -> Option<Response> {
    let mut decoder = ResponseDecoder::default();
    let early = bytes
        .chunks(piece)
        .find_map(|piece| decoder.push(piece).transpose());
    early.unwrap_or_else(|| decoder.finish()).ok()
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    assert_eq!(requests(bytes, usize::MAX), requests(bytes, 1));
    assert_eq!(response(bytes, usize::MAX), response(bytes, 1));
    _ = codec::read_outcome(bytes);
    if let Ok(content) = codec::Json::parse(bytes) {
        let written = content.to_string();
        assert_eq!(codec::Json::parse(written.as_bytes()).unwrap(), content);
        _ = codec::read_request(amorphos_yamtp::Method::Post, "/echo.yamtp", content);
    }
});
