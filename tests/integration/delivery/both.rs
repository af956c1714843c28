//! What holds on SQLite and on PostgreSQL alike. These run in real time.

use std::time::Duration;

use amorphos::outbox::{Filter, Status};
use amorphos::store::sql;
use amorphos::testing::Network;
use amorphos::trace::State;
use amorphos::{Config, ErrorKind, Failure, Host, Protocol, Retransmission};
use amorphos_example::{LIST_EXAMPLES, POST_EXAMPLE, Page, Post};
use futures_util::future::join_all;
use serde_json::json;
use tempfile::TempDir;

use super::diary::{Diary, Line, WRITE, Written, line, texts, waiting};
use crate::support::federation::name;
use crate::support::postgres::Postgres;
use crate::support::wait::until;

macro_rules! on_both {
    ($($test:ident),* $(,)?) => {$(
        mod $test {
            #[tokio::test]
            async fn sqlite() {
                super::$test(super::World::new(None)).await;
            }

            #[tokio::test]
            #[ignore = "needs PostgreSQL"]
            async fn postgres() {
                super::$test(super::World::new(Some(super::Postgres::new()))).await;
            }
        }
    )*};
}

on_both!(
    the_answer_can_be_had_after_a_restart,
    duplicates_get_the_stored_answer_but_another_hosts_id_is_its_own,
    writes_and_sends_commit_with_the_answer_or_not_at_all,
    a_final_failure_is_a_dead_letter_that_blocks_nothing,
    a_retryable_failure_holds_back_only_its_own_order_key,
    the_operator_lists_retries_and_drops,
    an_expired_message_is_a_dead_letter_until_retried,
    another_host_cannot_settle_a_message,
    concurrent_sends_keep_the_order_of_each_key,
    any_text_is_listed_as_typed_in_pages_that_fit,
    a_repeat_under_an_idempotency_key_sends_nothing,
    a_send_joins_the_applications_transaction,
    a_dead_letter_is_shown_whole_and_sent_anew,
    a_renamed_host_sends_only_what_it_had_not_tried,
    a_block_outlives_a_restart_and_sends_wait_for_its_end,
    both_ends_trace_a_message_after_a_restart,
    a_batch_commits_what_succeeds_once_and_in_order,
    only_the_latest_arrivals_are_kept,
);

struct World {
    network: Network,
    folder: TempDir,
    postgres: Option<Postgres>,
    diary: Diary,
}

impl World {
    fn new(postgres: Option<Postgres>) -> Self {
        Self {
            network: Network::new(),
            folder: TempDir::new().unwrap(),
            postgres,
            diary: Diary::default(),
        }
    }

    /// Hosts whose names begin alike have the same data.
    fn config(&self, host: &str) -> Config {
        match &self.postgres {
            Some(server) => Config::new(name(host)).postgres(server.database(&host[..1])),
            None => Config::new(name(host)).data_dir(self.folder.path().join(&host[..1])),
        }
    }

    async fn start_with(&self, host: &str, protocol: Protocol) -> Host {
        self.network
            .builder(self.config(host))
            .protocol(protocol)
            .start()
            .await
            .unwrap()
    }

    async fn start(&self, host: &str) -> Host {
        self.start_with(host, self.diary.protocol()).await
    }
}

async fn the_answer_can_be_had_after_a_restart(world: World) {
    let (a, b) = (
        world.start("a.example").await,
        world.start("b.example").await,
    );
    let receipt = a.send(WRITE.at(b.name()), &line("one")).await.unwrap();
    assert_eq!(
        a.outbox().answer::<Written>(receipt.id()).await.unwrap(),
        Written { run: 1 }
    );
    a.abort().await;
    let a = world.start("a.example").await;
    assert_eq!(
        a.outbox().answer::<Written>(receipt.id()).await.unwrap(),
        Written { run: 1 }
    );
    assert_eq!(
        a.outbox().status("no such id").await.unwrap(),
        Status::Unknown
    );

    let to_itself = a.send(WRITE.at(a.name()), &line("own")).await.unwrap();
    a.outbox().answer::<Written>(to_itself.id()).await.unwrap();
    assert_eq!(
        (texts(&a).await, waiting(&a).await.len()),
        (vec!["own".to_owned()], 0)
    );
}

async fn duplicates_get_the_stored_answer_but_another_hosts_id_is_its_own(world: World) {
    let b = world.start("b.example").await;
    let (a, _c) = (
        world.start("a.example").await,
        world.start("c.example").await,
    );
    let inject = async |from: &str, copies: usize| {
        let slow = Line {
            wait_before: Some(Duration::from_millis(30)),
            ..line(from)
        };
        let message = json!({
            "sender": {"host": from, "protocol": "diary", "service": "pages"}, "id": "same\u{0}id",
            "host": "b.example", "protocol": "diary", "service": "pages", "action": "write", "payload": slow,
        });
        world
            .network
            .inject(
                from,
                "b.example",
                &json!({"messages": vec![message; copies]}).to_string(),
            )
            .await
            .unwrap();
    };
    inject("a.example", 5).await;
    until("each copy is answered", async || {
        a.stats().messages_received == 5
    })
    .await;
    b.abort().await;
    let b = world.start("b.example").await;
    inject("a.example", 1).await;
    inject("c.example", 1).await;
    until("those are answered too", async || {
        b.stats().messages_sent == 2
    })
    .await;
    assert_eq!(texts(&b).await, ["a.example", "c.example"]);
    assert_eq!(world.diary.runs(), 2);
}

async fn writes_and_sends_commit_with_the_answer_or_not_at_all(world: World) {
    let (a, b, c) = (
        world.start("a.example").await,
        world.start("b.example").await,
        world.start("c.example").await,
    );
    world
        .diary
        .fail(&[("refused", "no-thanks"), ("postponed", "unavailable")]);
    let copied = |text| Line {
        copy_to: Some(name("c.example")),
        ..line(text)
    };
    for text in ["refused", "postponed"] {
        a.call(WRITE.at(b.name()), &copied(text)).await.unwrap_err();
    }
    let error = a
        .call(
            WRITE.at(b.name()),
            &Line {
                call_after: true,
                ..copied("calls")
            },
        )
        .await
        .unwrap_err();
    assert_eq!(error.failure().unwrap().code(), "unavailable");
    a.call(WRITE.at(b.name()), &copied("kept")).await.unwrap();
    until("the copy has arrived", async || {
        waiting(&b).await.is_empty()
    })
    .await;
    assert_eq!(
        [texts(&a).await, texts(&b).await, texts(&c).await],
        [vec![], vec!["kept"], vec!["kept"]]
    );
}

async fn a_final_failure_is_a_dead_letter_that_blocks_nothing(world: World) {
    let (a, b) = (
        world.start("a.example").await,
        world.start("b.example").await,
    );
    world.diary.fail(&[("bad", "no-thanks")]);
    let sends =
        ["first", "bad", "last"].map(|text| a.send(WRITE.at(b.name()), &line(text)).order_key("k"));
    let receipts = a.outbox().send_all(sends).await.unwrap();
    a.outbox()
        .answer::<Written>(receipts[2].id())
        .await
        .unwrap();
    assert_eq!(texts(&b).await, ["first", "last"]);
    let [dead] = &waiting(&a).await[..] else {
        panic!()
    };
    assert_eq!(
        (dead.dead, dead.attempts, dead.last_error.as_deref()),
        (true, 1, Some("no-thanks: as asked"))
    );

    // The failure is the stored answer, so a retry gets it again without a run.
    world.diary.fail(&[]);
    assert_eq!(a.outbox().retry(&Filter::all()).await.unwrap(), 1);
    let error = a
        .outbox()
        .answer::<Written>(receipts[1].id())
        .await
        .unwrap_err();
    assert_eq!(
        (error.failure(), world.diary.runs()),
        (Some(&Failure::new("no-thanks", "as asked")), 3)
    );
}

async fn a_retryable_failure_holds_back_only_its_own_order_key(world: World) {
    let (a, b) = (
        world.start("a.example").await,
        world.start("b.example").await,
    );
    world.diary.fail(&[("stuck", "internal")]);
    let sends = [("stuck", "k"), ("behind", "k"), ("beside", "other")]
        .map(|(text, key)| a.send(WRITE.at(b.name()), &line(text)).order_key(key));
    let receipts = a.outbox().send_all(sends).await.unwrap();
    a.outbox()
        .answer::<Written>(receipts[2].id())
        .await
        .unwrap();
    until("it has been tried again", async || {
        waiting(&a).await[0].attempts >= 2
    })
    .await;
    assert_eq!(texts(&b).await, ["beside"]);
    world.diary.fail(&[]);
    a.outbox()
        .answer::<Written>(receipts[1].id())
        .await
        .unwrap();
    assert_eq!(texts(&b).await, ["beside", "stuck", "behind"]);
}

async fn the_operator_lists_retries_and_drops(world: World) {
    let a = world.start("a.example").await;
    let (outbox, b) = (
        a.outbox(),
        world
            .start_with("b.example", Protocol::new("nothing", "1.0.0"))
            .await,
    );
    let early = a.send(WRITE.at(b.name()), &line("early")).await.unwrap();
    assert_eq!(
        outbox
            .answer::<Written>(early.id())
            .await
            .unwrap_err()
            .failure()
            .unwrap()
            .code(),
        "unknown-protocol"
    );
    b.shutdown().await;
    let sends =
        ["dropped", "kept"].map(|text| a.send(WRITE.at(b.name()), &line(text)).order_key("k"));
    let receipts = outbox.send_all(sends).await.unwrap();
    a.send(WRITE.at(&name("gone.example")), &line("elsewhere"))
        .await
        .unwrap();

    let backlog: Vec<_> = outbox
        .backlog()
        .await
        .unwrap()
        .iter()
        .map(|of| (of.host.to_string(), of.pending, of.dead))
        .collect();
    assert_eq!(
        backlog,
        [("b.example".into(), 2, 1), ("gone.example".into(), 1, 0)]
    );
    let pending = Filter::all().host(name("b.example")).dead(false);
    let first = outbox.list(&pending, 1).await.unwrap().remove(0);
    assert_eq!(first.id, receipts[0].id());
    assert_eq!(
        outbox
            .list(&pending.after(first.position), 9)
            .await
            .unwrap()[0]
            .id,
        receipts[1].id()
    );
    until("the cause is shown", async || {
        waiting(&a).await[1]
            .last_error
            .as_ref()
            .is_some_and(|error| error.contains("down"))
    })
    .await;

    assert_eq!(
        outbox.discard(&Filter::all().id(&first.id)).await.unwrap(),
        1
    );
    let b = world.start("b.example").await;
    outbox
        .retry(&Filter::all().host(name("b.example")))
        .await
        .unwrap();
    until("only the other host's is left", async || {
        waiting(&a).await.len() == 1
    })
    .await;
    let mut arrived = texts(&b).await;
    arrived.sort();
    assert_eq!(arrived, ["early", "kept"]);
    assert!(matches!(
        outbox.status(early.id()).await.unwrap(),
        Status::Answered(_)
    ));
}

async fn an_expired_message_is_a_dead_letter_until_retried(world: World) {
    let brief = |seconds| {
        Protocol::new("diary", "1.0.0")
            .retransmission(Retransmission::until_answered(Duration::from_secs(seconds)))
    };
    let a = world.start_with("a.example", brief(1)).await;
    let sends = ["one", "two"].map(|text| {
        a.send(WRITE.at(&name("b.example")), &line(text))
            .order_key("k")
    });
    let receipts = a.outbox().send_all(sends).await.unwrap();
    let error = a
        .outbox()
        .answer::<Written>(receipts[1].id())
        .await
        .unwrap_err();
    assert!(
        error.kind() == ErrorKind::TimedOut && error.to_string().contains("not answered in time"),
        "{error}"
    );
    a.shutdown().await;

    let (a, b) = (
        world.start_with("a.example", brief(600)).await,
        world.start("b.example").await,
    );
    assert_eq!(
        a.outbox().retry(&Filter::all().dead(true)).await.unwrap(),
        2
    );
    a.outbox()
        .answer::<Written>(receipts[1].id())
        .await
        .unwrap();
    assert_eq!(texts(&b).await, ["one", "two"]);
}

async fn another_host_cannot_settle_a_message(world: World) {
    let a = world.start("a.example").await;
    let receipt = a
        .send(WRITE.at(&name("b.example")), &line("one"))
        .await
        .unwrap();
    for payload in [json!({"run": 99}), json!({"error-code": "forbidden"})] {
        let answer = json!({
            "sender": {"host": "c.example", "protocol": "diary", "service": "pages"}, "id": "1", "reply-to": receipt.id(),
            "host": "a.example", "protocol": "diary", "service": "pages", "payload": payload,
        });
        world
            .network
            .inject(
                "c.example",
                "a.example",
                &json!({"messages": [answer]}).to_string(),
            )
            .await
            .unwrap();
        // A send to the same host shares its sender, so this waits until the answer has been seen.
        let marker = a
            .send(WRITE.at(&name("c.example")), &line("marker"))
            .await
            .unwrap();
        until("it has been tried", async || {
            a.outbox()
                .list(&Filter::all().id(marker.id()), 1)
                .await
                .unwrap()[0]
                .attempts
                > 0
        })
        .await;
    }
    assert_eq!(
        a.outbox().status(receipt.id()).await.unwrap(),
        Status::Pending
    );
    world.start("b.example").await;
    assert_eq!(
        a.outbox().answer::<Written>(receipt.id()).await.unwrap(),
        Written { run: 1 }
    );
}

async fn concurrent_sends_keep_the_order_of_each_key(world: World) {
    let (a, b) = (
        world.start("a.example").await,
        world.start("b.example").await,
    );
    let writer = async |key: usize| {
        for n in 0..15 {
            a.send(WRITE.at(b.name()), &line(format!("{key} {n:02}")))
                .order_key(key.to_string())
                .await
                .unwrap();
        }
    };
    join_all((0..10).map(writer)).await;
    until("all are answered", async || waiting(&a).await.is_empty()).await;
    let mut arrived = texts(&b).await;
    arrived.sort_by_key(|text| text[..1].to_owned());
    assert_eq!(
        arrived,
        (0..150)
            .map(|n| format!("{} {:02}", n / 15, n % 15))
            .collect::<Vec<_>>()
    );
}

async fn any_text_is_listed_as_typed_in_pages_that_fit(world: World) {
    let b = world
        .start_with("b.example", amorphos_example::protocol())
        .await;
    let typed = [
        "'); DROP TABLE example_texts; --\0é".to_owned(),
        "\"".repeat(150_000),
        "y".repeat(300_000),
    ];
    for text in &typed {
        let receipt = b
            .send(POST_EXAMPLE.at(b.name()), &Post::new(text))
            .order_key("\0")
            .await
            .unwrap();
        b.outbox().answer::<()>(receipt.id()).await.unwrap();
    }
    let list = async |offset| {
        b.call(LIST_EXAMPLES.at(b.name()), &Page::new(offset, u64::MAX))
            .await
            .unwrap()
    };
    assert!(list(0).await.texts == typed[..2] && list(2).await.texts == typed[2..]);
    assert_eq!(
        (list(u64::MAX).await.total, list(u64::MAX).await.texts.len()),
        (3, 0)
    );
}

async fn a_repeat_under_an_idempotency_key_sends_nothing(world: World) {
    let (a, b) = (
        world.start("a.example").await,
        world.start("b.example").await,
    );
    let send = |from: &Host, text, key| {
        from.send(WRITE.at(b.name()), &line(text))
            .idempotency_key(key)
    };
    let firsts = join_all((0..8).map(|_| send(&a, "one", "1").into_future())).await;
    let first = firsts[0].clone().unwrap();
    assert!(
        firsts
            .iter()
            .all(|other| other.as_ref().ok() == Some(&first))
    );
    a.outbox().answer::<Written>(first.id()).await.unwrap();
    a.abort().await;

    let a = world.start("a.example").await;
    for other in [
        send(&a, "other", "1"),
        send(&a, "one", "1").order_key("k"),
        send(&a, "one", "1").after(Duration::from_secs(1)),
    ] {
        let error = a
            .outbox()
            .send_all([send(&a, "never", "2"), other])
            .await
            .unwrap_err();
        assert_eq!(error.code(), Some("idempotency-conflict"));
    }
    let longer = a
        .outbox()
        .send_all([send(&a, "one", "1"), send(&a, "two", "2")])
        .await
        .unwrap();
    assert_eq!(longer[0], first);
    a.outbox().answer::<Written>(longer[1].id()).await.unwrap();
    assert_eq!(
        (texts(&b).await, a.stats().sends_stored),
        (vec!["one".into(), "two".into()], 1)
    );
    assert_eq!(
        send(&a, "one", "").await.unwrap_err().kind(),
        ErrorKind::Invalid
    );

    let batch = async |count| {
        a.outbox()
            .send_all_once(
                "batch",
                (0..count).map(|n| a.send(WRITE.at(b.name()), &line(n))),
            )
            .await
    };
    assert_eq!(batch(2).await.unwrap(), batch(2).await.unwrap());
    assert!(batch(1).await.is_err() && batch(3).await.is_err());
}

async fn a_send_joins_the_applications_transaction(world: World) {
    let (a, b) = (
        world.start("a.example").await,
        world.start("b.example").await,
    );
    for (text, commits) in [("undone", false), ("kept", true)] {
        let mut transaction = a.store().await.unwrap().begin().await.unwrap();
        transaction
            .execute(sql("INSERT INTO diary (text) VALUES ($1)").bind(text))
            .await
            .unwrap();
        let send = a
            .send(WRITE.at(b.name()), &line(text))
            .idempotency_key("same");
        let receipt = send.within(&mut transaction).await.unwrap();
        if commits {
            transaction.commit().await.unwrap();
            a.outbox().answer::<Written>(receipt.id()).await.unwrap();
        }
    }
    assert_eq!([texts(&a).await, texts(&b).await], [["kept"], ["kept"]]);
    assert_eq!(a.stats().sends_stored, 1);
}

async fn a_dead_letter_is_shown_whole_and_sent_anew(world: World) {
    let (a, b) = (
        world.start("a.example").await,
        world.start("b.example").await,
    );
    let outbox = a.outbox();
    world.diary.fail(&[("bad", "unavailable")]);
    let old = a
        .send(WRITE.at(b.name()), &line("bad"))
        .from_service("pen")
        .await
        .unwrap();
    until("it has failed", async || {
        waiting(&a).await[0].last_error.is_some()
    })
    .await;
    assert_eq!(
        outbox.retry_as_new(old.id()).await.unwrap_err().kind(),
        ErrorKind::Invalid
    );
    world.diary.fail(&[("bad", "no-thanks")]);
    outbox.answer::<Written>(old.id()).await.unwrap_err();

    let shown = outbox.show(old.id()).await.unwrap().unwrap();
    assert_eq!(
        (
            shown.payload.parse::<Line>().unwrap().text.as_str(),
            shown.sender.service()
        ),
        ("bad", "pen")
    );
    let history: Vec<_> = shown
        .history
        .iter()
        .map(|setback| (setback.attempt, setback.error.as_str()))
        .collect();
    assert_eq!(
        history,
        [
            (1, "unavailable: as asked"),
            (shown.entry.attempts, "no-thanks: as asked")
        ]
    );

    world.diary.fail(&[]);
    let new = outbox.retry_as_new(old.id()).await.unwrap();
    outbox.answer::<Written>(new.id()).await.unwrap();
    assert_eq!(texts(&b).await, ["bad"]);
    assert_eq!(outbox.status(old.id()).await.unwrap(), Status::Unknown);
}

async fn a_renamed_host_sends_only_what_it_had_not_tried(world: World) {
    let (a, to) = (world.start("a.example").await, name("b.example"));
    let tried =
        ["tried", "behind it"].map(|text| a.send(WRITE.at(&to), &line(text)).order_key("k"));
    a.outbox().send_all(tried).await.unwrap();
    until("it has been tried", async || {
        waiting(&a).await[0].attempts > 0
    })
    .await;
    a.send(WRITE.at(&to), &line("later"))
        .after(Duration::from_secs(3600))
        .await
        .unwrap();
    a.abort().await;

    let start = |config| world.network.builder(config).start();
    let error = start(world.config("also.example"))
        .await
        .unwrap_err()
        .to_string();
    assert!(
        error.contains("a.example") && error.contains("also.example"),
        "{error}"
    );
    let renamed = start(world.config("also.example").renamed_from(name("a.example")))
        .await
        .unwrap();
    let dead: Vec<_> = waiting(&renamed)
        .await
        .iter()
        .map(|entry| entry.dead)
        .collect();
    assert_eq!(dead, [true, true, false]);
}

async fn a_block_outlives_a_restart_and_sends_wait_for_its_end(world: World) {
    let (a, b) = (
        world.start("a.example").await,
        world.start("b.example").await,
    );
    let call = async |from: &Host, to: &Host| from.call(WRITE.at(to.name()), &line("called")).await;
    call(&b, &a).await.unwrap();
    let block = |reason: Option<&str>| [("*.Example".parse().unwrap(), reason.map(String::from))];
    assert_eq!(
        a.blocks().add(block(Some("it's \0 spam"))).await.unwrap(),
        1
    );
    assert_eq!(a.blocks().add(block(None)).await.unwrap(), 0);
    call(&b, &a).await.unwrap_err();
    assert_eq!(
        call(&a, &b).await.unwrap_err().kind(),
        ErrorKind::NotAllowed
    );
    let receipt = a.send(WRITE.at(b.name()), &line("waited")).await.unwrap();

    a.abort().await;
    let a = world.start("a.example").await;
    let [listed] = &a.blocks().list().await.unwrap()[..] else {
        panic!()
    };
    assert_eq!(
        (&*listed.pattern.to_string(), listed.reason.as_deref()),
        ("*.example", Some("it's \0 spam"))
    );
    call(&b, &a).await.unwrap_err();
    until("the block is given as the cause", async || {
        let error = waiting(&a).await.remove(0).last_error;
        error.is_some_and(|error| error.contains("blocked b.example"))
    })
    .await;
    assert_eq!((texts(&a).await.len(), texts(&b).await.len()), (1, 0));

    assert_eq!(
        a.blocks().remove([listed.pattern.clone()]).await.unwrap(),
        1
    );
    a.outbox().answer::<Written>(receipt.id()).await.unwrap();
    assert_eq!(texts(&b).await, ["waited"]);
}

async fn both_ends_trace_a_message_after_a_restart(world: World) {
    let (a, b) = (
        world.start("a.example").await,
        world.start("b.example").await,
    );
    world.diary.fail(&[("secret", "unavailable")]);
    world.network.cut(a.name(), b.name());
    let id = a
        .send(WRITE.at(b.name()), &line("secret"))
        .await
        .unwrap()
        .to_string();
    let trace = async |host: &Host| host.trace(&id).await.unwrap().remove(0);
    until("a try has failed", async || {
        !trace(&a).await.tries.is_empty()
    })
    .await;
    assert!(b.trace(&id).await.unwrap().is_empty());
    world.network.mend(a.name(), b.name());
    until("a try is answered", async || {
        trace(&a)
            .await
            .tries
            .iter()
            .any(|tried| tried.code.is_some())
    })
    .await;
    assert_eq!(
        (trace(&a).await.state, trace(&a).await.code),
        (State::Pending, None)
    );
    world.diary.fail(&[]);
    a.outbox().answer::<Written>(&id).await.unwrap();

    tokio::join!(a.shutdown(), b.shutdown());
    let (a, b) = (
        world.start("a.example").await,
        world.start("b.example").await,
    );
    let (sent, received) = (trace(&a).await, trace(&b).await);
    assert_eq!(
        (sent.state, received.state),
        (State::Answered, State::Received)
    );
    assert!(
        sent.stored.unwrap() <= sent.tries[0].at
            && sent.tries[0].error.is_some()
            && sent.tries[0].link.is_none()
    );
    assert!(
        sent.tries
            .iter()
            .map(|tried| tried.number)
            .eq(1..=sent.attempts)
    );
    for trace in [sent, received] {
        assert_eq!(
            (&trace.from, &*trace.to, trace.code.as_deref()),
            (a.name(), "b.example/diary/pages/write", Some("ok"))
        );
        let [.., failed, last] = &trace.tries[..] else {
            panic!("{trace:?}")
        };
        assert_eq!(
            (failed.code.as_deref(), &failed.error),
            (Some("unavailable"), &None)
        );
        assert_eq!(last.link.as_deref(), Some("memory"));
    }
}

async fn only_the_latest_arrivals_are_kept(world: World) {
    let a = world.start("a.example").await;
    let store = a.store().await.unwrap();
    let fill = "WITH RECURSIVE numbers (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM numbers WHERE n < 100050) \
        INSERT INTO amorphos_arrivals (id, sender, address, answered_at, code) SELECT 'old' || n, 'b.example', '', 0, 'ok' FROM numbers";
    store.execute(sql(fill)).await.unwrap();
    let receipt = a.send(WRITE.at(a.name()), &line(1)).await.unwrap();
    a.outbox().answer::<Written>(receipt.id()).await.unwrap();
    for (id, known) in [(receipt.id(), 2), ("old51", 0), ("old52", 1)] {
        assert_eq!(a.trace(id).await.unwrap().len(), known, "{id}");
    }
}

async fn a_batch_commits_what_succeeds_once_and_in_order(world: World) {
    let a = world.start("a.example").await;
    let b = world.start_with("b.example", world.diary.batched()).await;
    world
        .diary
        .fail(&[("40", "no-thanks"), ("150", "unavailable")]);
    let sends = (0..300).map(|n| {
        let copy_to = Some(a.name().clone());
        a.send(WRITE.at(b.name()), &Line { copy_to, ..line(n) })
            .order_key("k")
    });
    a.outbox().send_all(sends).await.unwrap();
    let expected: Vec<_> = (0..300)
        .filter(|n| *n != 40)
        .map(|n| n.to_string())
        .collect();
    until("it is held up", async || a.stats().sends_answered == 149).await;
    assert_eq!(texts(&b).await, expected[..149]);

    world.diary.fail(&[]);
    until("all are copied", async || b.stats().sends_answered == 299).await;
    assert_eq!(
        (texts(&a).await, texts(&b).await),
        (expected.clone(), expected)
    );
    assert_eq!(a.stats().sends_dead, 1);
}
