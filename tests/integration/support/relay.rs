//! A TCP relay that can be cut or frozen, to stand before a real host or a server.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use amorphos::{Builder, Config, Host};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;

use super::federation::Federation;

#[derive(Clone, Copy, PartialEq)]
enum Order {
    Cut,
    Freeze,
}

pub(crate) struct Relay {
    orders: watch::Sender<Order>,
    connections: Arc<AtomicUsize>,
    front: SocketAddr,
    back: Option<std::net::TcpListener>,
}

impl Relay {
    /// Stands at the name `host`. Start it before the hosts that are to find it.
    pub(crate) async fn start(hosts: &Federation, host: &str) -> Self {
        let back = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let mut relay = Self::to(back.local_addr().unwrap(), None).await;
        hosts.resolve(host, relay.front);
        relay.back = Some(back);
        relay
    }

    /// Stands before `server`, and passes it `upload` bytes a second at most on each connection.
    pub(crate) async fn to(server: SocketAddr, upload: Option<u32>) -> Self {
        let front = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let relay = Self {
            orders: watch::Sender::new(Order::Cut),
            connections: Arc::default(),
            front: front.local_addr().unwrap(),
            back: None,
        };
        let (orders, connections) = (relay.orders.clone(), relay.connections.clone());
        tokio::spawn(accept(front, server, upload, orders, connections));
        relay
    }

    pub(crate) fn address(&self) -> SocketAddr {
        self.front
    }

    /// Starts the host behind it.
    pub(crate) async fn host(
        &self,
        config: Config,
        build: impl FnOnce(Builder) -> Builder,
    ) -> Host {
        build(amorphos::builder(
            config.listener(self.back.as_ref().unwrap().try_clone().unwrap()),
        ))
        .start()
        .await
        .unwrap()
    }

    /// Closes the connections that are open now.
    pub(crate) fn cut(&self) {
        self.orders.send_replace(Order::Cut);
    }

    /// Leaves them open, and passes nothing more along them.
    pub(crate) fn freeze(&self) {
        self.orders.send_replace(Order::Freeze);
    }

    pub(crate) fn connections(&self) -> usize {
        self.connections.load(Ordering::Relaxed)
    }
}

async fn accept(
    front: TcpListener,
    back: SocketAddr,
    upload: Option<u32>,
    orders: watch::Sender<Order>,
    connections: Arc<AtomicUsize>,
) {
    while let Ok((mut near, _)) = front.accept().await {
        connections.fetch_add(1, Ordering::Relaxed);
        let mut orders = orders.subscribe();
        tokio::spawn(async move {
            let Ok(mut far) = TcpStream::connect(back).await else {
                return;
            };
            _ = (near.set_nodelay(true), far.set_nodelay(true));
            tokio::select! {
                _ = pass(&mut near, &mut far, upload) => return,
                _ = orders.changed() => {}
            }
            _ = orders.wait_for(|order| *order == Order::Cut).await;
        });
    }
}

async fn pass(
    near: &mut TcpStream,
    far: &mut TcpStream,
    upload: Option<u32>,
) -> std::io::Result<()> {
    let Some(rate) = upload else {
        return tokio::io::copy_bidirectional(near, far).await.map(drop);
    };
    let ((mut from_near, mut to_near), (mut from_far, mut to_far)) = (near.split(), far.split());
    let up = async {
        let mut chunk = vec![0; 32 << 10];
        while let length @ 1.. = from_near.read(&mut chunk).await? {
            tokio::time::sleep(Duration::from_secs(length as u64) / rate).await;
            to_far.write_all(&chunk[..length]).await?;
        }
        Ok(())
    };
    tokio::select! {
        ended = up => ended,
        ended = tokio::io::copy(&mut from_far, &mut to_near) => ended.map(drop),
    }
}
