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

use crate::hosts::{self, SENDERS, post};
use crate::jetstream;
use crate::load::{ROUNDS, median, verdict};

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

#[derive(Clone, Copy, Default)]
pub(crate) struct Setting {
    is_distant: bool,
    is_ordered: bool,
}

/// Messages per second, from the first `send` until the last is answered, which is a little after the
/// receiver's last row.
pub(crate) async fn sends(each: usize, setting: Setting) -> f64 {
    let (loopback, folder) = (Loopback::new(["a.example"]).unwrap(), hosts::folder());
    let (far, listener): (HostName, _) = (
        "b.example".parse().unwrap(),
        std::net::TcpListener::bind("127.0.0.1:0").unwrap(),
    );
    let address = listener.local_addr().unwrap();
    let address = if setting.is_distant {
        delay(address).await
    } else {
        address
    };
    let issued = loopback.authority().issue(&far).unwrap();
    let a = hosts::start(
        loopback
            .config("a.example")
            .unwrap()
            .resolve(far.clone(), address)
            .data_dir(folder.path().join("a")),
    )
    .await;
    let config = Config::new(far.clone())
        .listener(listener)
        .certificate(Pem::text(issued.certificate), Pem::text(issued.key))
        .trust(Pem::text(loopback.authority().certificate()))
        .address_policy(amorphos::net::AddressPolicy::loopback())
        .resolve(a.name().clone(), loopback.address("a.example").unwrap());
    let b = hosts::start_repository(config.data_dir(folder.path().join("b"))).await;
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
                if setting.is_ordered {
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
pub(crate) async fn profile(is_ordered: bool) {
    for _ in 0..ROUNDS {
        println!(
            "{:.0}/s",
            sends(
                if is_ordered { 20 } else { 200 },
                Setting {
                    is_ordered,
                    is_distant: false
                }
            )
            .await
        );
    }
}

pub(crate) async fn compare() {
    let setting = |is_distant, is_ordered| Setting {
        is_distant,
        is_ordered,
    };
    let mut rounds = Vec::new();
    for _ in 0..ROUNDS {
        rounds.push([
            sends(160, setting(false, false)).await,
            sends(20, setting(false, true)).await,
            sends(20, setting(true, false)).await,
            sends(4, setting(true, true)).await,
            jetstream::rate(20, true).await,
            jetstream::rate(160, false).await,
        ]);
    }
    let [near, ordered, far, far_ordered, synced, unsynced] =
        std::array::from_fn(|place| median(rounds.clone(), |round| round[place])[place]);
    println!(
        "durable sends: {near:.0}/s, and {ordered:.0}/s under one order key; JetStream: {synced:.0}/s synced, {unsynced:.0}/s unsynced"
    );
    verdict("durable sends over synced JetStream", near / synced, 6.0..);
    verdict("the same under one order key", ordered / synced, 3.0..);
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
