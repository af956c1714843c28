//! Middleware, and tower layers as middleware.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use amorphos::middleware::{Next, tower};
use amorphos::store::{Schema, sql};
use amorphos::testing::{self, Network};
use amorphos::{Config, Context, Failure, Host, Payload, Request, Service};
use futures_util::future::join_all;
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::time::sleep;
use tower::limit::ConcurrencyLimitLayer;
use tower::timeout::TimeoutLayer;

use super::{code, shop};
use crate::support::federation::name;

const TABLES: Schema = Schema::new(
    "shop",
    &[
        "CREATE TABLE customers (host TEXT, id BIGINT); CREATE TABLE orders (n BIGINT);
       INSERT INTO customers VALUES ('ada.example', 7)",
    ],
);

async fn order(cx: Context, _: Value) -> Result<(), Failure> {
    let insert = sql("INSERT INTO orders VALUES (1)");
    cx.transaction().await?.execute(insert).await?;
    Ok(())
}

async fn orders(host: &Host) -> usize {
    let store = host.store().await.unwrap();
    let rows = store.fetch_all(sql("SELECT n FROM orders")).await;
    rows.unwrap().len()
}

#[tokio::test]
async fn a_guard_that_asks_the_database_refuses_or_leaves_a_value() {
    #[derive(Clone)]
    struct Customer(i64);

    async fn customers_only(cx: Context, next: Next) -> Result<Payload, Failure> {
        let query = sql("SELECT id FROM customers WHERE host = $1");
        let query = query.bind(cx.sender().host().as_str());
        let row = cx.store()?.fetch_optional(query).await?;
        cx.insert(Customer(row.ok_or(Failure::forbidden("who?"))?.get(0)?));
        next.run().await
    }
    let desk = Service::new("desk")
        .middleware(customers_only)
        .action("who", async |cx: Context, (): ()| {
            Ok(json!({"id": cx.get::<Customer>().unwrap().0}))
        });
    let host = testing::host([shop(desk).schema(TABLES)]).await.unwrap();
    let who = |sender| host.call_as::<_, Value>(sender, "test.example/shop/desk/who", &());
    assert_eq!(who("ada.example").await.unwrap(), json!({"id": 7}));
    assert_eq!(code(who("eve.example").await), "forbidden");
}

#[tokio::test]
async fn layers_run_from_the_host_inwards_and_see_the_answer() {
    let log = Arc::new(Mutex::new(Vec::new()));
    let noting = |label: &'static str| {
        let log = log.clone();
        move |_: Context, next: Next| {
            let log = log.clone();
            async move {
                log.lock().push(label.to_owned());
                let outcome = next.run().await;
                let code = outcome.as_ref().map_or_else(Failure::code, |_| "ok");
                log.lock().push(format!("{label} {code}"));
                outcome
            }
        }
    };
    let guard = |request: &Request| match request.payload().as_str() {
        "{}" => Ok(()),
        _ => Err(Failure::forbidden("no")),
    };
    let desk = Service::new("desk")
        .middleware(noting("service"))
        .action("open", async |_: Context, _: Value| Ok(()));
    let host = Network::new()
        .builder(Config::new(name("b.example")))
        .protocol(shop(desk).middleware(noting("protocol")).guard(guard))
        .middleware(noting("host"))
        .start()
        .await
        .unwrap();

    let open = |payload| host.call::<_, ()>("b.example/shop/desk/open", &payload);
    open(json!({})).await.unwrap();
    assert_eq!(
        std::mem::take(&mut *log.lock()).join(", "),
        "host, protocol, service, service ok, protocol ok, host ok"
    );
    assert_eq!(code(open(json!({"a": 1})).await), "forbidden");
    assert_eq!(
        log.lock().join(", "),
        "host, protocol, protocol forbidden, host forbidden"
    );
}

#[tokio::test]
async fn a_handlers_writes_commit_before_middleware_goes_on_and_its_own_are_undone_if_it_refuses() {
    let desk = Service::new("desk")
        .middleware(async |cx: Context, next: Next| {
            if cx.payload().as_str() != "{}" {
                order(cx, json!({})).await?;
                return Err(Failure::forbidden("no"));
            }
            next.run().await?;
            // The write lock is free again, so a call is allowed.
            cx.host().describe(cx.host().name(), None).await?;
            Payload::new(&json!({"orders": orders(cx.host()).await}))
        })
        .action("plain", order)
        .durable_action("durable", order);
    let host = testing::host([shop(desk).schema(TABLES)]).await.unwrap();
    for (action, count) in [("plain", 1), ("durable", 2)] {
        let to = format!("test.example/shop/desk/{action}");
        assert_eq!(
            code(host.call::<_, ()>(&to, &json!({"a": 1})).await),
            "forbidden"
        );
        let answer: Value = host.call(&to, &()).await.unwrap();
        assert_eq!(answer, json!({"orders": count}));
    }
}

#[tokio::test]
async fn a_panic_or_an_oversized_answer_in_middleware_is_a_failure() {
    let desk = Service::new("desk")
        .middleware(
            async |cx: Context, _: Next| match cx.request().to().action() {
                "panic" => panic!("a secret"),
                _ => Payload::new(&json!({"text": "x".repeat(1 << 20)})),
            },
        )
        .action("panic", async |_: Context, (): ()| Ok(()))
        .action("inflate", async |_: Context, (): ()| Ok(()));
    let host = testing::host([shop(desk)]).await.unwrap();
    let call = |action| host.call::<_, ()>(format!("test.example/shop/desk/{action}"), &());
    assert_eq!(code(call("panic").await), "internal");
    assert_eq!(code(call("inflate").await), "too-large");
}

#[tokio::test(start_paused = true)]
async fn a_tower_concurrency_limit_holds_across_the_actions_under_it() {
    type Counts = Arc<[AtomicUsize; 2]>;
    async fn work(cx: Context<Counts>, (): ()) -> Result<(), Failure> {
        let [now, most] = &**cx.state();
        most.fetch_max(now.fetch_add(1, SeqCst) + 1, SeqCst);
        sleep(Duration::from_millis(100)).await;
        now.fetch_sub(1, SeqCst);
        Ok(())
    }
    let counts = Counts::default();
    let desk = Service::with_state("desk", counts.clone())
        .middleware(tower(ConcurrencyLimitLayer::new(3)))
        .action("one", work)
        .action("two", work);
    let host = testing::host([shop(desk)]).await.unwrap();
    let call = |n: usize| {
        let to = format!("test.example/shop/desk/{}", ["one", "two"][n % 2]);
        host.call::<_, ()>(to, &()).into_future()
    };
    assert!(join_all((0..20).map(call)).await.iter().all(Result::is_ok));
    assert_eq!(counts[1].load(SeqCst), 3);
}

#[tokio::test(start_paused = true)]
async fn a_tower_layers_own_error_is_unavailable_and_a_handlers_failure_stays() {
    let desk = Service::new("desk")
        .middleware(tower(TimeoutLayer::new(Duration::from_secs(1))))
        .action("hang", async |_: Context, (): ()| {
            std::future::pending::<Result<(), _>>().await
        })
        .action("fail", async |_: Context, (): ()| {
            Err::<(), _>(Failure::new("out-of-stock", "none left"))
        });
    let host = testing::host([shop(desk)]).await.unwrap();
    let call = |action| host.call::<_, ()>(format!("test.example/shop/desk/{action}"), &());
    assert_eq!(code(call("hang").await), "unavailable");
    assert_eq!(code(call("fail").await), "out-of-stock");
}

#[tokio::test]
async fn each_request_of_an_ordered_run_passes_the_hosts_middleware_and_the_run_does_not() {
    let (network, seen) = (Network::new(), Arc::new(AtomicUsize::new(0)));
    let config = Config::new(name("b.example")).store(network.store("b.example").await.unwrap());
    let counted = seen.clone();
    let b = network
        .builder(config)
        .protocol(shop(Service::new("desk").batched_action("order", order)).schema(TABLES))
        // If the run took the one place, its requests would wait for ever.
        .middleware(tower(ConcurrencyLimitLayer::new(1)))
        .middleware(move |_, next| {
            counted.fetch_add(1, SeqCst);
            next.run()
        });
    let (b, a) = (
        b.start().await.unwrap(),
        network.start("a.example", []).await.unwrap(),
    );
    let send = |n| {
        a.send("b.example/shop/desk/order", &json!({"n": n}))
            .order_key("k")
    };
    let receipts = a.outbox().send_all((0..50).map(send)).await.unwrap();
    a.outbox().answer::<()>(receipts[49].id()).await.unwrap();
    assert_eq!((orders(&b).await, seen.load(SeqCst)), (50, 50));
}

#[tokio::test]
async fn middleware_that_answers_by_itself_commits_its_own_writes_but_never_half_of_a_handlers() {
    let fall_back = async |cx: Context, next: Next| {
        if cx.request().to().action() == "cached" {
            order(cx, json!({})).await?;
        } else {
            _ = tokio::time::timeout(Duration::from_millis(200), next.run()).await;
        }
        Ok(Payload::default())
    };
    let hang = async |cx: Context, all: Value| {
        order(cx, all).await?;
        std::future::pending::<Result<(), _>>().await
    };
    let desk = Service::new("desk")
        .middleware(|_, next| next.run())
        .middleware(fall_back)
        .action("hang", hang)
        .action("cached", hang);
    let host = testing::host([shop(desk).schema(TABLES)]).await.unwrap();
    for (action, count) in [("hang", 0), ("cached", 1)] {
        let to = format!("test.example/shop/desk/{action}");
        host.call::<_, ()>(to, &()).await.unwrap();
        assert_eq!(orders(&host).await, count, "{action}");
    }
}
