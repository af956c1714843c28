//! Exports spans over OTLP, if `[telemetry]` says so. Nothing ever waits for the collector.

#[cfg(feature = "telemetry")]
mod otlp;

use std::sync::atomic::{AtomicBool, Ordering};

use tracing_subscriber::{Layer, Registry};

use crate::config::Settings;
use crate::outcome::Outcome;

/// It belongs to the process, as the subscriber does.
static IS_ON: AtomicBool = AtomicBool::new(false);

pub(crate) type SpanLayer = Box<dyn Layer<Registry> + Send + Sync>;

pub(crate) fn is_on() -> bool {
    IS_ON.load(Ordering::Relaxed)
}

#[derive(Default)]
pub(crate) struct Exporter {
    #[cfg(feature = "telemetry")]
    provider: Option<opentelemetry_sdk::trace::SdkTracerProvider>,
}

/// Gives the exporter, and its layer for the subscriber.
pub(crate) fn start(settings: &Settings) -> Outcome<(Exporter, Option<SpanLayer>)> {
    IS_ON.store(settings.telemetry.is_some(), Ordering::Relaxed);
    #[cfg(feature = "telemetry")]
    if let Some(telemetry) = &settings.telemetry {
        let (provider, layer) = otlp::start(settings, telemetry.endpoint.as_ref())?;
        return Ok((
            Exporter {
                provider: Some(provider),
            },
            Some(layer),
        ));
    }
    Ok((Exporter::default(), None))
}

impl Exporter {
    /// Gives the collector a second to take the last spans.
    pub(crate) async fn stop(self) {
        #[cfg(feature = "telemetry")]
        if let Some(provider) = self.provider {
            let patience = std::time::Duration::from_secs(1);
            _ = tokio::task::spawn_blocking(move || provider.shutdown_with_timeout(patience)).await;
        }
    }
}
