//! Properties of the codec.

use amorphos_bridge::Lines;
use amorphos_mira::codec::{self, Command, Reply};
use amorphos_mira::service::*;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;

use crate::support::bridge::{pieces, seeded};

/// Text that tries to end its word, its list or its line.
fn hostile() -> impl Strategy<Value = String> {
    let marks = [
        "\"",
        "“",
        "”",
        "\\",
        " ",
        "\t",
        "=",
        ",",
        ":",
        "é",
        "x",
        "\nLO\n",
        "\r",
        "@b.example",
    ];
    let part = prop_oneof![5 => select(marks.to_vec()).prop_map(String::from), 1 => ".{0,3}"];
    vec(part, 0..7).prop_map(|parts| parts.concat())
}

/// Whatever of that a payload takes.
fn text() -> impl Strategy<Value = Text> {
    hostile().prop_map(|text| text.parse().unwrap_or_else(|_| "\\\"".parse().unwrap()))
}

fn name() -> impl Strategy<Value = Name> {
    hostile().prop_map(|text| text.parse().unwrap_or_else(|_| "a: =\\".parse().unwrap()))
}

fn command() -> impl Strategy<Value = Command> {
    (name(), name(), text(), text(), 0..9_usize).prop_map(|(a, b, x, y, kind)| {
        let password = || x.as_str().parse().unwrap();
        match kind {
            0 => Command::NewUser(Register::new(a, y.clone(), password(), y)),
            1 => Command::LogIn(Login::new(a, password())),
            2 => Command::Message(Post::new(a, x)),
            3 => Command::PrivateMessage(Tell::new(a, x)),
            4 => Command::Utility(UtilityMessage::new(a, b, vec![x, y])),
            5 => Command::NewGroup(Create::new(a)),
            6 => Command::Ping(x),
            7 => Command::ListMembers(a),
            _ => {
                let mut filter = UserFilter::default();
                filter.first_name = x.as_str().replace(',', "").parse().ok();
                (filter.username, filter.group) = (Some(a), Some(b));
                Command::QueryUsers(Vec::new(), filter)
            }
        }
    })
}

fn reply() -> impl Strategy<Value = Reply> {
    (name(), name(), text(), any::<i64>(), 0..8_usize).prop_map(|(a, b, x, n, kind)| match kind {
        0 => Reply::Event(Event::Message(Message::new(a, b, x, n))),
        1 => Reply::Event(Event::Parted(Movement::new(a, b))),
        2 => Reply::Event(Event::Notice(x)),
        3 => Reply::Group(Group::new(a.clone(), vec![b, a])),
        4 => Reply::MemberList(a.clone(), vec![Member::new(a, true), Member::new(b, false)]),
        5 => Reply::GroupList(vec![Listed::new(n, a), Listed::new(1, b)]),
        6 => Reply::Description(a, x),
        _ => {
            let mut user = User::new(a, vec![b]);
            user.first_name = Some(x).filter(|text| !text.as_str().is_empty());
            Reply::User(user)
        }
    })
}

fn traffic() -> impl Strategy<Value = Vec<u8>> {
    let part = prop_oneof![
        3 => command().prop_map(|command| command.to_line().into_bytes()),
        2 => reply().prop_map(|reply| reply.to_line().into_bytes()),
        1 => hostile().prop_map(String::into_bytes),
        1 => vec(any::<u8>(), 0..6),
    ];
    vec(part, 0..10).prop_map(|parts| parts.concat())
}

/// What each line means to a server and to a client.
fn decode(
    mut lines: Lines,
    bytes: &[u8],
    lengths: &[usize],
) -> Vec<impl PartialEq + std::fmt::Debug + use<>> {
    let mut meanings = Vec::new();
    for piece in pieces(bytes, lengths) {
        lines.push(piece);
        while let Some(line) = lines.next_line() {
            meanings.push(line.map(|line| (Command::parse(&line), Reply::parse(&line))));
        }
    }
    meanings
}

/// The one line that `written` is.
fn only_line(written: &str) -> String {
    let mut lines = codec::lines();
    lines.push(written.as_bytes());
    let line = lines.next_line().unwrap().unwrap();
    assert!(lines.is_empty() && !line.contains('\r'), "{written:?}");
    line
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 1000, ..seeded() })]

    #[test]
    fn how_bytes_are_split_makes_no_difference(bytes in traffic(), lengths in vec(1..20_usize, 1..5), most in 20..90_usize) {
        let whole = decode(Lines::new(most), &bytes, &[usize::MAX]);
        prop_assert_eq!(&decode(Lines::new(most), &bytes, &lengths), &whole);
        prop_assert_eq!(&decode(Lines::new(most), &bytes, &[1]), &whole);
    }

    #[test]
    fn a_command_is_one_line_that_reads_back_the_same(command in command()) {
        prop_assert_eq!(Command::parse(&only_line(&command.to_line())), Ok(command));
    }

    #[test]
    fn a_reply_is_one_line_that_reads_back_the_same(reply in reply()) {
        prop_assert_eq!(Reply::parse(&only_line(&reply.to_numbered_line(7))), Ok(Some(reply.clone())));
        prop_assert_eq!(Reply::parse(&only_line(&reply.to_line())), Ok(Some(reply)));
    }

    #[test]
    fn an_error_is_three_words_whatever_it_quotes(command in hostile(), reason in hostile()) {
        let line = only_line(&Reply::Error(command, reason).to_line());
        prop_assert_eq!(codec::split(&line).unwrap().len(), 3);
    }

    #[test]
    fn a_message_that_is_cut_short_is_refused(text in text(), cut in any::<prop::sample::Index>()) {
        let line = only_line(&Command::Message(Post::new("g".parse().unwrap(), text)).to_line());
        let quoted: Vec<char> = line["M g ".len()..].chars().collect();
        let start = String::from_iter(&quoted[..=cut.index(quoted.len() - 1)]);
        let parsed = Command::parse(&format!("M g {start}"));
        prop_assert!(parsed.is_err());
    }
}
