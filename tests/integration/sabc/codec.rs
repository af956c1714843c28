//! The codec alone, on a clock of our own.

use std::time::{Duration, Instant};

use amorphos_sabc::codec::{
    Command, Decoder, Delimiter, Fault, Frame, HEAD_BYTES, ID_BYTES, Limits, SILENCE,
};

pub(super) type Read = Vec<Result<Frame, Fault>>;

/// Writes the delimiter as `|`.
fn wire(text: &str) -> Vec<u8> {
    text.replace('|', "\n¶").into_bytes()
}

pub(super) fn drain(decoder: &mut Decoder, now: Instant) -> Read {
    std::iter::from_fn(|| decoder.next(now)).collect()
}

pub(super) fn limit(message_bytes: usize) -> Limits {
    let mut limits = Limits::default();
    limits.message_bytes = message_bytes;
    limits
}

struct Stream(Decoder, Instant);

impl Stream {
    fn new(limits: Limits) -> Self {
        Self(Decoder::new(None, limits), Instant::now())
    }

    fn feed(&mut self, text: &str) -> Read {
        self.0.feed(&wire(text));
        drain(&mut self.0, self.1)
    }

    fn wait(&mut self, time: Duration) -> Read {
        self.1 += time;
        self.0.feed_silence(self.1);
        drain(&mut self.0, self.1)
    }
}

fn read(text: &str) -> Read {
    Stream::new(Limits::default()).feed(text)
}

/// Each body, or each fault's code and message.
fn gist(read: Read) -> Vec<String> {
    let gist = |item: Result<Frame, Fault>| match item {
        Ok(frame) if frame.truncated => format!("{} (cut)", frame.body),
        Ok(frame) => frame.body,
        Err(fault) => format!("{} {}", fault.code, fault.msg_id.unwrap_or("-".into())),
    };
    read.into_iter().map(gist).collect()
}

fn part(id: impl std::fmt::Display, body: &str) -> String {
    format!("MESSAGE|session-id::s\nmsg-id::{id}\nmsg-more::yes|{body}")
}

fn last(id: impl std::fmt::Display, body: &str) -> String {
    format!("MESSAGE|session-id::s\nmsg-id::{id}|{body}|\0")
}

#[test]
fn the_limit_counts_every_byte_of_every_frame() {
    let text = part(1, "abc") + &last(1, "defg");
    let size = wire(&text).len();
    let under = |limit_bytes| gist(Stream::new(limit(limit_bytes)).feed(&text));
    assert_eq!(under(size), ["abcdefg"]);
    assert_eq!(under(size - 1), ["abcdefg (cut)"]);
    assert_eq!(under(size - 4), ["abcdefg (cut)"]);
    assert_eq!(under(size - 5), ["abcdef (cut)"]);
    assert_eq!(under(size - 9), ["abc (cut)"]);
    assert_eq!(under(1), [" (cut)"]);
}

#[test]
fn a_cut_falls_between_characters() {
    let text = last(1, "a日本");
    let head = wire(&text).len() - "a日本".len() - 4;
    for (room, kept) in [(1, "a"), (2, "a"), (3, "a"), (4, "a日"), (6, "a日")] {
        let read = Stream::new(limit(head + room)).feed(&text);
        assert_eq!(gist(read), [format!("{kept} (cut)")]);
    }
}

#[test]
fn the_limit_ends_a_message_at_once_and_its_tail_is_discarded() {
    let mut stream = Stream::new(limit(wire(&part(1, "ab")).len()));
    assert_eq!(gist(stream.feed(&part(1, "abc"))), ["ab (cut)"]);
    let rest = part(1, "d") + &last(2, "other") + &last(1, "e") + &last(1, "anew");
    assert_eq!(gist(stream.feed(&rest)), ["other", "anew"]);
}

#[test]
fn a_character_may_span_frames_but_a_body_must_be_utf8() {
    let mut decoder = Decoder::new(None, Limits::default());
    let (first, end) = (
        wire(&part(1, "")),
        wire("MESSAGE|session-id::s\nmsg-id::1|"),
    );
    for tail in [&b"\xA9"[..], b"x"] {
        decoder.feed(&[&first, &b"\xC3"[..], &end, tail, &wire("|\0")].concat());
    }
    assert_eq!(gist(drain(&mut decoder, Instant::now())), ["é", "400 1"]);
}

#[test]
fn a_message_and_a_response_with_one_id_are_kept_apart() {
    let response = |text: String| text.replace("msg-id", "ref-msg-id");
    let text = part(1, "a") + &response(part(1, "x")) + &last(1, "b") + &response(last(1, "y"));
    assert_eq!(gist(read(&text)), ["ab", "xy"]);
}

#[test]
fn command_words_in_text_are_text() {
    let text = "MESSAGE|session-id::s\nmsg-id::1\nkind::ERROR|a MESSAGE\nCONNECT|\0";
    let frame = read(text).remove(0).unwrap();
    assert_eq!(frame.header("kind"), Some("ERROR"));
    assert_eq!(frame.body, "a MESSAGE\nCONNECT");
}

#[test]
fn msg_more_means_nothing_on_a_terminated_frame() {
    assert_eq!(gist(read(&(part(1, "a") + "|\0"))), ["a"]);
}

#[test]
fn a_frame_with_no_terminator_and_no_more_is_discarded_alone() {
    let bad = "MESSAGE|session-id::s\nmsg-id::1\nmsg-more::no|lost";
    assert_eq!(
        gist(read(&(bad.to_owned() + &last(1, "b")))),
        ["400 1", "b"]
    );
    let text = part(1, "a") + bad + &last(1, "b");
    assert_eq!(gist(read(&text)), ["400 1", "ab"]);
}

#[test]
fn a_bad_frame_never_leaves_a_message_with_a_hole() {
    let bad = "MESSAGE|session-id::s\nmsg-id::1\nmsg-more::yes\nx::a::b|b";
    let text = part(1, "a") + bad + &last(1, "c") + &last(2, "next");
    assert_eq!(gist(read(&text)), ["400 1", "next"]);
}

#[test]
fn headers_over_the_limit_discard_their_whole_message_wherever_its_id_is() {
    let (ids, pad) = ("msg-id::1\nmsg-more::yes", "y".repeat(2 * HEAD_BYTES));
    for (head, refusal) in [
        (format!("session-id::s\n{ids}\nx::{pad}"), "413 1"),
        (format!("session-id::s\nx::{pad}\n{ids}"), "413 -"),
    ] {
        for first in [part(1, "a"), part(3, "a")] {
            let frames = [
                first,
                part(2, "other "),
                format!("MESSAGE|{head}|b\nmsg-id::2\n"),
                last(1, "c"),
                last(2, "message"),
                last(1, "anew"),
            ];
            let expected = [refusal, "other message", "anew"];
            assert_eq!(gist(read(&frames.concat())), expected);

            let (mut trickled, mut framed) = (Vec::new(), Vec::new());
            let [mut tcp, mut websocket] = [(); 2].map(|()| Stream::new(Limits::default()));
            for frame in frames.map(|frame| wire(&frame)) {
                for piece in frame.chunks(7) {
                    tcp.0.feed(piece);
                    trickled.extend(drain(&mut tcp.0, tcp.1));
                }
                websocket.0.feed_frame(&frame);
                framed.extend(drain(&mut websocket.0, websocket.1));
            }
            assert_eq!([gist(trickled), gist(framed)], [expected; 2]);
        }
    }
}

#[test]
fn a_last_frame_with_headers_over_the_limit_ends_its_message() {
    let pad = "y".repeat(HEAD_BYTES);
    let bad = format!("MESSAGE|session-id::s\nmsg-id::1\nx::{pad}|b|\0");
    let text = part(1, "a") + &bad + &last(1, "anew");
    assert_eq!(gist(read(&text)), ["413 1", "anew"]);
}

#[test]
fn headers_that_come_too_late_discard_their_whole_message() {
    let mut stream = Stream::new(Limits::default());
    stream.feed("MESSAGE|session-id::s\nmsg-id::1\nmsg-m");
    assert_eq!(gist(stream.wait(Duration::from_secs(30))), ["408 1"]);
    let rest = format!("ore::yes|a{}{}", last(1, "tail"), last(1, "anew"));
    assert_eq!(gist(stream.feed(&rest)), ["anew"]);
}

#[test]
fn three_commands_end_at_the_next_frame_the_end_of_the_stream_or_silence() {
    for command in [
        Command::Connected,
        Command::Disconnect,
        Command::Disconnecting,
    ] {
        let expected = || Ok(Frame::new(command).with("session-id", "s"));
        for ending in ["", "\n", "\r\n", "|"] {
            let text = format!("{}|session-id::s{ending}", command.word());
            let followed = read(&format!("{text}DISCONNECT|session-id::s|\0"));
            assert_eq!((followed.len(), &followed[0]), (2, &expected()));
            assert_eq!(followed[1].as_ref().unwrap().command, Command::Disconnect);

            let mut stream = Stream::new(Limits::default());
            assert_eq!(stream.feed(&text), []);
            stream.0.feed_end();
            assert_eq!(drain(&mut stream.0, stream.1), [expected()]);

            let mut stream = Stream::new(Limits::default());
            stream.feed(&text);
            assert_eq!(
                stream.0.deadline(),
                Some(stream.1 + Duration::from_millis(200))
            );
            assert_eq!(stream.wait(SILENCE - Duration::from_millis(1)), []);
            assert_eq!(stream.wait(Duration::from_millis(1)), [expected()]);
            assert_eq!(gist(stream.feed(&format!("|\0{}", last(1, "a")))), ["a"]);
        }
    }
}

#[test]
fn sixteen_messages_may_be_half_sent() {
    let mut stream = Stream::new(Limits::default());
    let begun: String = (1..=16).map(|id| part(id, "a")).collect();
    assert_eq!(stream.feed(&(begun + &part(16, "b"))), []);
    let text = part(17, "a") + &last(18, "whole") + &last(17, "tail") + &last(16, "c");
    assert_eq!(gist(stream.feed(&text)), ["429 17", "whole", "abc"]);
    assert_eq!(gist(stream.feed(&(part(19, "a") + &last(19, "b")))), ["ab"]);
}

#[test]
fn the_tails_of_256_refused_messages_are_remembered() {
    for (refused, tail) in [(256, &[][..]), (257, &["tail"])] {
        let mut limits = Limits::default();
        limits.half_sent = 0;
        let mut stream = Stream::new(limits);
        let text: String = (0..refused).map(|id| part(id, "a")).collect();
        assert_eq!(stream.feed(&text).len(), refused);
        assert_eq!(gist(stream.feed(&last(0, "tail"))), tail);
    }
}

#[test]
fn a_message_may_be_half_sent_for_thirty_seconds() {
    let mut stream = Stream::new(Limits::default());
    stream.feed(&(part(1, "a") + &part(2, "a") + &part(3, "a")));
    assert_eq!(stream.wait(Duration::from_millis(29_999)), []);
    assert_eq!(gist(stream.feed(&(last(1, "b") + &part(3, "b")))), ["ab"]);
    assert_eq!(
        gist(stream.wait(Duration::from_millis(1))),
        ["408 2", "408 3"]
    );
    let text = last(2, "tail") + &last(3, "tail") + &last(4, "next");
    assert_eq!(gist(stream.feed(&text)), ["next"]);

    stream.feed("MESSAGE|session-id::s\nmsg");
    assert_eq!(gist(stream.wait(Duration::from_secs(30))), ["408 -"]);
    assert_eq!(stream.0.deadline(), None);
    assert_eq!(
        gist(stream.feed(&format!("-id::5|x|\0{}", last(6, "next")))),
        ["next"]
    );
}

#[test]
fn the_end_of_the_stream_refuses_what_is_half_sent() {
    let mut stream = Stream::new(Limits::default());
    stream.feed(&part(1, "a"));
    stream.0.feed_end();
    assert_eq!(gist(drain(&mut stream.0, stream.1)), ["400 1"]);
}

#[test]
fn headers_and_ids_are_bounded() {
    let head = "session-id::s\nmsg-id::1\nx::";
    let padded = |size: usize| {
        let pad = "y".repeat(size - head.len());
        gist(read(&format!("MESSAGE|{head}{pad}|a|\0{}", last(2, "b"))))
    };
    assert_eq!(padded(HEAD_BYTES), ["a", "b"]);
    assert_eq!(padded(HEAD_BYTES + 1), ["413 1", "b"]);
    assert_eq!(gist(read(&last("i".repeat(ID_BYTES), "a"))), ["a"]);
    assert_eq!(gist(read(&last("i".repeat(ID_BYTES + 1), "a"))), ["400 -"]);
}

#[test]
fn connect_chooses_the_delimiter() {
    let mut decoder = Decoder::new(None, Limits::default());
    decoder.feed(b"CONNECT\r\n\xB6client-id::ada\r\n\xB6\0");
    decoder.feed(&wire(&last(1, "a")));
    let read = drain(&mut decoder, Instant::now());
    assert_eq!(
        read[0],
        Ok(Frame::new(Command::Connect).with("client-id", "ada"))
    );
    assert_eq!(gist(read), ["", "400 -"]);
    assert_eq!(decoder.delimiter(), &Delimiter::latin1());
}

#[test]
fn a_delimiter_that_would_be_ambiguous_is_refused() {
    for text in [
        "",
        "\n",
        "\r\n",
        "::",
        "-",
        "a\0",
        "MESSAGE!",
        "msg-id",
        &"#".repeat(17),
    ] {
        assert!(Delimiter::new(text).is_err(), "{text:?}");
    }
    for text in ["|", "\n\n", "\r\n\r\n", "--END--", "§", &"#".repeat(16)] {
        assert!(Delimiter::new(text).is_ok(), "{text:?}");
    }
}
