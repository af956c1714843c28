//! Posts the events of follows. The host orders them and tries them again, so all that is kept here
//! is how long a program has asked to be left alone.

use std::collections::HashMap;
use std::time::Duration;

use amorphos::net::Pem;
use amorphos::{Context, Failure, HostName, telemetry};
use parking_lot::Mutex;
use reqwest::Url;
use tokio::time::{Instant, timeout, timeout_at};

use crate::server::{self, Poster, Server};

/// How much of a reply's body is read, so that its connection can be used again.
const BODY_BYTES: u64 = 64 << 10;

/// Posts events to servers. Only a 2xx is a success.
#[derive(Debug)]
pub struct Events {
    poster: Poster,
    /// For a program and a publisher: when its `Retry-After` ends, and the failure that came with it.
    waits: Mutex<HashMap<(Url, HostName), (Instant, Failure)>>,
}

impl Events {
    /// Servers may have certificates from the `trusted` authorities.
    pub fn new(trusted: &[Pem]) -> Self {
        Self {
            poster: Poster::new(trusted),
            waits: Mutex::default(),
        }
    }

    /// Posts `json` for the event that `cx` is handling, and gives the outcome for its handler.
    pub async fn post(
        &self,
        cx: &Context,
        server: &Server,
        json: String,
        patience: Duration,
    ) -> Result<(), Failure> {
        let key = (server.url.clone(), cx.sender().host().clone());
        let wait = self.waits.lock().get(&key).cloned();
        if let Some((until, failure)) = wait.filter(|(until, _)| *until > Instant::now()) {
            _ = timeout_at(until, cx.host().stopping()).await;
            // The host must look again, since the event may have been skipped or its follow ended.
            return Err(Failure::overloaded(failure.reason()));
        }
        let posting = self.poster.post(server, json, telemetry::current());
        let response = timeout(patience, posting).await;
        let response = response.map_err(|_| server::no_answer("its `timeout` has passed"))??;
        let reply = server::read_head(&response);
        if let (Err(failure), Some(asked)) = (&reply.verdict, reply.retry_after)
            && failure.is_retryable()
        {
            let (mut waits, now) = (self.waits.lock(), Instant::now());
            waits.retain(|_, (until, _)| *until > now);
            waits.insert(key, (now + asked, failure.clone()));
        }
        if response.content_length().is_some_and(|it| it <= BODY_BYTES) {
            _ = timeout(patience, response.bytes()).await;
        }
        reply.verdict
    }
}
