//! The table `limits` that every bridge has. Whatever a client can make a bridge hold or wait for
//! has a bound.

use std::time::Duration;

use serde::{Deserialize, Deserializer};

const MOST: usize = 1 << 30;
const YEAR: Duration = Duration::from_secs(365 * 24 * 3600);

/// A bridge's `limits` table. Counts are for each replica, except those of sessions.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
#[non_exhaustive]
pub struct Limits {
    /// Clients that have logged in or made a request. Newcomers past it are refused. 1,024.
    pub connections: usize,
    /// Connections that have not yet. A newcomer past it evicts the quietest. 512.
    pub lobby: usize,
    /// The time to log in, where a protocol needs that. 10 s.
    #[serde(deserialize_with = "duration")]
    pub login_timeout: Duration,
    /// How long a client may go without completing a request. 5 minutes.
    #[serde(deserialize_with = "duration")]
    pub idle_timeout: Duration,
    /// How long one write may wait for the other end to read. 30 s.
    #[serde(deserialize_with = "duration")]
    pub write_timeout: Duration,
    /// Pushes that one client may leave unread before it is disconnected. 1 MiB.
    pub queued_bytes: usize,
    /// How long a session lasts. 24 hours.
    #[serde(deserialize_with = "duration")]
    pub session_lifetime: Duration,
    /// Sessions of one user through one host. One more ends the oldest. 64.
    pub sessions_per_user: usize,
    /// Sessions that one host has open. One more is refused. 10,000.
    pub sessions_per_host: usize,
    /// Connections to the upstream. 1,024.
    pub upstream_connections: usize,
    /// The time to connect to the upstream, and for each of its replies. 8 s.
    #[serde(deserialize_with = "duration")]
    pub upstream_timeout: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            connections: 1024,
            lobby: 512,
            login_timeout: Duration::from_secs(10),
            idle_timeout: Duration::from_secs(300),
            write_timeout: Duration::from_secs(30),
            queued_bytes: 1 << 20,
            session_lifetime: Duration::from_secs(24 * 3600),
            sessions_per_user: 64,
            sessions_per_host: 10_000,
            upstream_connections: 1024,
            upstream_timeout: Duration::from_secs(8),
        }
    }
}

impl Limits {
    pub(crate) fn check(&self) -> Result<(), String> {
        let amounts = [
            ("connections", self.connections),
            ("lobby", self.lobby),
            ("queued-bytes", self.queued_bytes),
            ("sessions-per-user", self.sessions_per_user),
            ("sessions-per-host", self.sessions_per_host),
            ("upstream-connections", self.upstream_connections),
        ];
        let times = [
            ("login-timeout", self.login_timeout),
            ("idle-timeout", self.idle_timeout),
            ("write-timeout", self.write_timeout),
            ("session-lifetime", self.session_lifetime),
            ("upstream-timeout", self.upstream_timeout),
        ];
        if let Some((name, _)) = amounts.iter().find(|(_, n)| !(1..=MOST).contains(n)) {
            return Err(format!("the limit {name} must be from 1 to {MOST}"));
        }
        if let Some((name, _)) = times.iter().find(|(_, t)| t.is_zero() || *t > YEAR) {
            return Err(format!(
                "the limit {name} must be more than 0 and at most a year"
            ));
        }
        Ok(())
    }
}

fn duration<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
    let text = String::deserialize(deserializer)?;
    humantime::parse_duration(&text).map_err(|error| {
        serde::de::Error::custom(format!("{text:?} is not a time like \"30s\": {error}"))
    })
}
