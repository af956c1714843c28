//! Durable sends to a durable action that writes a row, with both hosts on SQLite.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use amorphos::dev::Loopback;
use amorphos::net::Pem;
use amorphos::{Config, Host, HostName};
use amorphos_example::{LIST_EXAMPLES, POST_EXAMPLE, Page, Post};
use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode, SqliteSynchronous};
use sqlx::{ConnectOptions, Executor};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpStream};

use crate::hosts;
use crate::load::{Job, ROUNDS, median, verdict};

const SENDERS: usize = 256;
const ROUND_TRIP: Duration = Duration::from_millis(200);

pub(crate) fn post() -> Post {
    Post::new(format!("{:245}", Job::new(0).text))
}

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

/// Inserts per second on a bare connection, each a synced commit of its own.
async fn single_commits() -> f64 {
    let folder = hosts::folder();
    let options = SqliteConnectOptions::new()
        .filename(folder.path().join("bare.db"))
        .create_if_missing(true);
    let mut connection = options
        .journal_mode(SqliteJournalMode::Wal)
        .synchronous(SqliteSynchronous::Full)
        .connect()
        .await
        .unwrap();
    connection
        .execute("CREATE TABLE texts (text TEXT)")
        .await
        .unwrap();
    let (started, count) = (Instant::now(), 4000);
    for _ in 0..count {
        sqlx::query("INSERT INTO texts VALUES ($1)")
            .bind(post().text)
            .execute(&mut connection)
            .await
            .unwrap();
    }
    f64::from(count) / started.elapsed().as_secs_f64()
}

/// Messages per second, from the first `send` until the last is answered.
async fn sends(each: usize, distant: bool) -> f64 {
    let (loopback, folder) = (Loopback::new(["a.example"]).unwrap(), hosts::folder());
    let (far, listener): (HostName, _) = (
        "b.example".parse().unwrap(),
        std::net::TcpListener::bind("127.0.0.1:0").unwrap(),
    );
    let address = listener.local_addr().unwrap();
    let address = if distant {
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
                a.send(POST_EXAMPLE.at(&far), &post()).await.unwrap();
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

pub(crate) async fn compare() {
    let (mut commits, mut near, mut far) = (Vec::new(), Vec::new(), Vec::new());
    for _ in 0..ROUNDS {
        commits.push(single_commits().await);
        near.push(sends(80, false).await);
        far.push(sends(40, true).await);
    }
    let [commits, near, far] = [commits, near, far].map(|rates| median(rates, |rate| *rate));
    println!(
        "single synced commits: {commits:.0}/s; durable sends: {near:.0}/s, and {far:.0}/s at a distance"
    );
    verdict(
        "durable sends over single synced commits",
        near / commits,
        2.0..,
    );
    verdict(
        "durable sends per 200 ms round trip",
        far * ROUND_TRIP.as_secs_f64(),
        400.0..,
    );
}
