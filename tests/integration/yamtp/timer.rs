//! The time that a request has, on a clock of our own.

use std::time::{Duration, Instant};

use amorphos_bridge::Limits;
use amorphos_yamtp::codec::{Event, RequestDecoder, RequestTimer};

use super::*;

/// The status of a request whose pieces each come after a pause, in milliseconds. 200 stands for
/// one that is read whole.
fn status<'a>(pieces: impl IntoIterator<Item = (u64, &'a str)>) -> u16 {
    let mut decoder = RequestDecoder::new(FRONT.parse().unwrap(), [127, 0, 0, 1].into());
    let mut now = Instant::now();
    let mut timer = RequestTimer::new(Limits::default().login_timeout, now);
    let event = pieces.into_iter().find_map(|(pause, piece)| {
        let deadline = timer.deadline(decoder.phase(), now);
        now += Duration::from_millis(pause);
        if deadline.is_some_and(|deadline| deadline <= now) {
            return decoder.give_up();
        }
        decoder.push(piece.as_bytes());
        decoder.next_event()
    });
    let Some(Event::Request { frame, .. }) = event else {
        panic!("the request has not ended");
    };
    frame.map_or_else(|refusal| refusal.status, |_| 200)
}

fn request() -> String {
    http(ECHO, &envelope("POST", "hi"))
}

#[test]
fn a_head_has_ten_seconds_from_its_first_byte() {
    let text = request();
    let (first, second, rest) = (&text[..1], &text[1..2], &text[2..]);
    let after = |pause| status([(60_000, first), (5000, second), (pause, rest)]);
    assert_eq!([after(4999), after(5000)], [200, 408]);
}

#[test]
fn content_may_pause_for_four_seconds() {
    let text = request();
    let (most, last) = text.split_at(text.len() - 1);
    let after = |pause| status([(0, most), (pause, last)]);
    assert_eq!([after(3999), after(4000)], [200, 422]);
}

#[test]
fn content_has_thirty_seconds_in_all() {
    let text = request();
    let (head, content) = text.split_at(text.find('{').unwrap());
    let after = |pause| {
        let trickle = (0..9).map(|at| (3000, &content[at..=at]));
        let pieces = [(0, head)].into_iter().chain(trickle);
        status(pieces.chain([(pause, &content[9..])]))
    };
    assert_eq!([after(2999), after(3000)], [200, 422]);
}

#[test]
fn the_rest_of_json_that_its_length_cuts_is_awaited_for_a_second() {
    let cut = frame("POST /echo.yamtp YAMTP/0.0.03", "{");
    let after = |pause| status([(0, cut.as_str()), (pause, "}")]);
    assert_eq!([after(999), after(1000)], [422, 400]);
}
