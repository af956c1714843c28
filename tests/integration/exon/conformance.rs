//! What a native client sees, which is the same in every set-up.

use std::collections::BTreeSet;

use amorphos_exon::codec::LINE_BYTES;
use futures_util::future::join_all;

use super::*;
use crate::support::bridge::{FRONT, in_every_setup};
use crate::support::wait;

in_every_setup!(
    items_are_added_read_and_commented_on,
    deleting_needs_a_login_and_frees_no_id,
    text_comes_back_as_typed,
    bad_input_gets_the_protocol_error_and_changes_nothing,
    commands_may_trickle_or_come_together,
    sizes_are_taken_up_to_their_limits,
    clients_that_race_get_one_item_and_lose_no_comment,
    items_accounts_and_logins_outlive_a_crash,
);

async fn items_are_added_read_and_commented_on(setup: Setup) {
    let rig = Rig::start(setup, Settings::default()).await;
    let c = &mut rig.client().await;
    assert_eq!(ask(c, "id 1").await, not_found());
    assert_eq!(ask(c, &add("Engine", "May explode.")).await, registered(1));
    assert_eq!(
        ask(c, r#"add comments=""::name="Lamp""#).await,
        registered(2)
    );
    assert_eq!(
        ask(c, &add("  eNGINE ", "")).await,
        error("Item already exists", "1")
    );
    assert_eq!(
        ask(c, r#"comment id="1"::comments="It did.""#).await,
        success("New comment added.", 1)
    );
    assert_eq!(
        ask(c, r#"comment comments="?"::id="5""#).await,
        error("Could not add new comment.", 5)
    );
    assert_eq!(ask(c, "id 18446744073709551615").await, not_found());

    let found = ask(c, "id 1").await;
    let date = found["data"]["date"].as_str().unwrap();
    assert_eq!(
        date.replace(|c: char| c.is_ascii_digit(), "0"),
        "0000-00-00 00:00:00"
    );
    let item = json!({"name": "Engine", "id": 1, "date": date, "comments": "May explode.\nIt did.", "author": "anon"});
    assert_eq!(found, success("Item is available.", item));
    assert_eq!(ask(c, r#"id "1""#).await, found);
    c.send("quit").await;
    assert_eq!(c.line().await, None);
}

async fn deleting_needs_a_login_and_frees_no_id(setup: Setup) {
    let rig = rig(setup, Settings::default()).await;
    let (c, other) = (&mut rig.client().await, &mut rig.client().await);
    assert_eq!(
        ask(c, LOGIN).await,
        success("Successful authentication", "ada")
    );
    for (id, form) in (1..).zip(["del 1", r#"del "2""#, r#"del id="3""#]) {
        assert_eq!(ask(c, &add("Engine", "")).await, registered(id));
        assert_eq!(ask(other, form).await, not_logged_in(id.to_string()));
        assert_eq!(
            ask(other, &format!("id {id}")).await["data"]["author"],
            "ada"
        );
        assert_eq!(ask(c, form).await, success("Item successfully deleted", id));
        assert_eq!(
            ask(c, form).await,
            error("Non-existing item", id.to_string())
        );
    }
    assert_eq!(ask(other, &add("Lamp", "")).await, registered(4));
    assert_eq!(ask(c, "id 4").await["data"]["author"], "anon");

    assert_eq!(
        ask(other, r#"auth username="bo"::passwd="x""#).await,
        error("Authentication failed", "bo")
    );
    assert_eq!(
        ask(c, r#"auth username="ada"::passwd="x""#).await,
        error("Authentication failed", "ada")
    );
    assert_eq!(ask(c, "del 4").await, not_logged_in("4"));
    assert_eq!(
        ask(c, r#"auth password="correct horse"::username="ada""#).await["status"],
        "success"
    );
}

async fn text_comes_back_as_typed(setup: Setup) {
    let rig = Rig::start(setup, Settings::default()).await;
    let c = &mut rig.client().await;
    let texts = [
        "Crème brûlée",
        " 発電機 🔧 ",
        "Ключ",
        "مفتاح",
        r#"a::b "c"::d \n\"#,
        "\"",
        "'); DROP TABLE exon_items;--",
        "\u{ffff}0\t\u{2028}",
    ];
    for (id, text) in (1..).zip(texts) {
        assert_eq!(ask(c, &add(text, text)).await, registered(id));
        let item = ask(c, &format!("id {id}")).await["data"].take();
        assert_eq!(
            (&item["name"], &item["comments"]),
            (&json!(text), &json!(text))
        );
    }
    assert_eq!(
        ask(c, &add("кЛЮЧ", "")).await,
        error("Item already exists", "3")
    );
}

async fn bad_input_gets_the_protocol_error_and_changes_nothing(setup: Setup) {
    let rig = Rig::start(setup, Settings::default()).await;
    let c = &mut rig.client().await;
    let lines: [&[u8]; _] = [
        b"hello",
        b"id",
        b"id x",
        b"id -1",
        b"id +1",
        b"id 1 2",
        b"id \"1",
        b"id 18446744073709551616",
        b"del",
        b"quit now",
        br#"add name="a""#,
        br#"add name="a"::comments="b"#,
        br#"add name=a::comments="b""#,
        br#"add name=" "::comments="b""#,
        br#"add name="a"::name="b"::comments="c""#,
        br#"add name="a"::colour="b"::comments="c""#,
        br#"comment id="0"::comments="b""#,
        br#"comment id="one"::comments="b""#,
        br#"auth username="ada""#,
        b"add name=\"\xff\"::comments=\"b\"",
        b"add name=\"a\rb\"::comments=\"\0\"",
    ];
    for line in lines {
        c.write([line, b"\n"].concat()).await;
        assert_eq!(reply(c).await, protocol_error(), "{}", line.escape_ascii());
    }
    assert_eq!(ask(c, &add("a", "b")).await, registered(1));
}

async fn commands_may_trickle_or_come_together(setup: Setup) {
    let rig = Rig::start(setup, Settings::default()).await;
    let c = &mut rig.client().await;
    c.trickle(add("é", "") + "\r\n").await;
    assert_eq!(reply(c).await, registered(1));
    c.write(format!(
        "\n\r\n{}\nnonsense\r\nid 3\nquit\n{}\n",
        add("b", ""),
        add("c", "")
    ))
    .await;
    for expected in [registered(2), protocol_error(), not_found()] {
        assert_eq!(reply(c).await, expected);
    }
    assert_eq!(c.line().await, None);
    assert_eq!(ask(&mut rig.client().await, "id 3").await, not_found());
}

async fn sizes_are_taken_up_to_their_limits(setup: Setup) {
    let rig = Rig::start(setup, Settings::default().max_items(2)).await;
    let c = &mut rig.client().await;
    // JSON takes six bytes for each of these, which is the worst that an item can get.
    let filler = "\u{1}".repeat(LINE_BYTES - add("a", "").len());
    assert_eq!(ask(c, &add("ab", &filler)).await, protocol_error());
    assert_eq!(ask(c, &(add("a", &filler) + "\r")).await, registered(1));

    let comment = |bytes| format!(r#"comment id="1"::comments="{}""#, "x".repeat(bytes));
    let room = (64 << 10) - filler.len() - 1;
    assert_eq!(
        ask(c, &comment(room + 1)).await,
        error("Could not add new comment.", 1)
    );
    assert_eq!(ask(c, &comment(room)).await["status"], "success");
    assert_eq!(
        ask(c, "id 1").await["data"]["comments"]
            .as_str()
            .unwrap()
            .len(),
        64 << 10
    );

    assert_eq!(ask(c, &add(&"n".repeat(1025), "")).await, protocol_error());
    assert_eq!(ask(c, &add(&"n".repeat(1024), "")).await, registered(2));
    assert_eq!(
        ask(c, &add("third", "")).await,
        error("No room for more items", ())
    );
}

async fn clients_that_race_get_one_item_and_lose_no_comment(setup: Setup) {
    let rig = Rig::start(setup, Settings::default()).await;
    let replies = join_all((0..8).map(async |n| {
        let c = &mut rig.client().await;
        let added = ask(c, &add("Engine", "first")).await;
        ask(c, &format!(r#"comment id="1"::comments="{n}""#)).await;
        added
    }))
    .await;
    let count = |expected: Value| replies.iter().filter(|reply| **reply == expected).count();
    assert_eq!(
        (
            count(registered(1)),
            count(error("Item already exists", "1"))
        ),
        (1, 7)
    );
    let item = ask(&mut rig.client().await, "id 1").await;
    let comments: BTreeSet<_> = item["data"]["comments"].as_str().unwrap().lines().collect();
    assert_eq!(comments.len(), 9);
}

async fn items_accounts_and_logins_outlive_a_crash(setup: Setup) {
    let mut rig = rig(setup, Settings::default()).await;
    let c = &mut rig.client().await;
    ask(c, LOGIN).await;
    assert_eq!(ask(c, &add("Engine", "Ça marche")).await, registered(1));
    let before = ask(c, "id 1").await;

    rig.crash(rig.engine()).await;
    if rig.engine() == FRONT {
        assert_eq!(c.line().await, None);
        rig.restart(FRONT).await;
        *c = rig.client().await;
        assert_eq!(ask(c, LOGIN).await["status"], "success");
    } else {
        assert_eq!(ask(c, "id 1").await, unavailable());
        rig.restart(rig.engine()).await;
    }
    wait::until("the item is back", async || ask(c, "id 1").await == before).await;
    assert_eq!(
        ask(c, "del 1").await,
        success("Item successfully deleted", 1)
    );
    assert_eq!(ask(c, &add("Engine", "")).await, registered(2));
}
