//! What people type, and what their terminals add.

use super::client::{BOTH, Client, Over};
use super::{Rig, settings};
use crate::support::bridge::{FORMS, FRONT, OTHER, PREFIXES, Setup, any_text, samples};

#[tokio::test]
async fn what_terminals_and_editors_put_before_a_frame_is_skipped() {
    let rig = Rig::start(Setup::Engine, settings()).await;
    for over in BOTH {
        for prefix in PREFIXES {
            let mut client = Client::open(&rig, over).await;
            let connect = client.spell("CONNECT|client-id::ada|\0");
            client.write_bytes([prefix, &connect].concat()).await;
            client.expect("", "CONNECTED").await;
        }
    }
}

#[tokio::test]
async fn a_client_is_reached_in_every_form_of_its_id() {
    let rig = Rig::start(Setup::Engine, settings()).await;
    let mut ada = Client::join(&rig, Over::Tcp, "ada").await;
    let mut reach = async |viet: &mut Client| {
        for form in FORMS {
            ada.say(&format!("msg-id::1\nsend-only::yes\nto::{form}"), form)
                .await;
            ada.ping().await;
            viet.expect("", form).await;
        }
    };
    reach(&mut Client::join(&rig, Over::Tcp, FORMS[2]).await).await;

    rig.add_unnormalised_user(FRONT, FORMS[1], "sesame").await;
    let mut viet = Client::open(&rig, Over::Tcp).await;
    let anonymous = viet
        .ask(&format!("CONNECT|client-id::{}|\0", FORMS[0]))
        .await;
    assert_eq!(anonymous.gist(), ("", "401"));
    viet.connect(&format!("client-id::{}\nclient-passcode::sesame", FORMS[0]))
        .await;
    reach(&mut viet).await;
}

#[tokio::test]
async fn any_text_reaches_other_clients_unchanged_on_one_host_and_across_two() {
    let mut rig = Rig::start(Setup::Engine, settings()).await;
    rig.add(OTHER, settings()).await;
    let mut ada = Client::join(&rig, Over::Tcp, "ada").await;
    let mut readers = [
        ("al", Client::join(&rig, Over::WebSocket, "al").await),
        (
            "cy@c.example",
            Client::join_at(&rig.node(OTHER).listeners, Over::Tcp, "cy").await,
        ),
    ];
    for text in samples(any_text(), 60) {
        // No header can hold `::`, and a body can hold line breaks.
        let (note, body) = (text.replace(':', ";"), format!("{text}\r\n {text}\n"));
        for (to, reader) in &mut readers {
            let head = format!(
                "session-id::{}\nmsg-id::1\nsend-only::yes\nto::{to}\nnote::{note}",
                ada.session
            );
            ada.write_bytes(format!("MESSAGE\n¶{head}\n¶{body}\n¶\0").into())
                .await;
            ada.ping().await;
            assert_eq!(reader.expect("", &body).await.header("note"), note);
        }
    }
}
