//! What people type, and what their terminals add.

use super::chat::Chat;
use super::{A, B, hosts, settings};
use crate::support::bridge::{PREFIXES, Rig, Setup, any_text, in_every_setup, samples};

in_every_setup!(quotes_inside_other_quotes_are_text);

async fn quotes_inside_other_quotes_are_text(setup: Setup) {
    let rig = Rig::start(setup, settings()).await;
    let mut ada = Chat::new_user(&rig, A, "ada").await;
    ada.say("NG g").await;
    for (typed, shown) in [
        (r#""she said “no” twice""#, r#""she said \“no\” twice""#),
        (r#""“no”""#, r#""\“no\”""#),
        (r#""a 5” disk""#, r#""a 5\” disk""#),
        (r#""sie sagte „nein“ dazu""#, r#""sie sagte „nein\“ dazu""#),
        (r#"“she said "no" twice”"#, r#""she said \"no\" twice""#),
        ("“she said “no” twice”", r#""she said \“no\” twice""#),
        (r#""mixed” "surplus""#, r#""mixed""#),
    ] {
        ada.check(&format!("M g {typed}"), &[&format!("M ada g {shown} T")])
            .await;
    }
}

#[tokio::test]
async fn what_terminals_and_editors_put_before_a_line_is_skipped() {
    let rig = Rig::start(Setup::Engine, settings()).await;
    for prefix in PREFIXES {
        let mut client = Chat::at(&rig, A).await;
        client.0.trickle([prefix, b"PI 1\r\n"].concat()).await;
        client.hears(&["PO 1"]).await;
    }
}

/// `text` in straight quotes, with a backslash before each of `escaped`, as the manual says.
fn quoted(text: &str, escaped: &[char]) -> String {
    let mut written = String::new();
    for (at, c) in text.char_indices() {
        let next = text[at..].trim_start_matches('\\').chars().next();
        if escaped.contains(&c) || (c == '\\' && next.is_none_or(|next| "\"“”".contains(next)))
        {
            written.push('\\');
        }
        written.push(c);
    }
    format!("\"{written}\"")
}

#[tokio::test]
async fn any_text_reaches_other_clients_unchanged_on_one_host_and_across_two() {
    let rig = hosts(Setup::Engine, &[A, B], settings()).await;
    let mut ada = Chat::new_user(&rig, A, "ada").await;
    let mut al = Chat::new_user(&rig, A, "al").await;
    let mut bob = Chat::new_user(&rig, B, "bob").await;
    bob.say("NG g").await;
    ada.join("g@b.example").await;
    bob.hears(&["NM ada@a.example g"]).await;
    for text in samples(any_text(), 60) {
        let (typed, shown) = (quoted(&text, &['"']), quoted(&text, &['"', '“', '”']));
        ada.0
            .send(&format!("PM al {typed}\nM g@b.example {typed}"))
            .await;
        let sent = |line: Option<String>| line.unwrap().rsplit_once(' ').unwrap().0.to_owned();
        assert_eq!(sent(ada.0.line().await), format!("PM ada al {shown}"));
        assert_eq!(sent(al.0.line().await), format!("PM ada al {shown}"));
        assert_eq!(
            sent(bob.0.line().await),
            format!("M ada@a.example g {shown}")
        );
        assert_eq!(
            sent(ada.0.line().await),
            format!("M ada g@b.example {shown}")
        );
    }
}
