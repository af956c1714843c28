//! A service protocol that writes down what it is told, so that tests can count effects.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use amorphos::outbox::{Entry, Filter};
use amorphos::store::{Schema, sql};
use amorphos::testing::Network;
use amorphos::{Action, Context, Failure, Host, HostName, Protocol, Service};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep};

use crate::support::lab::Lab;

pub(super) const WRITE: Action<Line, Written> = Action::new("diary", "pages", "write");
const SCHEMA: Schema = Schema::new(
    "diary",
    &["CREATE TABLE diary (seq BIGSERIAL PRIMARY KEY, text TEXT NOT NULL)"],
);

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Line {
    pub(super) text: String,
    /// Sent on to this host, in order, with the answer.
    pub(super) copy_to: Option<HostName>,
    pub(super) wait_before: Option<Duration>,
    /// With the transaction open.
    pub(super) wait_after: Option<Duration>,
    pub(super) call_after: bool,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Written {
    pub(super) run: usize,
}

pub(super) fn line(text: impl ToString) -> Line {
    Line {
        text: text.to_string(),
        ..Line::default()
    }
}

#[derive(Clone, Default)]
pub(super) struct Diary {
    runs: Arc<AtomicUsize>,
    /// Texts that fail after they are written, with this code.
    failing: Arc<Mutex<Vec<(String, &'static str)>>>,
}

impl Diary {
    pub(super) fn runs(&self) -> usize {
        self.runs.load(Ordering::Relaxed)
    }

    pub(super) fn fail(&self, texts: &[(&str, &'static str)]) {
        *self.failing.lock() = texts
            .iter()
            .map(|(text, code)| (text.to_string(), *code))
            .collect();
    }

    pub(super) fn protocol(&self) -> Protocol {
        self.with(Service::with_state("pages", self.clone()).durable_action(WRITE, write))
    }

    pub(super) fn batched(&self) -> Protocol {
        self.with(Service::with_state("pages", self.clone()).batched_action(WRITE, write))
    }

    pub(super) fn without_duplicate_check(&self) -> Protocol {
        self.with(Service::with_state("pages", self.clone()).action(WRITE, write))
    }

    fn with(&self, pages: Service<Self>) -> Protocol {
        Protocol::new("diary", "1.0.0")
            .schema(SCHEMA)
            .service(pages)
    }
}

async fn write(cx: Context<Diary>, told: Line) -> Result<Written, Failure> {
    let run = cx.state().runs.fetch_add(1, Ordering::Relaxed) + 1;
    if let Some(wait) = told.wait_before {
        tokio::time::sleep(wait).await;
    }
    cx.transaction()
        .await?
        .execute(sql("INSERT INTO diary (text) VALUES ($1)").bind(&told.text))
        .await?;
    if let Some(host) = &told.copy_to {
        cx.send(WRITE.at(host), &line(&told.text))
            .order_key("copies")
            .await?;
    }
    if let Some(wait) = told.wait_after {
        tokio::time::sleep(wait).await;
    }
    if told.call_after {
        cx.host()
            .call(WRITE.at(cx.sender().host()), &line("never"))
            .await?;
    }
    match cx
        .state()
        .failing
        .lock()
        .iter()
        .find(|(text, _)| *text == told.text)
    {
        Some((_, code)) => Err(Failure::new(*code, "as asked")),
        None => Ok(Written { run }),
    }
}

pub(super) async fn texts(host: &Host) -> Vec<String> {
    let rows = host
        .store()
        .await
        .unwrap()
        .fetch_all(sql("SELECT text FROM diary ORDER BY seq"))
        .await
        .unwrap();
    rows.iter().map(|row| row.get(0).unwrap()).collect()
}

pub(super) async fn waiting(host: &Host) -> Vec<Entry> {
    host.outbox().list(&Filter::all(), 100_000).await.unwrap()
}

pub(super) async fn pair(network: &Network, diary: &Diary) -> (Host, Host) {
    let start = async |host| {
        network
            .start(host, [diary.protocol(), Lab::new().protocol()])
            .await
            .unwrap()
    };
    (start("a.example").await, start("b.example").await)
}

pub(super) async fn send_many(from: &Host, to: &Host, count: usize) {
    from.outbox()
        .send_all((0..count).map(|n| from.send(WRITE.at(to.name()), &line(n))))
        .await
        .unwrap();
}

pub(super) async fn drained(host: &Host) -> Duration {
    let started = Instant::now();
    while host.stats().sends_answered < host.stats().sends_stored {
        assert!(
            started.elapsed() < Duration::from_secs(900),
            "{:?}",
            waiting(host).await.first()
        );
        sleep(Duration::from_millis(10)).await;
    }
    started.elapsed()
}
