//! `amorphos trace`.

use super::{EXAMPLE, pair};

#[tokio::test]
async fn both_ends_tell_the_way_of_a_dead_letter_and_show_nothing_of_its_payload() {
    let (a, b) = pair(EXAMPLE).await;
    // The failure's reason quotes the value.
    let sent = a
        .run(&[
            "send",
            "b.example",
            "example",
            "repository",
            "list-examples",
            r#"{"offset": "secret"}"#,
        ])
        .await;
    let id = sent.ok().trim();
    a.run(&["outbox", "answer", id, "--timeout", "60s"])
        .await
        .fails(&["secret"]);
    for (host, state) in [(&a, "dead"), (&b, "received")] {
        let (text, json) = (
            host.run(&["trace", id]).await,
            host.run(&["trace", id, "--json"]).await,
        );
        for words in [
            "b.example/example/repository/list-examples",
            "phoenix-channel  invalid-payload",
            state,
        ] {
            assert!(text.ok().contains(words), "{}", text.ok());
        }
        assert_eq!(json.lines()[0]["code"], "invalid-payload");
        assert!(!text.ok().contains("secret") && !json.ok().contains("secret"));
    }
    a.run(&["trace", "no/such?id"])
        .await
        .fails(&["nothing is known here"]);
}
