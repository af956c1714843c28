//! A handler that calls on: a failure speaks for the host that sends it.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use amorphos::testing::Network;
use amorphos::{Context, Failure, HostList, Payload, Service};
use serde_json::{Value, json};
use tracing_subscriber::Layer;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::registry::LookupSpan;

use super::{code, shop};
use crate::support::wait::until;

async fn fail(_: Context, asked: Value) -> Result<(), Failure> {
    let code = asked["code"].as_str().unwrap().to_owned();
    Err(Failure::new(code, "the words of c"))
}

async fn forward(cx: Context, asked: Value) -> Result<Payload, Failure> {
    Ok(cx.call(asked["to"].as_str().unwrap(), &asked).await?)
}

#[tokio::test]
async fn only_an_applications_own_codes_pass_through_from_a_third_host() {
    let network = Network::new();
    let desk = || {
        shop(
            Service::new("desk")
                .action("fail", fail)
                .action("forward", forward),
        )
    };
    network.start("c.example", [desk()]).await.unwrap();
    let b = network.start("b.example", [desk()]).await.unwrap();
    let a = network.start("a.example", []).await.unwrap();
    let through_b = |host, code| {
        let asked = json!({"to": format!("{host}/shop/desk/fail"), "code": code});
        a.call::<_, ()>("b.example/shop/desk/forward", &asked)
    };
    for standard in [
        "forbidden",
        "unknown-protocol",
        "unknown-service",
        "unknown-action",
        "invalid-payload",
        "too-large",
        "overloaded",
        "unavailable",
        "internal",
    ] {
        let error = through_b("c.example", standard).await.unwrap_err();
        assert_eq!(error.code(), Some("unavailable"));
        assert!(!error.to_string().contains("words of c"), "{error}");
        // Another service of the same host does speak for it.
        assert_eq!(code(through_b("b.example", standard).await), standard);
    }
    let own = through_b("c.example", "out-of-stock").await.unwrap_err();
    assert_eq!(own.to_string(), "out-of-stock: the words of c");
    b.set_lists(
        HostList::all(),
        HostList::from_iter(["c.example".parse().unwrap()]),
    );
    assert_eq!(code(through_b("c.example", "any").await), "unavailable");
}

#[tokio::test(start_paused = true)]
async fn a_send_succeeds_once_the_third_hosts_allow_list_is_mended() {
    let (network, is_open) = (Network::new(), Arc::new(AtomicBool::new(false)));
    let opened = is_open.clone();
    let at_c = Service::new("desk")
        .action("take", async |_: Context, _: Value| {
            Ok(json!({"taken": true}))
        })
        .guard(move |_| {
            opened
                .load(SeqCst)
                .then_some(())
                .ok_or(Failure::forbidden("no"))
        });
    let c = network.start("c.example", [shop(at_c)]).await.unwrap();
    let at_b = Service::new("desk").durable_action("forward", forward);
    network.start("b.example", [shop(at_b)]).await.unwrap();
    let a = network.start("a.example", []).await.unwrap();

    let asked = json!({"to": "c.example/shop/desk/take"});
    let receipt = a.send("b.example/shop/desk/forward", &asked).await.unwrap();
    until("c has refused", async || c.stats().actions[0].failures > 0).await;
    is_open.store(true, SeqCst);
    let answer: Value = a.outbox().answer(receipt.id()).await.unwrap();
    assert_eq!(answer, json!({"taken": true}));
}

/// Notes the most ancestors that any span has had, since those cannot be freed before it.
struct Deepest(Arc<AtomicUsize>);

impl<S: tracing::Subscriber + for<'a> LookupSpan<'a>> Layer<S> for Deepest {
    fn on_enter(&self, id: &tracing::Id, cx: tracing_subscriber::layer::Context<'_, S>) {
        self.0.fetch_max(cx.span_scope(id).unwrap().count(), SeqCst);
    }
}

#[tokio::test]
async fn a_handler_that_notifies_its_own_host_builds_no_chain_of_spans() {
    let (deepest, runs) = <(Arc<AtomicUsize>, Arc<AtomicUsize>)>::default();
    // With only one subscriber, tracing lets the first thread that reaches a span decide whether
    // anyone wants it, and that may be another test's.
    let _second = tracing::Dispatch::new(tracing_subscriber::registry());
    let subscriber = tracing_subscriber::registry().with(Deepest(deepest.clone()));
    let _installed = tracing::subscriber::set_default(subscriber);
    let to = "test.example/shop/desk/again";
    let again = move |cx: Context<Arc<AtomicUsize>>, (): ()| async move {
        if cx.state().fetch_add(1, SeqCst) < 200 {
            cx.notify(to, &())?;
        }
        Ok(())
    };
    let desk = Service::with_state("desk", runs.clone()).action("again", again);
    let host = amorphos::testing::host([shop(desk)]).await.unwrap();
    host.notify(to, &()).unwrap();
    until("it has gone round", async || runs.load(SeqCst) > 200).await;
    assert_eq!(deepest.load(SeqCst), 1);
}
