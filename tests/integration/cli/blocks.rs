//! `block`, `unblock` and `blocks`, and the limit on requests.

use super::{EXAMPLE, PING, POST, as_saved, pair, texts, until_delivered, with};
use crate::support::daemon::Site;

#[tokio::test]
async fn a_block_ends_every_kind_of_link_at_once_and_nothing_sent_is_lost() {
    for connection in ["phoenix-channel", "https-jwt", "https-token"] {
        let (site, only) = (
            Site::new(["a.example", "b.example"]),
            format!("connections = ['{connection}']\n{EXAMPLE}"),
        );
        let (a, b) = tokio::join!(
            site.start("a.example", &only),
            site.start("b.example", &only)
        );
        a.run(&PING).await.ok();
        b.run(&["block", "a.example", "--reason", "floods\x1b[2J"])
            .await
            .ok();
        assert_eq!(
            a.run(&with(&PING, &["--timeout", "3s"])).await.code,
            Some(1),
            "{connection}"
        );
        b.run(&["call", "a.example", "status", "monitor", "ping"])
            .await
            .fails(&["blocked a.example", "unblock"]);
        assert!(b.run(&["blocks"]).await.ok().contains(r"floods\u{1b}[2J"));
        a.run(&with(&POST, &[r#"{"text": "in"}"#])).await.ok();
        b.run(&["send", "a.example", "status", "monitor", "ping"])
            .await
            .ok();
        assert!(texts(&b).await.is_empty());

        b.run(&["unblock", "A.example"]).await.ok();
        tokio::join!(until_delivered(&a), until_delivered(&b));
        assert_eq!(texts(&b).await, ["in"]);
    }
}

#[tokio::test]
async fn a_list_is_imported_whole_or_not_at_all_however_it_was_saved() {
    let a = Site::new(["a.example"]).start("a.example", "").await;
    let count = async || a.run(&["blocks", "--json"]).await.lines().len();
    a.feed(&["block", "-"], "b.example\nb example\n")
        .await
        .fails(&["line 2", "Nothing was changed"]);
    assert_eq!(count().await, 0);

    for saved in
        as_saved("#domain,#severity,#public_comment\nb.example,suspend,spam\nc.example,silence,\n")
    {
        assert!(
            a.feed(&["block", "-"], &saved)
                .await
                .stderr
                .contains("left out 1")
        );
        let listed = a.run(&["blocks", "--json"]).await.lines();
        assert_eq!(
            (listed.len(), &listed[1]["host"], &listed[1]["reason"]),
            (2, &"b.example".into(), &"spam".into())
        );
        a.run(&["unblock", "x.b.example"])
            .await
            .fails(&["still blocked by *.b.example"]);
        a.feed(&["unblock", "-"], &saved).await.ok();
    }
    a.run(&["unblock", "b.example"])
        .await
        .fails(&["no such block"]);

    let long: String = (0..12_000).map(|n| format!("host{n}.example\n")).collect();
    assert_eq!(
        a.feed(&["block", "-"], long).await.ok().trim(),
        "blocked 12000"
    );
    assert_eq!(count().await, 12_000);
}

#[tokio::test]
async fn mastodons_rows_that_cannot_be_taken_as_they_are_spoil_no_others_and_are_named() {
    let a = Site::new(["a.example"]).start("a.example", "").await;
    let list = format!(
        "#domain,#severity,#public_comment\nkind.b.example,silence,\nb.example,suspend,{}\n\
         not a name,suspend,\nc.example,harsh,\nd.example,silence,\n",
        "long ".repeat(2000)
    );
    let blocked = a.feed(&["block", "-"], list).await;
    assert_eq!(blocked.ok(), "blocked 2");
    for words in [
        "line 2: kind.b.example is not suspended itself",
        "skipped line 4",
        "\"not a name\"",
        "skipped line 5",
        "left out 1,",
    ] {
        assert!(blocked.stderr.contains(words), "{blocked:?}");
    }
    let listed = a.run(&["blocks", "--json"]).await.lines();
    assert!(
        listed[0]["reason"]
            .as_str()
            .unwrap()
            .starts_with("long long")
    );
}

#[tokio::test]
async fn blocking_ones_own_name_or_every_host_draws_a_warning() {
    let a = Site::new(["a.example"]).start("a.example", "").await;
    assert_eq!(a.run(&["block", "b.example"]).await.stderr, "");
    for (pattern, words) in [
        ("A.example", "own name"),
        ("*.example", "own name"),
        ("*", "every other host"),
    ] {
        let blocked = a.run(&["block", pattern]).await;
        assert_eq!(blocked.ok(), "blocked 1");
        assert!(
            blocked.stderr.contains("warning") && blocked.stderr.contains(words),
            "{blocked:?}"
        );
    }
}

#[tokio::test]
async fn the_limit_on_requests_is_read_with_its_overrides() {
    let limits = "[limits]\nrequests-per-second = 1000\nrequests-by-domain = true\n\
        [limits.requests-per-second-for]\n'*.example' = 1\n'c.example' = 'unlimited'";
    let (a, _b) = pair(limits).await;
    // The second of two calls is over it, unless the machine stalls between them.
    crate::support::wait::until("a call is refused", async || {
        let (first, second) = tokio::join!(a.run(&PING), a.run(&PING));
        (first.stderr + &second.stderr).contains("overloaded: the limit requests-per-second of 1 ")
    })
    .await;
}
