use amorphos_bridge::Lines;
use amorphos_exon::codec::{self, Command, Input};
use amorphos_exon::service::Login;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;

use crate::support::bridge::{pieces, seeded};

fn decode(mut lines: Lines, bytes: &[u8], lengths: &[usize]) -> Vec<Input> {
    let mut inputs = Vec::new();
    for piece in pieces(bytes, lengths) {
        lines.push(piece);
        inputs.extend(std::iter::from_fn(|| lines.next_line()).map(codec::read_input));
    }
    inputs
}

/// Text that tries to end its value or its line.
fn text() -> impl Strategy<Value = String> {
    let marks = select(
        &[
            "\"",
            "::",
            "\"::",
            "=\"",
            "=",
            "name",
            "comments=\"",
            "\\",
            " ",
            "é",
            "\ndel 1\n",
            "\r",
        ][..],
    );
    vec(
        prop_oneof![4 => marks.prop_map(String::from), 1 => ".{0,4}"],
        0..5,
    )
    .prop_map(|parts| parts.concat())
}

fn command() -> impl Strategy<Value = Command> {
    prop_oneof![
        (text(), text()).prop_map(|(name, comments)| Command::Add { name, comments }),
        (any::<u64>(), text()).prop_map(|(id, comments)| Command::Comment { id, comments }),
        (text(), text()).prop_map(|(name, password)| Command::Auth(Login::new(name, password))),
        any::<u64>().prop_map(Command::Id),
        any::<u64>().prop_map(Command::Del),
    ]
}

fn traffic() -> impl Strategy<Value = Vec<u8>> {
    let line = command().prop_map(|command| {
        codec::write_command(&command)
            .unwrap_or("\r\n".into())
            .into_bytes()
    });
    vec(
        prop_oneof![3 => line, 1 => text().prop_map(Vec::from), 1 => vec(any::<u8>(), 0..9)],
        0..12,
    )
    .prop_map(|parts| parts.concat())
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 2000, ..seeded() })]

    #[test]
    fn how_bytes_are_split_makes_no_difference(bytes in traffic(), lengths in vec(1..20_usize, 1..5), most in 20..60_usize) {
        let whole = decode(Lines::new(most), &bytes, &[usize::MAX]);
        prop_assert_eq!(&decode(Lines::new(most), &bytes, &lengths), &whole);
        prop_assert_eq!(&decode(Lines::new(most), &bytes, &[1]), &whole);
    }

    #[test]
    fn a_callers_text_is_refused_or_stays_inside_its_one_command(command in command()) {
        match codec::write_command(&command) {
            Ok(line) => {
                prop_assert_eq!(line.find(['\r', '\n']), Some(line.len() - 1));
                prop_assert_eq!(decode(codec::lines(), line.as_bytes(), &[usize::MAX]), [Input::Command(command)]);
            }
            Err(failure) => prop_assert_eq!(failure.code(), "invalid-payload"),
        }
    }
}
