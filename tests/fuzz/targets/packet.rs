#![no_main]
//! Whatever is read from a packet reads the same when it is written again.

use amorphos_core::{Packet, PacketLimits, Payload, Received};

libfuzzer_sys::fuzz_target!(|text: &str| {
    let (from, to) = ("a.example".parse().unwrap(), "b.example".parse().unwrap());
    let read = |text: &str| Packet::read(text, &from, &to, &PacketLimits::default());
    // White space in front rules out the short cut for our own layout.
    assert_eq!(read(text).ok(), read(&format!(" {text}")).ok());
    for message in read(text).unwrap_or_default() {
        let json = match &message {
            Received::Request(request) => request.to_json(),
            Received::Answer(answer) => answer.to_json(),
            _ => continue,
        };
        assert_eq!(
            read(Packet::from_messages([json.as_str()]).as_str()),
            Ok(vec![message])
        );
    }
    if let Ok(payload) = text.parse::<Payload>() {
        let found = payload.failure().is_some();
        let value = payload.parse::<serde_json::Value>().unwrap_or_default();
        assert!(found || value["error-code"].is_null());
    }
});
