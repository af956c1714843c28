#![no_main]
//! A frame reads the same when it is written again.

use amorphos_ws::frame::Frame;

libfuzzer_sys::fuzz_target!(|text: &str| {
    if let Ok(frame) = Frame::decode(text) {
        assert_eq!(Frame::decode(&frame.encode()), Ok(frame));
    }
});
