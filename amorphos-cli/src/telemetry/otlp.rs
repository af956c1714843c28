//! The OpenTelemetry crates, joined to our subscriber and our HTTP client. Only this program's spans
//! are exported, and none of its log.

use std::time::Duration;

use amorphos_programs::http_client;
use axum::http::{Request, Response};
use bytes::Bytes;
use http_body_util::{BodyExt, Limited};
use opentelemetry::KeyValue;
use opentelemetry::trace::TracerProvider;
use opentelemetry_http::{HttpClient, HttpError};
use opentelemetry_otlp::{Protocol, SpanExporter, WithExportConfig, WithHttpConfig};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::resource::EnvResourceDetector;
use opentelemetry_sdk::trace::SdkTracerProvider;
use reqwest::Url;
use tokio::runtime::Handle;
use tracing_subscriber::filter::filter_fn;
use tracing_subscriber::{Layer, Registry};

use crate::config::Settings;
use crate::outcome::Outcome;

const PATIENCE: Duration = Duration::from_secs(10);
const REPLY_BYTES: usize = 64 << 10;

/// Without an `endpoint`, spans get their ids, so that traces pass through, but go nowhere.
pub(super) fn start(
    settings: &Settings,
    endpoint: Option<&Url>,
) -> Outcome<(SdkTracerProvider, Box<dyn Layer<Registry> + Send + Sync>)> {
    // Each later source of the name overrides the one before.
    let mut resource = Resource::builder()
        .with_service_name(settings.name.to_string())
        .with_detector(Box::new(EnvResourceDetector::new()))
        .with_attribute(KeyValue::new("service.version", env!("CARGO_PKG_VERSION")));
    if let Some(name) = variable("OTEL_SERVICE_NAME") {
        resource = resource.with_service_name(name);
    }
    let mut provider = SdkTracerProvider::builder().with_resource(resource.build());
    let is = |name, word| variable(name).is_some_and(|value| value.eq_ignore_ascii_case(word));
    let is_disabled = is("OTEL_SDK_DISABLED", "true") || is("OTEL_TRACES_EXPORTER", "none");
    if let Some(url) = endpoint.filter(|_| !is_disabled) {
        let client = http_client::for_url(url, &settings.federation.trusted)?;
        let exporter = SpanExporter::builder()
            .with_http()
            .with_protocol(Protocol::HttpBinary)
            .with_endpoint(url.as_str())
            .with_http_client(Collector {
                client,
                runtime: Handle::current(),
            });
        provider = provider.with_batch_exporter(exporter.build()?);
    }
    let provider = provider.build();
    let layer = tracing_opentelemetry::layer()
        .with_tracer(provider.tracer("amorphos"))
        .with_location(false)
        .with_threads(false)
        .with_filter(filter_fn(|about| about.is_span()));
    Ok((provider, layer.boxed()))
}

/// For OpenTelemetry, a variable that is empty is not set.
fn variable(name: &str) -> Option<String> {
    let value = std::env::var(name).ok()?.trim().to_owned();
    (!value.is_empty()).then_some(value)
}

/// Batches are exported on a thread of their own, which has no runtime.
#[derive(Debug)]
struct Collector {
    client: reqwest::Client,
    runtime: Handle,
}

#[async_trait::async_trait]
impl HttpClient for Collector {
    async fn send_bytes(&self, request: Request<Bytes>) -> Result<Response<Bytes>, HttpError> {
        let (client, mut request) = (self.client.clone(), reqwest::Request::try_from(request)?);
        *request.timeout_mut() = Some(PATIENCE);
        let post = async move {
            let (head, body) = Response::from(client.execute(request).await?).into_parts();
            let body = Limited::new(body, REPLY_BYTES).collect().await?;
            Ok::<_, HttpError>(Response::from_parts(head, body.to_bytes()))
        };
        let outcome = self.runtime.spawn(post).await?;
        let error = match &outcome {
            Ok(reply) if reply.status().is_success() => return outcome,
            Ok(reply) => format!("it replied with {}", reply.status()),
            Err(error) => http_client::cause(&**error),
        };
        tracing::warn!(
            error,
            "the collector takes no spans; check `endpoint` under [telemetry], which is for OTLP over HTTP"
        );
        outcome
    }
}
