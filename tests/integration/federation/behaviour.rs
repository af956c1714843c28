//! What holds whichever connection protocol carries it. Each test runs over all four.

use std::time::Duration;

use amorphos::{Error, ErrorKind, Host, HostList, Limits, Payload, guard};
use amorphos_example::{LIST_EXAMPLES, POST_EXAMPLE, Page, Post};
use futures_util::future::join_all;
use serde_json::{Value, json};

use crate::support::federation::{Federation, Over};
use crate::support::lab::Lab;
use crate::support::wait::{found, until};

macro_rules! over_each_protocol {
    ($($test:ident),* $(,)?) => {$(
        mod $test {
            over_each_protocol!(@one $test: memory Memory, phoenix_channel PhoenixChannel, https_jwt HttpsJwt, https_token HttpsToken);
        }
    )*};
    (@one $test:ident: $($name:ident $over:ident),*) => {$(
        #[tokio::test]
        async fn $name() {
            super::$test(super::Federation::new(super::Over::$over)).await;
        }
    )*};
}

over_each_protocol!(
    calls_go_both_ways_and_name_their_sender,
    a_handler_calls_a_third_host,
    payloads_arrive_as_written,
    failures_name_their_layer_and_spare_their_neighbours,
    a_guard_decides_who_may_call,
    concurrent_calls_share_packets_and_get_their_own_answers,
    large_answers_wait_for_room_and_all_arrive,
    a_notice_runs_once,
    a_timeout_says_that_the_request_may_have_arrived,
    a_host_that_is_down_certainly_got_nothing,
    a_call_after_a_restart_just_works,
    a_denied_host_is_refused,
    requests_past_the_running_limit_are_refused_by_name,
    a_shutdown_answers_what_is_running,
    sends_outlast_a_peer_that_is_down,
);

async fn pair(hosts: &Federation) -> (Host, Host, Lab) {
    let lab = Lab::new();
    let a = hosts.start("a.example", [Lab::new().protocol()]).await;
    (a, hosts.start("b.example", [lab.protocol()]).await, lab)
}

async fn ask(host: &Host, action: &str, payload: Value) -> Result<Value, Error> {
    host.call(format!("b.example/lab/bench/{action}"), &payload)
        .await
}

fn code(outcome: Result<Value, Error>) -> String {
    outcome.unwrap_err().failure().unwrap().code().to_owned()
}

async fn calls_go_both_ways_and_name_their_sender(hosts: Federation) {
    let (a, b, _) = pair(&hosts).await;
    assert_eq!(
        ask(&a, "who", json!({})).await.unwrap()["host"],
        "a.example"
    );
    let back: Value = b.call("A.Example.:443/LAB/Bench/who", &()).await.unwrap();
    assert_eq!(back["host"], "b.example");
}

async fn a_handler_calls_a_third_host(hosts: Federation) {
    let (a, _, _) = pair(&hosts).await;
    hosts.start("c.example", [Lab::new().protocol()]).await;
    let seen = ask(&a, "forward", json!({"to": "c.example/lab/bench/who"}))
        .await
        .unwrap();
    assert_eq!(
        seen,
        json!({"host": "b.example", "protocol": "lab", "service": "bench"})
    );
}

async fn payloads_arrive_as_written(hosts: Federation) {
    let (a, _, _) = pair(&hosts).await;
    let text = r#"{"big": 123456789012345678901234567890, "fine":0.10000000000000000000001,"e":1E+400, "s":"é\u0000\ud83d\ude00"}"#;
    let echoed: Payload = a
        .call(
            "b.example/lab/bench/echo",
            &text.parse::<Payload>().unwrap(),
        )
        .await
        .unwrap();
    assert_eq!(echoed.as_str(), text);
}

async fn failures_name_their_layer_and_spare_their_neighbours(hosts: Federation) {
    let (a, _, _) = pair(&hosts).await;
    let cases = [
        ("nope/bench/echo", "unknown-protocol"),
        ("lab/nope/echo", "unknown-service"),
        ("lab/bench/nope", "unknown-action"),
        ("lab/bench/inflate", "invalid-payload"),
        ("lab/bench/fail", "out-of-stock"),
        ("lab/bench/panic", "internal"),
    ];
    let calls = cases.map(|(path, _)| {
        a.call::<_, Value>(format!("b.example/{path}"), &())
            .into_future()
    });
    let (failed, neighbour) = tokio::join!(join_all(calls), ask(&a, "echo", json!({"n": 1})));
    assert_eq!(neighbour.unwrap(), json!({"n": 1}));
    for (outcome, (_, expected)) in failed.into_iter().zip(cases) {
        let error = outcome.unwrap_err();
        assert_eq!(
            (error.kind(), error.failure().unwrap().code()),
            (ErrorKind::Failed, expected)
        );
        assert!(!error.to_string().contains("secret"), "{error}");
    }
    assert_eq!(
        code(ask(&a, "inflate", json!({"bytes": 600_000})).await),
        "too-large"
    );
}

async fn a_guard_decides_who_may_call(hosts: Federation) {
    let guarded = Lab::new()
        .protocol()
        .guard(guard::allow(HostList::new(["c.example"]).unwrap()));
    let b = hosts.start("b.example", [guarded]).await;
    let (a, c) = (
        hosts.start("a.example", []).await,
        hosts.start("c.example", []).await,
    );
    assert_eq!(code(ask(&a, "echo", json!({})).await), "forbidden");
    assert_eq!(ask(&c, "echo", json!({})).await.unwrap(), json!({}));
    assert_eq!(ask(&b, "echo", json!({})).await.unwrap(), json!({}));
}

async fn concurrent_calls_share_packets_and_get_their_own_answers(hosts: Federation) {
    let (a, b, _) = pair(&hosts).await;
    let answers = join_all((0..500).map(|n| ask(&a, "echo", json!({"n": n})))).await;
    for (n, answer) in answers.into_iter().enumerate() {
        assert_eq!(answer.unwrap(), json!({"n": n}));
    }
    let stats = b.stats();
    assert_eq!(stats.messages_received, 500);
    assert!(
        stats.packets_received < 50,
        "{} packets",
        stats.packets_received
    );
}

async fn large_answers_wait_for_room_and_all_arrive(hosts: Federation) {
    let mut limits = Limits::default();
    limits.queued_bytes_per_peer = 1 << 20;
    hosts
        .start_with(
            hosts.config("b.example").limits(limits),
            [Lab::new().protocol()],
        )
        .await;
    let a = hosts.start("a.example", []).await;
    for answer in join_all((0..12).map(|_| ask(&a, "inflate", json!({"bytes": 400_000})))).await {
        assert_eq!(answer.unwrap()["text"].as_str().unwrap().len(), 400_000);
    }
}

async fn a_notice_runs_once(hosts: Federation) {
    let (a, _, lab) = pair(&hosts).await;
    a.notify("b.example/lab/bench/note", &json!({"n": 1}))
        .unwrap();
    until("its answer is back", async || {
        a.stats().messages_received == 1
    })
    .await;
    assert_eq!(lab.seen(), [json!({"n": 1})]);
    assert!(a.stats().dropped.is_empty());
}

async fn a_timeout_says_that_the_request_may_have_arrived(hosts: Federation) {
    let (a, _, lab) = pair(&hosts).await;
    ask(&a, "echo", json!({})).await.unwrap();
    let call = a
        .call::<_, Value>("b.example/lab/bench/hold", &())
        .timeout(Duration::from_millis(500));
    let error = call.await.unwrap_err();
    assert_eq!(
        (error.kind(), error.may_have_been_delivered()),
        (ErrorKind::TimedOut, true)
    );
    until("it has run", async || !lab.seen().is_empty()).await;
    assert_eq!(lab.seen().len(), 1);
}

async fn a_host_that_is_down_certainly_got_nothing(hosts: Federation) {
    let (a, b, _) = pair(&hosts).await;
    b.shutdown().await;
    let error = ask(&a, "echo", json!({})).await.unwrap_err();
    assert_eq!(
        (error.kind(), error.may_have_been_delivered()),
        (ErrorKind::Unreachable, false),
        "{error}"
    );
    let error = a
        .call::<_, ()>("nowhere.invalid/lab/bench/echo", &())
        .await
        .unwrap_err();
    assert_eq!(
        (error.kind(), error.may_have_been_delivered()),
        (ErrorKind::NoSuchHost, false),
        "{error}"
    );
}

async fn a_call_after_a_restart_just_works(hosts: Federation) {
    let (a, mut b, _) = pair(&hosts).await;
    for round in 0..4 {
        assert_eq!(
            ask(&a, "echo", json!({"round": round})).await.unwrap()["round"],
            round
        );
        if round % 2 == 0 {
            b.shutdown().await
        } else {
            b.abort().await
        }
        if round >= 2 {
            ask(&a, "echo", json!({})).await.unwrap_err();
        }
        b = hosts.start("b.example", [Lab::new().protocol()]).await;
    }
    assert_eq!(ask(&a, "echo", json!({})).await.unwrap(), json!({}));
}

async fn a_denied_host_is_refused(hosts: Federation) {
    let (a, b, lab) = pair(&hosts).await;
    ask(&a, "echo", json!({})).await.unwrap();
    b.set_lists(HostList::all(), HostList::new(["A.EXAMPLE"]).unwrap());
    until("b has closed its links", async || {
        b.peers().iter().all(|peer| peer.links.is_empty())
    })
    .await;
    until("a has no socket left", async || {
        a.peers()[0]
            .links
            .iter()
            .all(|link| link.protocol != "phoenix-channel")
    })
    .await;
    let error = ask(&a, "note", json!({})).await.unwrap_err();
    assert_eq!(
        (error.kind(), error.may_have_been_delivered()),
        (ErrorKind::Refused, false),
        "{error}"
    );
    assert!(lab.seen().is_empty());
    let error = b
        .call::<_, ()>("a.example/lab/bench/echo", &())
        .await
        .unwrap_err();
    assert_eq!(error.kind(), ErrorKind::NotAllowed);
}

async fn requests_past_the_running_limit_are_refused_by_name(hosts: Federation) {
    let (mut limits, lab) = (Limits::default(), Lab::new());
    limits.running_per_peer = 3;
    hosts
        .start_with(hosts.config("b.example").limits(limits), [lab.protocol()])
        .await;
    let (a, c) = (
        hosts.start("a.example", []).await,
        hosts.start("c.example", []).await,
    );
    let held = join_all((0..3).map(|n| ask(&a, "hold", json!({"n": n}))));
    let meanwhile = async {
        until("three are running", async || lab.seen().len() == 3).await;
        // A call would wait at its caller, but a send goes out.
        let sent = a.send("b.example/lab/bench/echo", &()).await.unwrap();
        let error = found("it is refused", async || {
            a.outbox().show(sent.id()).await.unwrap()?.entry.last_error
        });
        assert_eq!(
            error.await,
            "overloaded: the limit running-per-peer of 3 is reached"
        );
        ask(&c, "echo", json!({})).await.unwrap();
        lab.release();
    };
    assert!(tokio::join!(held, meanwhile).0.iter().all(Result::is_ok));
}

async fn a_shutdown_answers_what_is_running(hosts: Federation) {
    let (a, b, lab) = pair(&hosts).await;
    let stop = async {
        until("it is running", async || lab.seen().len() == 1).await;
        let meanwhile = async {
            b.stopping().await;
            assert_eq!(code(ask(&a, "echo", json!({})).await), "unavailable");
            lab.release();
        };
        tokio::join!(b.shutdown(), meanwhile);
    };
    assert_eq!(
        tokio::join!(ask(&a, "hold", json!({"n": 7})), stop)
            .0
            .unwrap(),
        json!({"n": 7})
    );
}

async fn sends_outlast_a_peer_that_is_down(hosts: Federation) {
    let (a, b, _) = pair(&hosts).await;
    b.shutdown().await;
    let texts: Vec<_> = (0..20).map(|n| format!("text {n}")).collect();
    let sends = texts.iter().map(|text| {
        a.send(POST_EXAMPLE.at(b.name()), &Post::new(text))
            .order_key("k")
    });
    let receipts = a.outbox().send_all(sends).await.unwrap();
    a.abort().await;

    let a = hosts.start("a.example", []).await;
    let b = hosts
        .start("b.example", [amorphos_example::protocol()])
        .await;
    let answer: Value = a.outbox().answer(receipts[19].id()).await.unwrap();
    assert_eq!(answer, json!({"status": "ok"}));
    assert_eq!(
        a.call(LIST_EXAMPLES.at(b.name()), &Page::default())
            .await
            .unwrap()
            .texts,
        texts
    );
}
