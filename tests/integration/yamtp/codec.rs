use std::net::Ipv4Addr;

use amorphos_yamtp::Method;
use amorphos_yamtp::codec::{self, Event, Form, RequestDecoder, Response, ResponseDecoder};
use amorphos_yamtp::service::Request;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};

use super::*;
use crate::support::bridge::{pieces, seeded};
use crate::support::federation::name;

fn requests(bytes: &[u8], lengths: &[usize]) -> Vec<Event> {
    let (mut decoder, mut events) = (
        RequestDecoder::new(name(FRONT), Ipv4Addr::LOCALHOST.into()),
        Vec::new(),
    );
    for piece in pieces(bytes, lengths) {
        decoder.push(piece);
        events.extend(std::iter::from_fn(|| decoder.next_event()));
    }
    events.extend(decoder.give_up());
    events
}

fn response(bytes: &[u8], lengths: &[usize]) -> Result<Response, &'static str> {
    let mut decoder = ResponseDecoder::default();
    let whole = pieces(bytes, lengths).find_map(|piece| decoder.push(piece).transpose());
    whole.unwrap_or_else(|| decoder.finish())
}

/// Text that tries to end its string, its line or its request.
fn text() -> impl Strategy<Value = String> {
    let marks = select(
        &[
            "\"",
            "\\",
            " ",
            "\r\n",
            "\n",
            "\r\n\r\nDELETE /a YAMTP/0.0.03\r\n",
            "Content-Length: 0",
            "}",
            "é",
        ][..],
    );
    vec(
        prop_oneof![marks.prop_map(String::from), "[a-z%]{1,4}", ".{0,4}"],
        0..3,
    )
    .prop_map(|parts| parts.concat())
}

/// Some of `samples` in a row, with a few bytes changed, added or taken out.
fn damaged(samples: Vec<String>) -> impl Strategy<Value = Vec<u8>> {
    let damage = (
        any::<Index>(),
        0..3_usize,
        vec(prop_oneof![any::<u8>(), select(&b"\r\n: 019"[..])], 0..3),
    );
    (vec(select(samples), 1..4), vec(damage, 0..3)).prop_map(|(parts, damages)| {
        let mut bytes = parts.concat().into_bytes();
        for (place, removed, added) in damages {
            let at = place.index(bytes.len() - removed);
            bytes.splice(at..at + removed, added);
        }
        bytes
    })
}

fn sample_requests() -> Vec<String> {
    let request = envelope("POST", "é");
    let expecting = http(ECHO, &request).replace("Host", "Expect: 100-continue\r\nHost");
    vec![
        native(ECHO, &request),
        http(ECHO, &request),
        expecting,
        frame("GET /a YAMTP/0.0.03", "[{"),
    ]
}

fn sample_responses() -> Vec<String> {
    let samples = [
        "YAMTP/0.0.03 200 OK\r\nContent-Length: 4\r\n\r\n\"é\"",
        "HTTP/1.1 100 Continue\r\n\r\n",
        "HTTP/1.0 404 Not Found\n\nrest",
        "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nab\r\n1;x\r\nc\r\n0\r\nX: y\r\n\r\n",
    ];
    samples.map(String::from).into()
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 1000, ..seeded() })]

    #[test]
    fn how_requests_are_split_makes_no_difference(bytes in damaged(sample_requests()), lengths in vec(1..90_usize, 1..5)) {
        let whole = requests(&bytes, &[usize::MAX]);
        prop_assert_eq!(&requests(&bytes, &lengths), &whole);
        prop_assert_eq!(&requests(&bytes, &[1]), &whole);
    }

    #[test]
    fn how_a_response_is_split_makes_no_difference(bytes in damaged(sample_responses()), lengths in vec(1..30_usize, 1..5)) {
        let whole = response(&bytes, &[usize::MAX]);
        prop_assert_eq!(&response(&bytes, &lengths), &whole);
        prop_assert_eq!(&response(&bytes, &[1]), &whole);
    }

    #[test]
    fn a_callers_text_is_refused_or_stays_inside_its_one_request(
        form in select(&[Form::Yamtp, Form::Http][..]),
        (page, parameter, message, user) in (text(), text(), text(), text()),
    ) {
        let request = Request::new(format!("/{page}"), json!({"text": message}))
            .mime(format!("text/json;{parameter}"))
            .credentials(&user, &user);
        let request = codec::ExactRequest::from(request);
        let Ok(bytes) = codec::write_request(form, &name(FRONT), Method::Put, &request) else {
            prop_assert!(page.contains(|c: char| !c.is_ascii_graphic()) || parameter.contains(['\r', '\n', '\0']));
            return Ok(());
        };
        let events = requests(&bytes, &[usize::MAX]);
        let [Event::Request { frame: Ok(frame), .. }] = &events[..] else {
            return Err(TestCaseError::fail(format!("{events:?}")));
        };
        prop_assert_eq!(codec::read_request(frame.method, &frame.page, frame.content.clone()).1, Ok(request));
    }

    #[test]
    fn json_reads_as_it_does_for_serde_but_for_its_numbers(text in r#"(\[|\]|\{"a":|\}|,|"|\\|-|0|12|\.|e|true| ){0,9}"#) {
        match (codec::Json::parse(text.as_bytes()), text.parse::<Value>()) {
            (Ok(ours), Ok(theirs)) => prop_assert_eq!(ours.to_string().parse::<Value>().unwrap(), theirs),
            (Err(ours), Err(theirs)) => prop_assert_eq!(ours.is_eof(), theirs.is_eof()),
            (ours, theirs) => prop_assert!(ours.is_ok() && theirs.unwrap_err().to_string().contains("out of range")),
        }
    }

    #[test]
    fn no_encoded_text_makes_the_decoder_panic(enc in select(&["URL", "BASE64", "UU"][..]), message in "[ -`\n%é]{0,12}") {
        let request = with(envelope("POST", message), "headers.enc", enc);
        let status = codec::read_request(Method::Post, ECHO, request).1.err().map(|refusal| refusal.status);
        prop_assert!(matches!(status, None | Some(422)));
    }
}

#[test]
fn json_that_its_length_cuts_at_a_line_break_is_told_from_unfinished_json() {
    for (surplus, expected) in [
        ("\n  \"message\": 1}", (422, true)),
        ("\r\n}", (422, true)),
        ("\r\n\r\n", (400, false)),
        ("\r\nPOST /", (400, false)),
    ] {
        let mut decoder = RequestDecoder::new(super::FRONT.parse().unwrap(), [127, 0, 0, 1].into());
        let bytes = super::frame("POST /echo.yamtp YAMTP/0.0.03", "{") + surplus;
        let event = bytes.bytes().find_map(|byte| {
            decoder.push(&[byte]);
            decoder.next_event()
        });
        let Some(Event::Request { close, frame, .. }) = event else {
            panic!("no refusal of {surplus:?}");
        };
        assert_eq!((frame.unwrap_err().status, close), expected, "{surplus:?}");
    }
}

#[test]
fn a_mime_type_has_255_bytes() {
    let refusal = |bytes: usize| {
        let mime = format!("text/{}", "x".repeat(bytes - "text/".len()));
        let request = with(envelope("POST", "hi"), "headers.mime", mime);
        let (_, read) = codec::read_request(Method::Post, ECHO, request);
        read.err().map(|refusal| refusal.status)
    };
    assert_eq!([refusal(255), refusal(256)], [None, Some(400)]);
}
