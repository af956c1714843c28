//! Handlers that share a task.

use std::sync::{Arc, mpsc};
use std::time::Duration;

use amorphos::{Context, Failure, Host, Limits, Service};
use futures_util::future::join_all;
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::time::{Instant, sleep};

use super::{code, shop};
use crate::support::federation::{Federation, Over};

const WORK: &str = "b.example/shop/desk/work";

type Gate = Arc<Mutex<mpsc::Receiver<()>>>;

async fn work(cx: Context<Gate>, told: Value) -> Result<(), Failure> {
    // The first wait ends when the handler is moved into its crew, and the second within it.
    tokio::task::yield_now().await;
    tokio::task::yield_now().await;
    match told["then"].as_str() {
        Some("block") => _ = cx.state().lock().recv_timeout(Duration::from_secs(90)),
        Some("hang") => sleep(Duration::from_secs(86_400)).await,
        Some("panic") => panic!("as asked"),
        _ => {}
    }
    Ok(())
}

/// Gives the caller, once the action is known to be quick, and what ends a handler's blocking.
async fn start(hosts: &Federation, handler_timeout: Duration) -> (Host, mpsc::Sender<()>) {
    let ((open, gate), mut limits) = (mpsc::channel(), Limits::default());
    limits.handler_timeout = handler_timeout;
    let desk = Service::with_state("desk", Arc::new(Mutex::new(gate))).action("work", work);
    hosts
        .start_with(hosts.config("b.example").limits(limits), [shop(desk)])
        .await;
    let a = hosts.start("a.example", []).await;
    for _ in 0..100 {
        a.call::<_, ()>(WORK, &()).await.unwrap();
    }
    (a, open)
}

#[tokio::test(flavor = "multi_thread", worker_threads = 3)]
async fn a_handler_that_blocks_does_not_hold_up_the_rest_of_its_packet() {
    let hosts = Federation::new(Over::Memory);
    let (a, open) = start(&hosts, Duration::from_secs(100)).await;
    // Keeps a thread awake: tokio may otherwise leave its timers to the one that is blocked.
    let (stop, stopped) = mpsc::channel::<()>();
    let runtime = tokio::runtime::Handle::current();
    std::thread::spawn(move || {
        while stopped.recv_timeout(Duration::from_millis(5)) == Err(mpsc::RecvTimeoutError::Timeout)
        {
            runtime.spawn(async {});
        }
    });
    let call = |then| {
        a.call::<_, ()>(WORK, &json!({"then": then}))
            .timeout(Duration::from_secs(60))
    };
    let others = async {
        let outcomes = join_all((0..50).map(|_| call("end").into_future())).await;
        open.send(()).unwrap();
        outcomes
    };
    let (blocked, others) = tokio::join!(call("block"), others);
    drop(stop);
    assert!(
        blocked.is_ok() && others.iter().all(Result::is_ok),
        "{blocked:?} {others:?}"
    );
}

#[tokio::test(start_paused = true)]
async fn a_panic_or_the_handler_timeout_ends_only_its_own_request() {
    let hosts = Federation::new(Over::Memory);
    let (a, _open) = start(&hosts, Duration::from_secs(2)).await;
    let call = |then| a.call::<_, ()>(WORK, &json!({"then": then}));
    let began = Instant::now();
    let (panics, hangs, ends) = tokio::join!(call("panic"), call("hang"), call("end"));
    assert_eq!([code(panics), code(hangs)], ["internal", "unavailable"]);
    assert_eq!((ends.ok(), began.elapsed().as_secs()), (Some(()), 2));
}
