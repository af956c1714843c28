//! Seeded property tests of the parsers.

use amorphos::wire::{Packet, PacketLimits};
use amorphos::{Address, HostInfo, HostName, Payload, Request, Sender};
use amorphos_core::Received;
use amorphos_ws::frame::Frame;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use serde_json::{Value, json};

use crate::support::federation::name;

fn any_json() -> impl Strategy<Value = Value> {
    let leaf = prop_oneof![
        Just(Value::Null),
        any::<i64>().prop_map(Value::from),
        any::<String>().prop_map(Value::from),
        "[\\[\\]{}\"\\\\,\n]{0,6}".prop_map(Value::from)
    ];
    leaf.prop_recursive(5, 24, 3, |inner| {
        prop_oneof![
            prop::collection::vec(inner.clone(), 0..3).prop_map(Value::from),
            prop::collection::btree_map("[a-z\"]{0,3}|id|host|sender|payload", inner, 0..3)
                .prop_map(|map| json!(map)),
        ]
    })
}

fn depth(value: &Value) -> usize {
    match value {
        Value::Array(items) => 1 + items.iter().map(depth).max().unwrap_or(0),
        Value::Object(fields) => 1 + fields.values().map(depth).max().unwrap_or(0),
        _ => 0,
    }
}

proptest! {
    #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn a_canonical_name_is_its_own_canonical_form(text in "[a-cA-C0-2xXnü。ß._:\\[\\]-]{1,12}") {
        if let Ok(host) = text.parse::<HostName>() {
            prop_assert_eq!(host.as_str().parse(), Ok(host.clone()));
            prop_assert!(host.as_str().bytes().all(|byte| byte.is_ascii_graphic() && !byte.is_ascii_uppercase()));
        }
    }

    #[test]
    fn any_text_in_a_request_stays_text_whatever_its_neighbour(texts in ["(?s).{0,20}", "[\"\\\\\n},:]{0,9}"], body in any_json(), neighbour in any_json()) {
        let (a, b) = (name("a.example"), name("b.example"));
        let [one, two] = &texts;
        let payload = Payload::new(&json!({"body": body})).unwrap();
        let request = Request::new(Sender::new(a.clone(), one, two), two, Address::new(b.clone(), two, one, two), payload);
        let packet = Packet::from_messages([neighbour.to_string().as_str(), &request.to_json()]);
        let read = Packet::read(packet.as_str(), &a, &b, &PacketLimits::default()).unwrap();
        prop_assert_eq!(&read[1..], [Received::Request(request)]);
    }

    #[test]
    fn a_packet_in_our_own_layout_reads_as_any_other_however_it_is_damaged(at in any::<prop::sample::Index>(), cut in 0..3usize, put in "[\"\\\\{}\\[\\],: \né]{0,2}") {
        let (a, b) = (name("a.example"), name("b.example"));
        let request = Request::new(Sender::new(a.clone(), "p", "s"), "1", Address::new(b.clone(), "p", "s", "a"), Payload::default());
        let answer = Request::new(Sender::new(b.clone(), "p", "s"), "2", Address::new(a.clone(), "p", "s", "a"), Payload::default()).answer("3", &Payload::default());
        let mut text = Packet::from_messages([request.to_json().as_str(), &answer]).into_string();
        let at = at.index(text.len() - cut);
        text.replace_range(at..at + cut, &put);
        // White space in front rules out the short cut.
        let read = |text: &str| Packet::read(text, &a, &b, &PacketLimits::default()).ok();
        prop_assert_eq!(read(&text), read(&format!(" {text}")));
    }

    #[test]
    fn the_depth_limit_agrees_with_a_parsed_value(body in any_json(), limit in 1..6usize) {
        let (value, mut limits) = (json!({"body": body}), PacketLimits::default());
        limits.payload_depth = limit;
        prop_assert_eq!(limits.check_payload(&Payload::new(&value).unwrap()).is_ok(), depth(&value) <= limit);
    }

    #[test]
    fn host_information_survives_any_entry_and_being_written_again(entry in any_json(), parameter in any_json()) {
        let good = json!({"name": "x", "version": "1.0.0", "parameters": {"p": parameter}});
        let json = json!({"amorphos-version": "0.1.0", "connection-protocols": [entry, good], "service-protocols": [entry]});
        let info = HostInfo::parse(json.to_string().as_bytes()).unwrap();
        prop_assert_eq!(info.connections().last().unwrap().parameter("p"), Some(&parameter));
        prop_assert_eq!(HostInfo::parse(&serde_json::to_vec(&info).unwrap()), Ok(info));
    }

    #[test]
    fn a_frame_reads_as_json_reads_it(refs in any::<[Option<String>; 2]>(), words in any::<[String; 2]>(), payload in any_json()) {
        let array = json!([refs[0], refs[1], words[0], words[1], payload]);
        for text in [array.to_string(), format!(" {array:#} ")] {
            let frame = Frame::decode(&text).unwrap();
            prop_assert_eq!(&serde_json::from_str::<Value>(&frame.encode()).unwrap(), &array);
        }
    }

    #[test]
    fn only_an_array_of_the_right_shape_is_a_frame(items in prop::collection::vec(any_json(), 0..7)) {
        let is_ref = |item: &Value| item.is_null() || item.is_string();
        let shaped = items.len() == 5 && items[..2].iter().all(is_ref) && items[2..4].iter().all(Value::is_string);
        let text = json!(items).to_string();
        let read = Frame::decode(&text).is_ok_and(|frame| serde_json::from_str::<Value>(frame.payload).is_ok());
        prop_assert_eq!(read, shaped);
    }
}
