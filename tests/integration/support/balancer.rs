//! A round-robin TCP load balancer that remembers nothing of its clients.

use std::net::SocketAddr;

use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinHandle;

pub(crate) struct Balancer {
    address: SocketAddr,
    backends: watch::Sender<Vec<SocketAddr>>,
    accepting: JoinHandle<()>,
}

impl Balancer {
    /// It has no backends until it is given some.
    pub(crate) async fn start(address: SocketAddr) -> Self {
        let listener = TcpListener::bind(address).await.unwrap();
        let backends = watch::Sender::default();
        Self {
            address: listener.local_addr().unwrap(),
            accepting: tokio::spawn(accept(listener, backends.subscribe())),
            backends,
        }
    }

    pub(crate) fn address(&self) -> SocketAddr {
        self.address
    }

    /// Uses these backends from now on, and cuts the connections to any other.
    pub(crate) fn serve(&self, backends: impl IntoIterator<Item = SocketAddr>) {
        self.backends.send_replace(backends.into_iter().collect());
    }
}

impl Drop for Balancer {
    fn drop(&mut self) {
        self.accepting.abort();
    }
}

async fn accept(listener: TcpListener, backends: watch::Receiver<Vec<SocketAddr>>) {
    let mut turn = 0;
    while let Ok((client, _)) = listener.accept().await {
        turn += 1;
        tokio::spawn(forward(client, turn, backends.clone()));
    }
}

/// A backend that refuses the connection loses its turn to the next.
async fn forward(
    mut client: TcpStream,
    turn: usize,
    mut backends: watch::Receiver<Vec<SocketAddr>>,
) {
    let known = backends.borrow().clone();
    for step in 0..known.len() {
        let address = known[(turn + step) % known.len()];
        if let Ok(mut backend) = TcpStream::connect(address).await {
            _ = (client.set_nodelay(true), backend.set_nodelay(true));
            tokio::select! {
                biased;
                _ = backends.wait_for(|backends| !backends.contains(&address)) => {}
                _ = tokio::io::copy_bidirectional(&mut client, &mut backend) => {}
            }
            return;
        }
    }
}
