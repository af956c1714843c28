//! A service protocol whose handlers do whatever a test needs of one.

use std::sync::Arc;

use amorphos::{Context, Failure, Payload, Protocol, Service};
use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::sync::Semaphore;

/// What the handlers of `lab/bench` have seen, and the gate that `hold` waits at.
#[derive(Clone)]
pub(crate) struct Lab {
    seen: Arc<Mutex<Vec<Value>>>,
    gate: Arc<Semaphore>,
}

#[derive(Deserialize)]
struct Forward {
    to: String,
}

#[derive(Deserialize)]
struct Size {
    bytes: usize,
}

impl Lab {
    pub(crate) fn new() -> Self {
        Self {
            seen: Arc::default(),
            gate: Arc::new(Semaphore::new(0)),
        }
    }

    /// The payloads that `note` and `hold` have been run with.
    pub(crate) fn seen(&self) -> Vec<Value> {
        self.seen.lock().clone()
    }

    /// Lets every `hold` answer, now and later.
    pub(crate) fn release(&self) {
        self.gate.close();
    }

    pub(crate) fn protocol(&self) -> Protocol {
        type Cx = Context<Lab>;
        let bench = Service::with_state("bench", self.clone())
            .action("echo", async |_: Cx, payload: Payload| Ok(payload))
            .action("note", async |cx: Cx, value: Value| {
                cx.state().seen.lock().push(value);
                Ok(())
            })
            .action("hold", async |cx: Cx, value: Value| {
                cx.state().seen.lock().push(value.clone());
                _ = cx.state().gate.acquire().await;
                Ok(value)
            })
            .action("who", async |cx: Cx, (): ()| Ok(json!(cx.sender())))
            .action("forward", async |cx: Cx, Forward { to }| {
                Ok(cx.call::<_, Payload>(to, &()).await?)
            })
            .action("inflate", async |_: Cx, Size { bytes }| {
                Ok(json!({"text": "x".repeat(bytes)}))
            })
            .action("fail", async |_: Cx, (): ()| {
                Err::<(), _>(Failure::new("out-of-stock", "none left"))
            })
            .action("panic", async |_: Cx, (): ()| -> Result<(), Failure> {
                panic!("a secret detail")
            });
        Protocol::new("lab", "1.0.0").service(bench)
    }
}
