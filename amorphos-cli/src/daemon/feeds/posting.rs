//! Posts each event of a stored follow to its program. Only a 2xx moves the follow on.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use amorphos::feeds::FeedAddress;
use amorphos::net::Pem;
use amorphos::{Event, Failure, Protocol, telemetry};
use reqwest::header::{AUTHORIZATION, HeaderValue};
use reqwest::{Client, Url};

use crate::admin::feeds::events;
use crate::admin::feeds::follows::Target;
use crate::config::Settings;
use crate::config::feeds::{Followed, POST_TIMEOUT, bearer, program_url};
use crate::http_client::{self, cause};

/// How much of a reply's body is read, so that its connection can be used again.
const BODY_BYTES: u64 = 64 << 10;

struct Poster {
    configured: HashMap<(FeedAddress, String, String), Followed>,
    trusted: Vec<Pem>,
    /// For HTTP and for HTTPS, each made at its first use.
    clients: [OnceLock<Client>; 2],
}

/// Has `protocol` take the events of every feed.
pub(in crate::daemon) fn with_posting(protocol: Protocol, settings: &Settings) -> Protocol {
    let entries = settings.feeds.followed.iter();
    let poster = Arc::new(Poster {
        configured: entries.map(|entry| (entry.key(), entry.clone())).collect(),
        trusted: settings.federation.trusted.clone(),
        clients: Default::default(),
    });
    protocol.with_gap_notices().on_any_event(move |_, event| {
        let poster = Arc::clone(&poster);
        async move { poster.post(event).await }
    })
}

impl Poster {
    fn target(&self, event: &Event) -> Result<(Url, Option<HeaderValue>, Duration), String> {
        let target = Target::read(&event.note);
        if let Some(name) = target.configured {
            let entry = self
                .configured
                .get(&(event.feed.clone(), event.topic.clone(), name));
            let entry = entry.ok_or("this replica's configuration has no such [[follow]]")?;
            return Ok((
                entry.url.clone(),
                entry.authorization.clone(),
                entry.timeout,
            ));
        }
        let url = program_url(&target.url).map_err(|_| "the follow has no `url`")?;
        let timeout = target.timeout.map_or(POST_TIMEOUT, |time| time.0);
        Ok((
            url,
            target.token.as_deref().map(bearer).transpose()?,
            timeout,
        ))
    }

    fn client(&self, url: &Url) -> Result<&Client, String> {
        let is_secure = url.scheme() == "https";
        let slot = &self.clients[usize::from(is_secure)];
        if let Some(client) = slot.get() {
            return Ok(client);
        }
        let client = match is_secure {
            true => http_client::new(
                amorphos::net::tls_client(&self.trusted).map_err(|error| error.to_string())?,
            )?,
            false => http_client::plain()?,
        };
        Ok(slot.get_or_init(|| client))
    }

    async fn post(&self, event: Event) -> Result<(), Failure> {
        let (url, authorization, timeout) = self.target(&event).map_err(Failure::unavailable)?;
        let mut request = self.client(&url).map_err(Failure::unavailable)?.post(url);
        if let Some(token) = authorization {
            request = request.header(AUTHORIZATION, token);
        }
        if let Some(parent) = telemetry::current() {
            request = request.header("traceparent", parent.to_string());
        }
        let response = request
            .json(&events::Event::from(event))
            .timeout(timeout)
            .send();
        let response = response.await.map_err(|error| {
            Failure::unavailable(format!("the program does not answer: {}", cause(&error)))
        })?;
        let status = response.status().as_u16();
        if response
            .content_length()
            .is_some_and(|bytes| bytes <= BODY_BYTES)
        {
            _ = response.bytes().await;
        }
        let code = match status {
            200..300 => return Ok(()),
            400 | 422 => "invalid-payload",
            403 => "forbidden",
            413 => "too-large",
            429 => "overloaded",
            408 | 502..=504 => "unavailable",
            _ => "internal",
        };
        Err(Failure::new(
            code,
            format!("the program answered with HTTP status {status}"),
        ))
    }
}
