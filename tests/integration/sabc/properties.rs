//! Seeded properties of the codec.

use std::time::Instant;

use amorphos_sabc::codec::{Command, Decoder, Delimiter, Frame, Limits};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::Config;

use super::codec::{Read, drain, limit};
use crate::support::bridge::seeded;

/// The delimiter to write with, and the one that the reader is configured with.
fn delimiter() -> impl Strategy<Value = (Delimiter, Option<Delimiter>)> {
    let configured = ["||", "\r\n\r\n", "--END--"].map(|text| Delimiter::new(text).unwrap());
    let standard = [Delimiter::utf8(), Delimiter::latin1()].map(|one| (one, None));
    select(
        [
            &standard[..],
            &configured.map(|one| (one.clone(), Some(one))),
        ]
        .concat(),
    )
}

/// Pieces that matter to a frame, with `~` for the delimiter.
fn text(most: usize) -> impl Strategy<Value = String> {
    let pieces = vec![
        "~", "~\0", "\0", "\n", "\r", "¶", "|", "-", ":", "::", "MESSAGE", "DIS", "CONNECT", "ING",
        "ERROR", "a", "b c", "é", "日本", "x", "y", "z",
    ];
    vec(select(pieces), 0..most).prop_map(|pieces| pieces.concat())
}

fn stream() -> impl Strategy<Value = String> {
    let frame = (1..4, any::<bool>(), text(5)).prop_map(|(id, more, body)| match more {
        true => format!("MESSAGE~session-id::s\nmsg-id::{id}\nmsg-more::yes~{body}"),
        false => format!("MESSAGE~session-id::s\nmsg-id::{id}~{body}~\0"),
    });
    let other = select(vec![
        "CONNECT~client-id::ada~\0",
        "DISCONNECT~session-id::s",
        "CONNECTED~session-id::s\n",
        "ERROR~error-code::1~no~\0",
        "MESSAGE~",
    ]);
    let piece = prop_oneof![5 => frame, 2 => other.prop_map(String::from), 1 => text(4)];
    vec(piece, 0..10).prop_map(|pieces| pieces.concat())
}

fn decode<'a>(mut decoder: Decoder, chunks: impl IntoIterator<Item = &'a [u8]>) -> Read {
    let (now, mut read) = (Instant::now(), Vec::new());
    for chunk in chunks {
        decoder.feed(chunk);
        read.extend(drain(&mut decoder, now));
    }
    decoder.feed_end();
    read.extend(drain(&mut decoder, now));
    read
}

proptest! {
    #![proptest_config(Config { cases: 1500, ..seeded() })]

    #[test]
    fn the_result_is_the_same_however_the_bytes_are_split(
        (delimiter, configured) in delimiter(),
        stream in stream(),
        size in prop_oneof![30..150usize, Just(1 << 16)],
        step in 2..40usize,
    ) {
        let sections: Vec<_> = stream.split('~').map(str::as_bytes).collect();
        let bytes = sections.join(delimiter.as_bytes());
        let decoder = || Decoder::new(configured.clone(), limit(size));
        let whole = decode(decoder(), [&bytes[..]]);
        prop_assert_eq!(&decode(decoder(), bytes.chunks(1)), &whole);
        prop_assert_eq!(&decode(decoder(), bytes.chunks(step)), &whole);
    }

    #[test]
    fn text_is_refused_or_comes_back_as_the_one_frame_it_was(
        (delimiter, configured) in delimiter(),
        (name, value, body) in (text(2), text(3), text(7)),
    ) {
        let spelt = String::from_utf8_lossy(delimiter.as_bytes());
        let [name, value, body] = [name, value, body].map(|text| text.replace('~', &spelt));
        let plain = Frame::new(Command::Message).with("session-id", "s").with("msg-id", "1");
        let mut with_body = plain.clone();
        with_body.body = body;
        for frame in [with_body, plain.clone().with(&format!("{name}k"), value)] {
            let Ok(bytes) = frame.encode(&delimiter) else { continue };
            let decoder = || Decoder::new(configured.clone(), Limits::default());
            let twice = decode(decoder(), [&bytes[..], &bytes[..]]);
            prop_assert_eq!(twice, [Ok(frame.clone()), Ok(frame.clone())]);
            let mut framed = decoder();
            framed.feed_frame(&bytes);
            prop_assert_eq!(drain(&mut framed, Instant::now()), [Ok(frame)]);
        }
    }

    #[test]
    fn only_a_delimiter_or_a_leading_nul_keeps_a_body_from_being_written(body in text(7)) {
        let mut frame = Frame::new(Command::Error).with("error-code", "1");
        let carried = !body.contains("\n¶") && !body.starts_with('\0');
        frame.body = body;
        prop_assert_eq!(frame.encode(&Delimiter::utf8()).is_ok(), carried);
    }
}
