//! A TCP relay that can be cut or frozen, to stand between two real hosts.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use amorphos::{Builder, Config, Host};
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
    back: std::net::TcpListener,
}

impl Relay {
    /// Stands at the name `host`. Start it before the hosts that are to find it.
    pub(crate) async fn start(hosts: &Federation, host: &str) -> Self {
        let front = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let back = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        hosts.resolve(host, front.local_addr().unwrap());
        let relay = Self {
            orders: watch::Sender::new(Order::Cut),
            connections: Arc::default(),
            back,
        };
        tokio::spawn(accept(
            front,
            relay.back.local_addr().unwrap(),
            relay.orders.clone(),
            relay.connections.clone(),
        ));
        relay
    }

    /// Starts the host behind it.
    pub(crate) async fn host(
        &self,
        config: Config,
        build: impl FnOnce(Builder) -> Builder,
    ) -> Host {
        build(amorphos::builder(
            config.listener(self.back.try_clone().unwrap()),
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
                _ = tokio::io::copy_bidirectional(&mut near, &mut far) => return,
                _ = orders.changed() => {}
            }
            _ = orders.wait_for(|order| *order == Order::Cut).await;
        });
    }
}
