//! The task that reads from NATS and keeps a connection to it. A server that announces its end is
//! left only once another carries our notes. Each cause of failure is logged once.

use std::future::pending;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::link::{Incoming, Link};
use super::parts::{Assembler, PING};
use super::status::{PATIENCE, Status};
use crate::base::Replicas;
use crate::features::cluster::settings::Nats;

/// Time for the servers to tell each other of a new connection's subscriptions.
const OVERLAP: Duration = Duration::from_secs(1);
/// Time for the last notes on the old connection to get ahead of the first on the new.
const HEAD_START: Duration = Duration::from_millis(100);
const RETRY_STEP: Duration = Duration::from_millis(100);

struct Reader {
    status: Arc<Status>,
    replicas: Replicas,
    assembler: Assembler,
    link: Option<Link>,
    /// The servers that the last one knew of.
    announced: Vec<String>,
    must_move: bool,
}

pub(super) async fn run(status: Arc<Status>, nats: Nats, replicas: Replicas, link: Link) {
    let mut reader = Reader {
        status,
        replicas,
        assembler: Assembler::new(),
        link: Some(link),
        announced: Vec::new(),
        must_move: false,
    };
    loop {
        tracing::info!("connected to NATS");
        while !reader.must_move {
            reader.read().await;
        }
        let link = reader.dial(&nats).await;
        reader.move_to(link).await;
    }
}

impl Reader {
    /// Deals with one thing from the server. Nothing is lost if this is cancelled.
    async fn read(&mut self) {
        let Some(link) = &mut self.link else {
            return pending().await;
        };
        let cause = match link.next().await {
            Incoming::Part(part) => return self.deliver(&part),
            Incoming::LameDuck => None,
            Incoming::Lost(cause) => Some(cause),
        };
        (self.announced, self.must_move) = (link.client.server_info().connect_urls, true);
        match cause {
            None => tracing::info!("the NATS server is shutting down; moving to another"),
            Some(cause) => {
                tracing::warn!(%cause, "NATS is down");
                self.link = None;
                *self.status.down.lock() = Some(cause);
            }
        }
    }

    fn deliver(&mut self, part: &[u8]) {
        let Some(note) = self.assembler.add(part) else {
            return;
        };
        // The server sends our own broadcasts back.
        match (
            note.topic == PING,
            note.sender == self.status.sender.replica,
        ) {
            (true, true) => self.status.others.lock().heard_ourselves = true,
            (true, false) => self.status.others.lock().hear(note.sender),
            (false, false) => self.replicas.deliver(&note.topic, &note.body),
            (false, true) => {}
        }
    }

    async fn read_during<T>(&mut self, work: impl Future<Output = T>) -> T {
        let mut work = pin!(work);
        loop {
            tokio::select! {
                outcome = &mut work => return outcome,
                () = self.read() => {}
            }
        }
    }

    async fn dial(&mut self, nats: &Nats) -> Link {
        let (status, mut logged, mut steps) = (Arc::clone(&self.status), Vec::new(), 0);
        loop {
            self.assembler.begin_overlap();
            let announced = self.announced.clone();
            let opening = Link::open(nats, &announced, &status.sender);
            let cause = match self.read_during(opening).await {
                Ok(link) => return link,
                Err(cause) => cause,
            };
            if !logged.contains(&cause) && logged.len() < 16 {
                tracing::warn!("{cause}");
                logged.push(cause.clone());
            }
            if self.link.is_none() {
                *status.down.lock() = Some(cause);
            }
            steps = (steps + 1).min(10);
            self.read_during(sleep(RETRY_STEP * steps)).await;
        }
    }

    async fn move_to(&mut self, link: Link) {
        let status = Arc::clone(&self.status);
        let mut overlap = pin!(sleep(OVERLAP));
        while self.link.is_some() {
            tokio::select! {
                () = &mut overlap => break,
                () = self.read() => {}
            }
        }
        let old = self.link.as_ref().map(|old| old.client.clone());
        let switch = async {
            let mut client = status.client.write().await;
            if let Some(old) = old {
                _ = timeout(PATIENCE, old.flush()).await;
                sleep(HEAD_START).await;
            }
            *client = Some(link.client.clone());
        };
        self.read_during(switch).await;
        self.assembler.end_overlap();
        (self.link, self.must_move) = (Some(link), false);
        *status.down.lock() = None;
    }
}
