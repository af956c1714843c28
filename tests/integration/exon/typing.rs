//! What people type, and what their terminals add.

use amorphos::store::sql;

use super::*;
use crate::support::bridge::{FORMS, FRONT, PREFIXES, any_text, in_every_setup, samples};

in_every_setup!(any_text_reaches_another_client_unchanged);

async fn any_text_reaches_another_client_unchanged(setup: Setup) {
    let rig = Rig::start(setup, Settings::default()).await;
    let writer = &mut rig.client().await;
    let reader = &mut LineClient::connect(rig.node(rig.engine()).listeners.addresses()[0]).await;
    let mut texts = samples(any_text(), 60);
    // The one thing that Exon's lines cannot hold.
    texts.retain(|text| !text.contains("\"::"));
    for (id, text) in (1..).zip(texts) {
        let name = format!("{id} {text}");
        assert_eq!(
            ask(writer, &add(&name, &text)).await,
            registered(id),
            "{text:?}"
        );
        ask(writer, &format!(r#"comment id="{id}"::comments="{text}""#)).await;
        let item = ask(reader, &format!("id {id}")).await["data"].take();
        assert_eq!(item["name"], name);
        assert_eq!(item["comments"], format!("{text}\n{text}"));
    }
}

#[tokio::test]
async fn what_terminals_and_editors_put_around_a_line_is_skipped() {
    let rig = Rig::start(Setup::Engine, Settings::default()).await;
    for prefix in PREFIXES {
        let c = &mut rig.client().await;
        for ending in ["\r\n", "\x1b[201~\n", "\r\0\r\n"] {
            c.trickle([prefix, b"id 1", ending.as_bytes()].concat())
                .await;
            assert_eq!(reply(c).await, not_found(), "{}", prefix.escape_ascii());
        }
    }
}

#[tokio::test]
async fn an_item_s_name_is_the_same_in_every_unicode_form() {
    let rig = Rig::start(Setup::Engine, Settings::default()).await;
    let (c, store) = (
        &mut rig.client().await,
        rig.host(FRONT).store().await.unwrap(),
    );
    assert_eq!(ask(c, &add(FORMS[1], "x")).await, registered(1));
    for stored in FORMS {
        for typed in FORMS {
            let again = ask(c, &add(&typed.to_uppercase(), "x")).await;
            assert_eq!(again, error("Item already exists", "1"));
        }
        let as_released = sql("UPDATE exon_items SET folded = $1").bind(stored.to_lowercase());
        store.execute(as_released).await.unwrap();
    }
}
