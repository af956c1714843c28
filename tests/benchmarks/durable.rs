//! Durable sends to a durable action that writes a row, beside JetStream.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use amorphos::dev::Loopback;
use amorphos::net::Pem;
use amorphos::{Config, Host, HostName};
use amorphos_example::{LIST_EXAMPLES, POST_EXAMPLE, Page};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpStream};

use self::Setting::{Distant, DistantOrdered, Ordered, Plain, Postgres, Unbatched};
use crate::hosts::{self, SENDERS, post};
use crate::load::{ROUNDS, median, verdict};
use crate::{jetstream, postgres};

const ROUND_TRIP: Duration = Duration::from_millis(200);

pub(crate) async fn until_answered(host: &Host, count: usize) {
    let started = Instant::now();
    while host.stats().sends_answered < count as u64 {
        assert!(
            started.elapsed() < Duration::from_secs(1800),
            "the outbox did not drain"
        );
        tokio::time::sleep(Duration::from_millis(2)).await;
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Setting {
    Plain,
    Ordered,
    /// Under one order key, to a plain durable action.
    Unbatched,
    Postgres,
    Distant,
    DistantOrdered,
}

/// Messages per second, from the first `send` until the last is answered, which is a little after the
/// receiver's last row.
pub(crate) async fn sends(each: usize, setting: Setting) -> f64 {
    let (folder, far): (_, HostName) = (hosts::folder(), "b.example".parse().unwrap());
    let [of_a, of_b] = two_hosts(matches!(setting, Distant | DistantOrdered)).await;
    // With the server's own defaults, which sync each commit.
    let server = (setting == Postgres).then(|| postgres::Postgres::with(&[], "--wal-segsize=16"));
    let stored = |config: Config, name| match &server {
        Some(server) => config.postgres(server.database(name)),
        None => config.data_dir(folder.path().join(name)),
    };
    let a = hosts::start(stored(of_a, "a")).await;
    let b = match setting {
        Unbatched => hosts::start_unbatched_repository(stored(of_b, "b")).await,
        _ => hosts::start_repository(stored(of_b, "b")).await,
    };
    let total = async || {
        a.call(LIST_EXAMPLES.at(&far), &Page::new(0, 0))
            .await
            .unwrap()
            .total
    };
    assert_eq!(total().await, 0);
    a.store().await.unwrap();

    let started = Instant::now();
    for _ in 0..SENDERS {
        let (a, far) = (a.clone(), far.clone());
        tokio::spawn(async move {
            for _ in 0..each {
                let sending = a.send(POST_EXAMPLE.at(&far), &post());
                if matches!(setting, Ordered | Unbatched | DistantOrdered) {
                    sending.order_key("all")
                } else {
                    sending
                }
                .await
                .unwrap();
            }
        });
    }
    until_answered(&a, SENDERS * each).await;
    let rate = (SENDERS * each) as f64 / started.elapsed().as_secs_f64();
    assert_eq!(total().await, (SENDERS * each) as u64);
    tokio::join!(a.shutdown(), b.shutdown());
    rate
}

/// The settings of a.example and b.example, which may be a [`ROUND_TRIP`] apart.
pub(crate) async fn two_hosts(is_distant: bool) -> [Config; 2] {
    let loopback = Loopback::new(["a.example"]).unwrap();
    let [near, far]: [HostName; 2] = ["a.example", "b.example"].map(|name| name.parse().unwrap());
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let mut address = listener.local_addr().unwrap();
    if is_distant {
        address = delay(address).await;
    }
    let issued = loopback.authority().issue(&far).unwrap();
    let b = Config::new(far.clone())
        .listener(listener)
        .certificate(Pem::text(issued.certificate), Pem::text(issued.key))
        .trust(Pem::text(loopback.authority().certificate()))
        .address_policy(amorphos::net::AddressPolicy::loopback())
        .resolve(near, loopback.address("a.example").unwrap());
    [
        loopback.config("a.example").unwrap().resolve(far, address),
        b,
    ]
}

/// An address that leads to `target`, half a round trip away.
async fn delay(target: SocketAddr) -> SocketAddr {
    async fn carry(mut from: OwnedReadHalf, mut to: OwnedWriteHalf) {
        let (line, mut arriving) = tokio::sync::mpsc::unbounded_channel::<(Instant, Vec<u8>)>();
        tokio::spawn(async move {
            while let Some((due, bytes)) = arriving.recv().await {
                tokio::time::sleep_until(due.into()).await;
                _ = to.write_all(&bytes).await;
            }
        });
        let mut buffer = vec![0; 1 << 16];
        while let Ok(read @ 1..) = from.read(&mut buffer).await {
            _ = line.send((Instant::now() + ROUND_TRIP / 2, buffer[..read].to_vec()));
        }
    }
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(async move {
        while let (Ok((near, _)), Ok(far)) =
            (listener.accept().await, TcpStream::connect(target).await)
        {
            _ = (near.set_nodelay(true), far.set_nodelay(true));
            let (near, far) = (near.into_split(), far.into_split());
            tokio::spawn(carry(near.0, far.1));
            tokio::spawn(carry(far.0, near.1));
        }
    });
    address
}

/// Runs ours alone, for a profiler.
pub(crate) async fn profile(setting: &str) {
    let (each, setting) = match setting {
        "ordered" => (160, Ordered),
        "unbatched" => (40, Unbatched),
        "postgres" => (40, Postgres),
        _ => (160, Plain),
    };
    for _ in 0..ROUNDS {
        println!("{:.0}/s", sends(each, setting).await);
    }
}

pub(crate) async fn compare() {
    let mut rounds = Vec::new();
    for _ in 0..ROUNDS {
        rounds.push([
            sends(160, Plain).await,
            sends(80, Ordered).await,
            sends(80, Unbatched).await,
            sends(40, Postgres).await,
            sends(20, Distant).await,
            sends(4, DistantOrdered).await,
            jetstream::rate(20, true).await,
            jetstream::rate(160, false).await,
        ]);
    }
    let [
        near,
        ordered,
        unbatched,
        postgres,
        far,
        far_ordered,
        synced,
        unsynced,
    ] = std::array::from_fn(|place| median(rounds.clone(), |round| round[place])[place]);
    println!(
        "durable sends: {near:.0}/s; under one order key {ordered:.0}/s, or {unbatched:.0}/s to a plain action; \
         on PostgreSQL {postgres:.0}/s; JetStream: {synced:.0}/s synced, {unsynced:.0}/s unsynced"
    );
    verdict("durable sends over synced JetStream", near / synced, 6.0..);
    verdict("the same under one order key", ordered / synced, 3.0..);
    verdict(
        "the same to a plain durable action",
        unbatched / synced,
        3.0..,
    );
    verdict("on PostgreSQL over on SQLite", postgres / near, 0.4..);
    verdict(
        "durable sends per 200 ms round trip",
        far * ROUND_TRIP.as_secs_f64(),
        400.0..,
    );
    verdict(
        "seconds for 1,000 under one order key at that distance",
        1000.0 / far_ordered,
        ..4.0,
    );
}
