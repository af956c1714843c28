//! Readers, owners and links that go away.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use amorphos::connection::{
    ConnectionProtocol, Gateway, HttpsJwt, Link, PhoenixChannel, async_trait,
};
use amorphos::testing::{Faults, Network};
use amorphos::wire::ConnectionInfo;
use amorphos::{Builder, Error, ErrorKind, Failure, HostList, HostName};
use tokio::time::{Instant, sleep, timeout};

use super::{A, Abacus, B, ENDLESS, Pair, expect, last_error, open, wanted};
use crate::support::federation::{Federation, Over};
use crate::support::relay::Relay;

const SECOND: Duration = Duration::from_secs(1);
const MINUTE: Duration = Duration::from_secs(60);

#[tokio::test(start_paused = true)]
async fn the_handler_is_dropped_at_once_when_its_reader_lets_go() {
    let pair = Pair::start().await;
    for count in [1, ENDLESS] {
        let mut items = pair.open(count, 1000, "wait").await;
        expect(&mut items, 0..1).await;
        drop(items);
        timeout(SECOND, pair.abacus.until_dropped()).await.unwrap();
    }
    let mut opening = Box::pin(open(&pair.a, wanted(0, 0, "never start")));
    assert!(timeout(SECOND, &mut opening).await.is_err());
    assert_eq!(pair.abacus.alive(), 1);
    drop(opening);
    timeout(SECOND, pair.abacus.until_dropped()).await.unwrap();
    let (owner, reader) = (pair.b.stream_stats(), pair.a.stream_stats());
    assert_eq!((owner.served, owner.buffered_bytes, reader.read), (0, 0, 0));
}

#[tokio::test(start_paused = true)]
async fn the_handler_is_dropped_within_a_minute_when_the_readers_host_dies() {
    let pair = Pair::start().await;
    let mut items = pair.open(1, 0, "wait").await;
    expect(&mut items, 0..1).await;
    pair.network.cut(A, B);
    pair.a.abort().await;
    assert_eq!(last_error(&mut items).await.kind(), ErrorKind::Unavailable);
    timeout(MINUTE, pair.abacus.until_dropped()).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn an_owner_that_stops_dies_or_restarts_gives_an_error_and_no_clean_end() {
    for (how, words) in [
        ("stop", "stopping"),
        ("die", "was lost"),
        ("restart", "restarted"),
    ] {
        let pair = Pair::start().await;
        let mut items = pair.open(1, 0, "wait").await;
        expect(&mut items, 0..1).await;
        sleep(SECOND).await;
        match how {
            "stop" => timeout(2 * SECOND, pair.b.shutdown()).await.unwrap(),
            _ => {
                pair.network.cut(A, B);
                pair.b.abort().await;
                pair.network.mend(A, B);
            }
        }
        assert_eq!(pair.abacus.alive(), 0);
        if how == "restart" {
            let school = pair.abacus.protocol();
            pair.network.start(B, [school]).await.unwrap();
        }
        let error = timeout(MINUTE, last_error(&mut items)).await.unwrap();
        assert!(error.to_string().contains(words), "{how}: {error}");
    }
}

#[tokio::test(start_paused = true)]
async fn cuts_and_packets_that_are_lost_repeated_or_reordered_change_no_item() {
    let pair = Pair::start().await;
    let mut items = pair.open(4000, 4000, "end").await;
    let faults = Faults::default().jitter(SECOND / 10).repeat(0.3).loss(0.01);
    pair.network.set_faults(A, B, faults);
    pair.network.set_faults(B, A, faults);
    for round in 0..4 {
        pair.network.cut(A, B);
        let mend = async {
            sleep(5 * SECOND).await;
            pair.network.mend(A, B);
        };
        tokio::join!(mend, expect(&mut items, round * 1000..(round + 1) * 1000));
    }
    assert!(items.next().await.is_none());
}

#[tokio::test(start_paused = true)]
async fn a_stream_outlasts_a_cut_of_half_a_minute() {
    let pair = Pair::start().await;
    let mut items = pair.open(ENDLESS, 4000, "").await;
    expect(&mut items, 0..10).await;
    pair.network.cut(A, B);
    let mend = async {
        sleep(MINUTE / 2).await;
        pair.network.mend(A, B);
    };
    tokio::join!(mend, expect(&mut items, 10..1000));
}

/// `phoenix-channel`, for as long as its first socket lasts.
struct OneSocket(PhoenixChannel, AtomicBool);

#[async_trait]
impl ConnectionProtocol for OneSocket {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn describe(&self, gateway: &Gateway) -> Vec<ConnectionInfo> {
        self.0.describe(gateway)
    }

    async fn connect(
        &self,
        gateway: Gateway,
        peer: HostName,
        offer: ConnectionInfo,
    ) -> Result<Box<dyn Link>, Error> {
        match self.1.swap(true, SeqCst) {
            false => self.0.connect(gateway, peer, offer).await,
            true => Err(Error::new(ErrorKind::Unreachable, "no more sockets")),
        }
    }
}

#[tokio::test]
async fn a_stream_goes_on_over_another_protocol_when_its_socket_breaks() {
    let (hosts, abacus) = (Federation::new(Over::Any), Abacus::default());
    let relay = Relay::start(&hosts, B).await;
    let _b = relay
        .host(hosts.config(B), |it| it.protocol(abacus.protocol()))
        .await;
    let a = Builder::new(hosts.config(A))
        .connection(OneSocket(PhoenixChannel::new(), AtomicBool::new(false)))
        .connection(HttpsJwt::new());
    let a = a.start().await.unwrap();
    let mut items = open(&a, wanted(2000, 4000, "end")).await.unwrap();
    expect(&mut items, 0..500).await;
    assert_eq!(a.peers()[0].links[0].protocol, "phoenix-channel");
    relay.cut();
    expect(&mut items, 500..2000).await;
    assert!(items.next().await.is_none());
    assert_eq!(a.peers()[0].links[0].protocol, "https-jwt");
}

#[tokio::test(start_paused = true)]
async fn a_reader_that_is_ruled_out_or_no_longer_passes_a_guard_loses_its_stream() {
    for by in ["guard", "list", "block"] {
        let (network, abacus) = (Network::new(), Abacus::default());
        let is_open = Arc::new(AtomicBool::new(true));
        let seen = is_open.clone();
        let school = abacus.protocol().guard(move |_| match seen.load(SeqCst) {
            true => Ok(()),
            false => Err(Failure::forbidden("school is out")),
        });
        let b = network.start(B, [school]).await.unwrap();
        let a = network.start(A, []).await.unwrap();
        let mut items = open(&a, wanted(1, 0, "wait")).await.unwrap();
        expect(&mut items, 0..1).await;
        match by {
            "guard" => is_open.store(false, SeqCst),
            "list" => b.set_lists(HostList::none(), HostList::none()),
            _ => _ = b.blocks().add([(A.parse().unwrap(), None)]).await.unwrap(),
        }
        let since = Instant::now();
        timeout(2 * SECOND, abacus.until_dropped()).await.unwrap();
        assert_eq!(last_error(&mut items).await.code(), Some("forbidden"));
        assert!(since.elapsed() < MINUTE / 2);
    }
}
