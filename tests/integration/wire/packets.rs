use amorphos::wire::{DropReason, Packet, PacketLimits};
use amorphos::{Address, Failure, Payload, Request, Sender};
use amorphos_core::{PacketError, Received};
use serde_json::{Value, json};

use crate::support::federation::name;

fn request() -> Value {
    json!({
        "sender": {"host": "host1.example.com", "protocol": "example", "service": "form"},
        "id": "0123456789", "host": "host2.example.com", "protocol": "example", "service": "repository",
        "action": "post example", "payload": {"text": "example text"},
    })
}

fn with(changes: Value) -> Value {
    let mut message = request();
    for (key, value) in changes.as_object().unwrap() {
        message[key] = value.clone();
    }
    message
        .as_object_mut()
        .unwrap()
        .retain(|_, value| !value.is_null());
    message
}

fn read_text(packet: &str) -> Result<Vec<Received>, PacketError> {
    Packet::read(
        packet,
        &name("host1.example.com"),
        &name("host2.example.com"),
        &PacketLimits::default(),
    )
}

fn read(message: Value) -> Received {
    read_text(&json!({"messages": [message]}).to_string())
        .unwrap()
        .remove(0)
}

fn refusal(message: Value) -> Option<Failure> {
    match read(message) {
        Received::Refused(_, failure) => Some(failure),
        Received::Request(_) => None,
        other => panic!("{other:?}"),
    }
}

#[test]
fn a_request_is_written_as_it_was_read_and_its_answer_repeats_the_action() {
    let Received::Request(read) = read(request()) else {
        panic!()
    };
    assert_eq!(
        serde_json::from_str::<Value>(&read.to_json()).unwrap(),
        request()
    );
    let answer = read.answer("abcdefghij", &r#"{"status":"ok"}"#.parse().unwrap());
    let expected = json!({
        "sender": {"host": "host2.example.com", "protocol": "example", "service": "repository"},
        "id": "abcdefghij", "reply-to": "0123456789", "host": "host1.example.com", "protocol": "example",
        "service": "form", "action": "post example", "payload": {"status": "ok"},
    });
    assert_eq!(serde_json::from_str::<Value>(&answer).unwrap(), expected);
}

#[test]
fn an_answer_may_lack_its_action_and_spell_reply_to_either_way() {
    for changes in [
        json!({"reply-to": "7"}),
        json!({"reply-to": "7", "action": null}),
        json!({"reply_to": "7"}),
        json!({"reply_to": "7", "reply-to": "7"}),
    ] {
        let Received::Answer(answer) = read(with(changes)) else {
            panic!()
        };
        assert_eq!(
            (answer.reply_to(), answer.payload().as_str()),
            ("7", r#"{"text":"example text"}"#)
        );
    }
}

#[test]
fn bad_messages_are_judged_one_by_one() {
    let forged = with(
        json!({"sender": {"host": "host3.example.com", "protocol": "example", "service": "form"}}),
    );
    let respelt = with(json!({"host": "HOST2.example.com.:443", "extra": 1}));
    let messages = [
        json!(7),
        forged,
        with(json!({"host": "host3.example.com"})),
        with(json!({"id": 5})),
        with(json!({"sender": null})),
        respelt,
    ];
    let lone_surrogate = request().to_string().replace("0123456789", r"\ud800");
    let packet = json!({"note": 1, "messages": messages})
        .to_string()
        .replace("[7,", &format!("[7,{lone_surrogate},"));
    let read = read_text(&packet).unwrap();
    use DropReason::*;
    assert_eq!(
        read[..6],
        [
            Malformed,
            Malformed,
            ForgedSender,
            WrongHost,
            Malformed,
            Malformed
        ]
        .map(Received::Dropped)
    );
    assert!(matches!(read[6..], [Received::Request(_)]));
}

#[test]
fn a_payload_that_is_no_object_is_refused_and_a_bad_answer_becomes_a_failure() {
    for payload in [json!([]), json!("text"), json!(1), json!(true), json!(null)] {
        assert_eq!(
            refusal(with(json!({"payload": payload}))).unwrap().code(),
            "invalid-payload"
        );
        let Received::Answer(answer) = read(with(json!({"payload": payload, "reply-to": "7"})))
        else {
            panic!()
        };
        assert_eq!(
            answer.payload().failure().unwrap().code(),
            "invalid-payload"
        );
    }
}

#[test]
fn each_limit_of_a_message_holds_just_under_and_just_over() {
    let nested = |depth: usize| {
        (1..depth).fold(
            json!({"brackets": "[[{{\\\"[["}),
            |inner, _| json!({"a": inner}),
        )
    };
    let check = |limit: &str, at: usize, changes: &dyn Fn(usize) -> Value| {
        assert_eq!(refusal(with(changes(at))), None, "{limit}");
        let failure = refusal(with(changes(at + 1))).unwrap();
        assert!(
            failure.code() == "too-large" && failure.reason().contains(&format!("{limit} of {at}")),
            "{failure}"
        );
    };
    check(
        "payload-bytes",
        512 << 10,
        &|size| json!({"payload": {"t": "x".repeat(size - 8)}}),
    );
    check(
        "payload-depth",
        64,
        &|depth| json!({"payload": nested(depth)}),
    );
    check("id-bytes", 256, &|size| json!({"id": "x".repeat(size)}));
    for field in ["protocol", "service", "action"] {
        check("name-bytes", 128, &|size| json!({field: "x".repeat(size)}));
    }
}

#[test]
fn each_limit_of_a_packet_holds_just_under_and_just_over() {
    let of = |count: usize| json!({"messages": vec![request(); count]}).to_string();
    assert_eq!(read_text(&of(1024)).unwrap().len(), 1024);
    assert_eq!(
        read_text(&of(1025)),
        Err(PacketError::TooManyMessages(1024))
    );
    let padded = |size: usize| of(1) + &" ".repeat(size - of(1).len());
    assert_eq!(read_text(&padded(1 << 20)).unwrap().len(), 1);
    assert_eq!(
        read_text(&padded((1 << 20) + 1)),
        Err(PacketError::TooManyBytes(1 << 20))
    );
}

#[test]
fn very_deep_nesting_costs_only_its_own_message() {
    let deep = format!(r#"{{"a":{}{}}}"#, "[".repeat(200_000), "]".repeat(200_000));
    let packet = json!({"messages": [with(json!({"payload": "DEEP"})), with(json!({"extra": "DEEP"})), request()]});
    let read = read_text(&packet.to_string().replace("\"DEEP\"", &deep)).unwrap();
    assert!(matches!(
        read[..],
        [
            Received::Refused(..),
            Received::Request(_),
            Received::Request(_)
        ]
    ));
}

#[test]
fn what_is_not_a_packet_is_refused_whole() {
    for text in [
        "",
        "[]",
        "[[]]",
        "{}",
        r#"{"messages": {}}"#,
        r#"{"messages": null}"#,
        r#"{"messages": [}"#,
        r#"{"messages": []} x"#,
        r#"{"messages": [], "messages": []}"#,
    ] {
        assert!(
            matches!(read_text(text), Err(PacketError::Malformed(_))),
            "{text}"
        );
    }
    assert_eq!(read_text(r#" {"messages": []} "#), Ok(Vec::new()));
}

#[test]
fn only_an_error_code_makes_a_failure() {
    let failure = |json: &str| json.parse::<Payload>().unwrap().failure();
    assert_eq!(
        failure(r#"{"status": "error", "message": "Item not found."}"#),
        None
    );
    assert_eq!(
        failure(r#"{"text": "error-code", "inner": {"error-code": "x"}, "error-code": null}"#),
        None
    );
    assert_eq!(
        failure(r#"{"error\u002dcode": "gone"}"#),
        Some(Failure::new("gone", ""))
    );
    for odd in [
        r#""error-reason": "cut \ud83d""#,
        r#""\ud83d": 1e999"#,
        r#""error-code": null"#,
        r#""error-reason": 1, "error-reason": 2"#,
    ] {
        let found = failure(&format!(r#"{{"error-code": "unavailable", {odd}}}"#));
        assert_eq!(found.unwrap().code(), "unavailable", "{odd}");
    }
    let overloaded = Failure::overloaded("two\nlines");
    assert_eq!(
        overloaded.to_payload().as_str(),
        r#"{"status":"error","error-code":"overloaded","error-reason":"two\nlines"}"#
    );
    assert_eq!(overloaded.to_string(), r"overloaded: two\nlines");
    let codes = [
        "overloaded",
        "unavailable",
        "internal",
        "forbidden",
        "too-large",
        "unknown-action",
        "gone",
    ];
    assert_eq!(
        codes.map(|code| Failure::new(code, "").is_retryable()),
        [true, true, true, false, false, false, false]
    );
}

#[test]
fn any_character_at_any_place_in_an_id_is_written_and_read_as_itself() {
    let (from, to) = (name("host1.example.com"), name("host2.example.com"));
    for character in ('\0'..='\u{ff}').chain(['\u{2028}', '😀']) {
        for place in 0..20 {
            let mut id = "x".repeat(19);
            id.insert(place, character);
            let sender = Sender::new(from.clone(), "p", "s");
            let address = Address::new(to.clone(), "p", "s", "a");
            let request = Request::new(sender, &id, address, Payload::default());
            let json = request.to_json();
            assert_eq!(serde_json::from_str::<Value>(&json).unwrap()["id"], id);
            let packet = Packet::from_messages([json.as_str()]);
            assert_eq!(
                read_text(packet.as_str()),
                Ok(vec![Received::Request(request)])
            );
        }
    }
}
