//! The service protocol `status`: is a host there, and is it well? See `spec/status.md`.

use std::time::{Duration, Instant};

use amorphos::{Action, Context, Failure, Payload, Protocol, Retransmission, Service};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// Answers with the object that it is given.
pub const PING: Action<Payload, Payload> =
    Action::new("status", "monitor", "ping").described("Answers with the object that it is given.");

/// Answers if the host can do its work, and fails with `unavailable` if not.
pub const HEALTH: Action<(), Health> = Action::new("status", "monitor", "health")
    .described("Answers if the host can do its work, and fails with `unavailable` if not.");

/// The answer to [`HEALTH`].
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub struct Health {
    /// `ok`.
    pub status: String,
    /// How long the host has been running, if it says.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub uptime_seconds: Option<u64>,
}

impl Health {
    /// The answer of a host that is well, and has run for `uptime` if it says.
    pub fn new(uptime: Option<Duration>) -> Self {
        Self {
            status: "ok".into(),
            uptime_seconds: uptime.as_ref().map(Duration::as_secs),
        }
    }
}

/// The protocol, open to every host that this one federates with.
pub fn protocol() -> Protocol {
    let monitor = Service::with_state("monitor", Instant::now())
        .action(PING, ping)
        .action(HEALTH, health);
    Protocol::new("status", "1.0.0")
        .timeout(Duration::from_secs(10))
        .retransmission(Retransmission::default())
        .service(monitor)
}

async fn ping(_: Context<Instant>, payload: Payload) -> Result<Payload, Failure> {
    Ok(payload)
}

async fn health(cx: Context<Instant>, (): ()) -> Result<Health, Failure> {
    // What is down, and where it runs, is the operator's business.
    cx.host()
        .check_ready()
        .await
        .map_err(|_| Failure::unavailable("something that this host needs is down"))?;
    Ok(Health::new(Some(cx.state().elapsed())))
}
