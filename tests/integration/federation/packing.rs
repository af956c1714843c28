//! When packets leave, and with how many messages, on a link that takes four at once.

use std::sync::Arc;
use std::time::Duration;

use amorphos::connection::{ConnectionProtocol, Directory, Gateway, Link, async_trait};
use amorphos::wire::{ConnectionInfo, Packet};
use amorphos::{Config, Error, Host, HostInfo, HostName, Version};
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::time::{Instant, sleep};

use crate::support::federation::name;

#[derive(Clone, Default)]
struct Pipe {
    /// How long it takes over each packet from now on.
    time: Arc<Mutex<Duration>>,
    packets: Arc<Mutex<Vec<(Instant, usize)>>>,
}

#[async_trait]
impl Directory for Pipe {
    async fn fetch(&self, _: &HostName) -> Result<HostInfo, Error> {
        let info = json!({
            "amorphos-version": "0.1.0",
            "connection-protocols": [{"name": "pipe", "version": "1.0.0"}],
            "service-protocols": [],
        });
        Ok(HostInfo::parse(info.to_string().as_bytes()).unwrap())
    }
}

#[async_trait]
impl ConnectionProtocol for Pipe {
    fn name(&self) -> &str {
        "pipe"
    }

    fn describe(&self, _: &Gateway) -> Vec<ConnectionInfo> {
        vec![ConnectionInfo::new("pipe", Version::new(1, 0, 0))]
    }

    async fn connect(
        &self,
        _: Gateway,
        _: HostName,
        _: ConnectionInfo,
    ) -> Result<Box<dyn Link>, Error> {
        Ok(Box::new(self.clone()))
    }
}

#[async_trait]
impl Link for Pipe {
    async fn send(&self, packet: Packet) -> Result<(), Error> {
        let packet: Value = serde_json::from_str(packet.as_str()).unwrap();
        let messages = packet["messages"].as_array().unwrap().len();
        self.packets.lock().push((Instant::now(), messages));
        let time = *self.time.lock();
        sleep(time).await;
        Ok(())
    }

    fn concurrency(&self) -> usize {
        4
    }
}

fn notify(host: &Host, text: &str, count: usize) {
    (0..count).for_each(|_| {
        host.notify("b.example/p/s/a", &json!({"text": text}))
            .unwrap()
    });
}

async fn packets(before: u64, now: u64, bursts: &[usize]) -> Vec<(u128, usize)> {
    packets_of("", before, now, bursts).await
}

/// Queues each of `bursts` a millisecond after the last, on a link that took `before` milliseconds
/// over its first packet and takes `now` from then on. Gives each packet's millisecond and size.
async fn packets_of(text: &str, before: u64, now: u64, bursts: &[usize]) -> Vec<(u128, usize)> {
    let pipe = Pipe::default();
    let config = Config::new(name("a.example")).connections(["pipe"]);
    let builder = amorphos::builder(config).connection(pipe.clone());
    let host = builder.directory(pipe.clone()).start().await.unwrap();
    *pipe.time.lock() = Duration::from_millis(before);
    notify(&host, text, 1);
    sleep(Duration::from_secs(1)).await;
    *pipe.time.lock() = Duration::from_millis(now);
    let started = Instant::now();
    for count in bursts {
        notify(&host, text, *count);
        sleep(Duration::from_millis(1)).await;
    }
    sleep(Duration::from_secs(10)).await;
    let packets = pipe.packets.lock();
    let since = |(at, size): &(Instant, usize)| ((*at - started).as_millis(), *size);
    packets[1..].iter().map(since).collect()
}

#[tokio::test(start_paused = true)]
async fn a_lone_message_does_not_wait_for_a_busy_link() {
    assert_eq!(packets(4, 4, &[2, 1]).await, [(0, 2), (1, 1)]);
}

#[tokio::test(start_paused = true)]
async fn small_packets_become_one_while_a_quick_link_is_busy() {
    assert_eq!(packets(4, 4, &[2, 3, 4]).await, [(0, 2), (4, 7)]);
}

#[tokio::test(start_paused = true)]
async fn a_full_packet_does_not_wait_for_a_busy_link() {
    assert_eq!(
        packets(4, 4, &[2, 127, 3]).await,
        [(0, 2), (2, 128), (6, 2)]
    );
}

#[tokio::test(start_paused = true)]
async fn a_packet_that_is_full_by_its_bytes_does_not_wait_either() {
    let text = "x".repeat(400 << 10);
    assert_eq!(
        packets_of(&text, 4, 4, &[6]).await,
        [(0, 2), (0, 2), (4, 2)]
    );
}

#[tokio::test(start_paused = true)]
async fn a_quick_link_that_stalls_holds_a_packet_back_for_five_milliseconds() {
    assert_eq!(packets(4, 1000, &[2, 3]).await, [(0, 2), (5, 3)]);
}

#[tokio::test(start_paused = true)]
async fn a_slow_link_gets_all_that_waits_as_soon_as_it_has_a_place() {
    let expected = [(0, 2), (1, 3), (2, 200), (3, 2), (200, 12)];
    assert_eq!(packets(200, 200, &[2, 3, 200, 2, 5, 7]).await, expected);
}
