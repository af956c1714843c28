//! Links that carry few bytes a second, or break over a size, on simulated time.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use amorphos::connection::{ConnectionProtocol, Directory, Gateway, Inlet, Link, async_trait};
use amorphos::store::Store;
use amorphos::wire::{ConnectionInfo, Packet};
use amorphos::{Builder, Config, Error, ErrorKind, Host, HostInfo, HostName, Version};
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep};

use crate::support::federation::name;
use crate::support::lab::Lab;

/// A connection protocol between hosts in this process.
#[derive(Clone)]
struct Pipe {
    name: &'static str,
    bytes_per_second: f64,
    /// A larger packet, either way, breaks the links both ways.
    frame_limit: usize,
    gateways: Arc<Mutex<HashMap<HostName, Gateway>>>,
    broken: Arc<Notify>,
}

fn pipe(name: &'static str, bytes_per_second: f64, frame_limit: usize) -> Pipe {
    let (gateways, broken) = Default::default();
    Pipe {
        name,
        bytes_per_second,
        frame_limit,
        gateways,
        broken,
    }
}

#[async_trait]
impl Directory for Pipe {
    async fn fetch(&self, host: &HostName) -> Result<HostInfo, Error> {
        Ok(self.gateways.lock()[host].host().info())
    }
}

#[async_trait]
impl ConnectionProtocol for Pipe {
    fn name(&self) -> &str {
        self.name
    }

    fn describe(&self, _: &Gateway) -> Vec<ConnectionInfo> {
        vec![ConnectionInfo::new(self.name, Version::new(1, 0, 0))]
    }

    fn start(&self, gateway: Gateway) {
        self.gateways
            .lock()
            .insert(gateway.host().name().clone(), gateway);
    }

    async fn connect(
        &self,
        ours: Gateway,
        peer: HostName,
        _: ConnectionInfo,
    ) -> Result<Box<dyn Link>, Error> {
        let theirs = self.gateways.lock()[&peer].clone();
        Ok(Box::new(PipeLink(
            self.clone(),
            ours.host().name().clone(),
            theirs,
        )))
    }
}

struct PipeLink(Pipe, HostName, Gateway);

#[async_trait]
impl Link for PipeLink {
    async fn send(&self, packet: Packet) -> Result<(), Error> {
        let (Self(pipe, from, to), bytes) = (self, packet.as_str().len());
        sleep(Duration::from_secs_f64(
            bytes as f64 / pipe.bytes_per_second,
        ))
        .await;
        match bytes > pipe.frame_limit {
            true => pipe.broken.notify_waiters(),
            false => to
                .receive(&to.vouch(from.clone()).unwrap(), packet.as_str())
                .await
                .unwrap(),
        }
        Ok(())
    }

    async fn run(&self, inlet: Inlet) -> Result<(), Error> {
        tokio::select! {
            () = self.0.broken.notified() => Err(Error::new(ErrorKind::TooLarge, "closed with code 1009")),
            _ = inlet.closing() => Ok(()),
        }
    }
}

/// Starts `a.example` and `b.example`, and gives the first.
async fn sender(pipes: &[Pipe]) -> Host {
    let start = async |host| {
        let config = Config::new(name(host)).store(Store::temporary().await.unwrap());
        let builder = Builder::new(config).directory(pipes[0].clone());
        let builder = pipes.iter().cloned().fold(builder, Builder::connection);
        builder
            .protocol(Lab::new().protocol())
            .start()
            .await
            .unwrap()
    };
    start("b.example").await;
    start("a.example").await
}

async fn send(from: &Host, action: &str, payload: Value) -> Result<Value, Error> {
    let receipt = from
        .send(format!("b.example/lab/bench/{action}"), &payload)
        .await?;
    from.outbox().answer(receipt.id()).await
}

#[tokio::test(start_paused = true)]
async fn calls_pass_a_backlog_of_large_sends_at_two_megabits() {
    let a = sender(&[pipe("slow", 250_000.0, usize::MAX)]).await;
    let large = json!({"text": "x".repeat(300_000)});
    let sends = (0..40).map(|_| a.send("b.example/lab/bench/note", &large));
    a.outbox().send_all(sends).await.unwrap();
    for _ in 0..8 {
        sleep(Duration::from_secs(2)).await;
        let started = Instant::now();
        a.call::<_, ()>("b.example/lab/bench/echo", &())
            .await
            .unwrap();
        assert!(
            started.elapsed() < Duration::from_secs(3),
            "{:?}",
            started.elapsed()
        );
    }
    sleep(Duration::from_secs(40)).await;
    // So none was sent twice, and the link was kept busy.
    assert_eq!(
        (a.stats().sends_answered, a.stats().messages_sent),
        (40, 48)
    );
}

#[tokio::test(start_paused = true)]
async fn a_large_answer_that_breaks_a_link_makes_no_dead_letter_of_a_small_send() {
    let a = sender(&[pipe("narrow", 1e9, 64 << 10)]).await;
    let large = json!({"bytes": 100_000});
    a.call::<_, Value>("b.example/lab/bench/inflate", &large)
        .await
        .unwrap_err();
    send(&a, "note", json!({"text": "x".repeat(500)}))
        .await
        .unwrap();
}

#[tokio::test(start_paused = true)]
async fn what_does_not_fit_one_protocol_takes_the_next() {
    let a = sender(&[pipe("narrow", 1e9, 64 << 10), pipe("wide", 1e9, usize::MAX)]).await;
    send(&a, "note", json!({})).await.unwrap();
    let answer = send(&a, "inflate", json!({"bytes": 100_000}))
        .await
        .unwrap();
    assert_eq!(answer["text"].as_str().unwrap().len(), 100_000);
    send(&a, "note", answer).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn an_answer_over_a_guessed_limit_makes_no_dead_letter() {
    let a = sender(&[pipe("narrow", 1e9, 64 << 10)]).await;
    let inflate = |bytes| a.send("b.example/lab/bench/inflate", &json!({"bytes": bytes}));
    let receipt = inflate(100_000).await.unwrap();
    sleep(Duration::from_secs(25)).await;
    let waiting = a.outbox().show(receipt.id()).await.unwrap().unwrap();
    let is_told = waiting
        .history
        .iter()
        .any(|setback| setback.error.contains("its answer is too large"));
    assert!(is_told && !waiting.entry.dead, "{waiting:?}");
}
