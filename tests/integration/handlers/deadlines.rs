//! How long a caller waits, and what its going does to a handler.

use std::sync::Arc;
use std::time::Duration;

use amorphos::middleware::tower;
use amorphos::testing::Network;
use amorphos::{Config, Context, ErrorKind, Failure, Host, Limits, Protocol, Service};
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::time::{sleep, timeout};
use tower::limit::ConcurrencyLimitLayer;

use super::shop;
use crate::support::federation::{Federation, Over, name};
use crate::support::wait::until;

const SECOND: Duration = Duration::from_secs(1);
const HOUR: Duration = Duration::from_secs(3600);

type Log = Arc<Mutex<Vec<String>>>;
type Cx = Context<Log>;

/// Answers with its deadline in whole seconds, after the seconds that it is told to sleep.
async fn left(cx: Cx, asked: Value) -> Result<Value, Failure> {
    cx.state().lock().push("began".into());
    let left = cx.deadline().map(|left| left.as_secs_f64().round() as u64);
    sleep(SECOND * asked["sleep"].as_u64().unwrap_or(0) as u32).await;
    cx.state().lock().push("ended".into());
    Ok(json!({"left": left}))
}

/// Sleeps 2 s, and asks `c.example` what is left.
async fn relay(cx: Cx, asked: Value) -> Result<Value, Failure> {
    sleep(2 * SECOND).await;
    let to = "c.example/shop/desk/left";
    let call = match asked["by"].as_str() {
        Some("host") => cx.host().call(to, &()),
        Some("longer") => cx.call(to, &()).timeout(HOUR),
        Some("ignoring") => cx.call(to, &()).ignore_deadline(),
        _ => cx.call(to, &()),
    };
    Ok(call.await?)
}

async fn watch(cx: Cx, (): ()) -> Result<(), Failure> {
    cx.state().lock().push("began".into());
    // It asks anew at each step, as a job in a loop would.
    let mut how = "ended";
    for _ in 0..400 {
        if timeout(SECOND / 2, cx.cancelled()).await.is_ok() {
            how = "cancelled";
            break;
        }
    }
    cx.state()
        .lock()
        .push(format!("{how} {}", cx.is_cancelled()));
    Ok(())
}

fn desk(log: &Log) -> Service<Log> {
    Service::with_state("desk", log.clone())
        .action("left", left)
        .action("relay", relay)
        .durable_action("relay-durably", relay)
        .action("watch", watch)
        .durable_action("watch-durably", watch)
        .action("ask-late", async |cx: Cx, (): ()| {
            sleep(5 * SECOND).await;
            cx.state().lock().push(cx.is_cancelled().to_string());
            Ok(())
        })
}

/// `a.example`, which calls `b.example`, whose log this gives.
async fn hosts(network: &Network) -> (Host, Log) {
    let log = Log::default();
    network
        .start("b.example", [shop(desk(&log))])
        .await
        .unwrap();
    let c = shop(desk(&Log::default()));
    network.start("c.example", [c]).await.unwrap();
    (network.start("a.example", []).await.unwrap(), log)
}

fn ask(a: &Host, action: &str, payload: Value) -> amorphos::Call<Value> {
    a.call(format!("b.example/shop/desk/{action}"), &payload)
}

#[tokio::test(start_paused = true)]
async fn a_call_has_its_callers_timeout_as_its_deadline_and_a_send_has_none() {
    let (a, _) = hosts(&Network::new()).await;
    assert_eq!(ask(&a, "left", json!({})).await.unwrap()["left"], 10);
    let long = ask(&a, "left", json!({})).timeout(HOUR);
    assert_eq!(long.await.unwrap()["left"], 3600);
    let receipt = a.send("b.example/shop/desk/left", &()).await.unwrap();
    let answer: Value = a.outbox().answer(receipt.id()).await.unwrap();
    assert_eq!(answer["left"], Value::Null);
}

#[tokio::test(start_paused = true)]
async fn calls_in_a_handler_inherit_its_deadline_unless_it_opts_out_or_is_durable() {
    let (a, _) = hosts(&Network::new()).await;
    for (action, by, left) in [
        ("relay", "context", 5),
        ("relay", "host", 5),
        ("relay", "longer", 5),
        ("relay", "ignoring", 10),
        ("relay-durably", "context", 10),
    ] {
        let call = ask(&a, action, json!({"by": by})).timeout(7 * SECOND);
        assert_eq!(call.await.unwrap()["left"], left, "{action} by {by}");
    }
}

#[tokio::test(start_paused = true)]
async fn time_in_the_callers_queue_is_taken_off_the_deadline() {
    let (network, mut limits) = (Network::new(), Limits::default());
    limits.running_per_peer = 1;
    let b = network.builder(Config::new(name("b.example")).limits(limits));
    let desk = Service::with_state("desk", Log::default()).action("left", left);
    b.protocol(shop(desk)).start().await.unwrap();
    let a = network.start("a.example", []).await.unwrap();
    let slow = || ask(&a, "left", json!({"sleep": 4})).into_future();
    let (first, second) = tokio::join!(biased; slow(), slow());
    assert_eq!([&first.unwrap()["left"], &second.unwrap()["left"]], [10, 6]);
}

#[tokio::test(start_paused = true)]
async fn a_request_that_is_past_its_deadline_when_its_turn_comes_is_not_run() {
    let (network, log) = (Network::new(), Log::default());
    let one_at_a_time = desk(&log).middleware(tower(ConcurrencyLimitLayer::new(1)));
    network
        .start("b.example", [shop(one_at_a_time)])
        .await
        .unwrap();
    let a = network.start("a.example", []).await.unwrap();
    let first = ask(&a, "left", json!({"sleep": 5})).into_future();
    let second = async {
        until("the first runs", async || !log.lock().is_empty()).await;
        ask(&a, "left", json!({})).timeout(SECOND).await
    };
    let (first, second) = tokio::join!(first, second);
    assert!(first.is_ok() && second.unwrap_err().kind() == ErrorKind::TimedOut);
    sleep(10 * SECOND).await;
    assert_eq!(*log.lock(), ["began", "ended"]);
}

#[tokio::test(start_paused = true)]
async fn a_timeout_ms_that_is_not_a_small_whole_number_is_ignored() {
    let (network, seen) = (Network::new(), Arc::new(Mutex::new(Vec::new())));
    let desk = Service::with_state("desk", seen.clone()).action("note", async |cx, (): ()| {
        cx.state().lock().push(cx.deadline().is_some());
        Ok(())
    });
    network.start("b.example", [shop(desk)]).await.unwrap();
    network.start("a.example", []).await.unwrap();
    let values = [
        "5000",
        " 5000",
        "-1",
        "1.5",
        "\"5\"",
        "null",
        "{}",
        "99999999999999999999",
    ];
    for (n, value) in values.into_iter().enumerate() {
        let packet = format!(
            r#"{{"messages":[{{"sender":{{"host":"a.example","protocol":"shop","service":"desk"}},"id":"{n}","host":"b.example","protocol":"shop","service":"desk","action":"note","payload":{{}},"timeout-ms":{value}}}]}}"#
        );
        network
            .inject("a.example", "b.example", &packet)
            .await
            .unwrap();
        until("it has run", async || seen.lock().len() > n).await;
        assert_eq!(seen.lock()[n], n < 2, "{value}");
    }
}

#[tokio::test(start_paused = true)]
async fn only_a_plain_handler_that_asks_is_stopped_when_its_caller_goes() {
    for (action, expected) in [
        ("watch", vec!["began", "cancelled true"]),
        ("ask-late", vec!["true"]),
        ("left", vec!["began", "ended"]),
        ("watch-durably", vec!["began", "ended false"]),
    ] {
        for by_dropping in [true, false] {
            let (a, log) = hosts(&Network::new()).await;
            let payload = if action == "left" {
                json!({"sleep": 60})
            } else {
                json!({})
            };
            let call = ask(&a, action, payload);
            match by_dropping {
                true => assert!(timeout(2 * SECOND, call.timeout(HOUR)).await.is_err()),
                false => assert!(call.timeout(2 * SECOND).await.is_err()),
            }
            sleep(250 * SECOND).await;
            assert_eq!(*log.lock(), expected, "{action}, {by_dropping}");
        }
    }
}

#[tokio::test]
async fn a_dropped_call_is_cancelled_over_every_connection_protocol() {
    for over in [Over::PhoenixChannel, Over::HttpsJwt, Over::HttpsToken] {
        let (hosts, log) = (Federation::new(over), Log::default());
        let b = hosts.start("b.example", [shop(desk(&log))]).await;
        let a = hosts.start("a.example", []).await;
        tokio::select! {
            _ = ask(&a, "watch", json!({})).timeout(HOUR) => unreachable!(),
            () = until("it runs", async || log.lock().len() == 1) => {}
        }
        until("it stops", async || log.lock().len() == 2).await;
        assert_eq!(log.lock()[1], "cancelled true");
        assert!(b.stats().refused.is_empty());
    }
}

#[tokio::test]
async fn a_handler_learns_that_its_callers_host_has_died() {
    let (hosts, log) = (Federation::new(Over::PhoenixChannel), Log::default());
    hosts.start("b.example", [shop(desk(&log))]).await;
    let a = hosts
        .start("a.example", [Protocol::new("shop", "1.0.0").timeout(HOUR)])
        .await;
    let call = tokio::spawn(ask(&a, "watch", json!({})).into_future());
    until("it runs", async || log.lock().len() == 1).await;
    a.abort().await;
    assert!(call.await.unwrap().is_err());
    until("it stops", async || log.lock().len() == 2).await;
    assert_eq!(log.lock()[1], "cancelled true");
}
