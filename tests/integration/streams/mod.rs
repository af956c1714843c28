//! Streaming actions: their items, their ends, and their bounds.

mod bounds;
mod faults;
mod items;
mod programs;
mod wire;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use amorphos::streams::Items;
use amorphos::testing::Network;
use amorphos::{Action, Config, Context, Error, Failure, Host, Limits, Protocol, Service};
use futures_util::{Stream, stream};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;

use crate::support::federation::name;
use crate::support::wait::until;

const A: &str = "a.example";
const B: &str = "b.example";
pub(crate) const COUNT: Action<Wanted, Number> =
    Action::new("school", "abacus", "count").described("Counts.");
const ENDLESS: u64 = u64::MAX;

/// `count` items, each with a `text` of `bytes`, and `then` what the word says.
#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct Wanted {
    count: u64,
    bytes: usize,
    then: String,
}

pub(crate) fn wanted(count: u64, bytes: usize, then: &str) -> Wanted {
    let then = then.into();
    Wanted { count, bytes, then }
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub(crate) struct Number {
    n: u64,
    text: String,
}

/// Shows what the handlers are doing.
#[derive(Clone, Default)]
pub(crate) struct Abacus {
    made: Arc<AtomicU64>,
    /// Each handler that is alive holds a receiver.
    alive: watch::Sender<()>,
}

impl Abacus {
    fn service(&self) -> Service<Self> {
        Service::with_state("abacus", self.clone())
            .streaming_action(COUNT, count)
            .action("add", async |_: Context<Self>, (): ()| Ok(()))
    }

    pub(crate) fn protocol(&self) -> Protocol {
        Protocol::new("school", "1.0.0").service(self.service())
    }

    fn alive(&self) -> usize {
        self.alive.receiver_count()
    }

    pub(crate) async fn until_dropped(&self) {
        until("the handler is dropped", async || self.alive() == 0).await;
    }
}

async fn count(
    cx: Context<Abacus>,
    wanted: Wanted,
) -> Result<impl Stream<Item = Result<Number, Failure>>, Failure> {
    let alive = cx.state().alive.subscribe();
    match wanted.then.as_str() {
        "refuse" => return Err(Failure::new("no-beads", "come back tomorrow")),
        "never start" => std::future::pending().await,
        _ => {}
    }
    let state = (0, cx, wanted, alive);
    Ok(stream::unfold(state, async |(n, cx, wanted, alive)| {
        let number = |bytes| Number {
            n,
            text: "x".repeat(bytes),
        };
        let item = match wanted.then.as_str() {
            _ if n != wanted.count => Ok(number(wanted.bytes)),
            "end" => return None,
            "wait" => std::future::pending().await,
            "panic" => panic!("on purpose"),
            "grow" => Ok(number(600 << 10)),
            _ => Err(Failure::new("no-beads", "they have run out")),
        };
        cx.state().made.fetch_add(1, SeqCst);
        Some((item, (n + 1, cx, wanted, alive)))
    }))
}

struct Pair {
    network: Network,
    a: Host,
    b: Host,
    abacus: Abacus,
}

impl Pair {
    async fn start() -> Self {
        Self::with(|_| {}).await
    }

    /// `b.example` has the abacus, and these limits.
    async fn with(change: impl FnOnce(&mut Limits)) -> Self {
        let (network, abacus, mut limits) = (Network::new(), Abacus::default(), Limits::default());
        change(&mut limits);
        let b = network.builder(Config::new(name(B)).limits(limits));
        Self {
            a: network.start(A, []).await.unwrap(),
            b: b.protocol(abacus.protocol()).start().await.unwrap(),
            network,
            abacus,
        }
    }

    async fn open(&self, count: u64, bytes: usize, then: &str) -> Items<Number> {
        open(&self.a, wanted(count, bytes, then)).await.unwrap()
    }
}

async fn open(reader: &Host, wanted: Wanted) -> Result<Items<Number>, Error> {
    reader.stream(COUNT.at(&name(B)), &wanted).await
}

/// Checks that the next items are these.
pub(crate) async fn expect(items: &mut Items<Number>, numbers: std::ops::Range<u64>) {
    for n in numbers {
        assert_eq!(items.next().await.unwrap().unwrap().n, n);
    }
}

/// The error that the stream ends with, after any items.
async fn last_error(items: &mut Items<Number>) -> Error {
    loop {
        if let Err(error) = items.next().await.expect("no clean end") {
            assert!(items.next().await.is_none());
            return error;
        }
    }
}
