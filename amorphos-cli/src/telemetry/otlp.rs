//! The OpenTelemetry crates, joined to our subscriber and our HTTP client. Only this program's spans
//! are exported, and none of its log.

use std::time::Duration;

use axum::http::{Request, Response};
use bytes::Bytes;
use http_body_util::{BodyExt, Limited};
use opentelemetry::KeyValue;
use opentelemetry::trace::TracerProvider;
use opentelemetry_http::{HttpClient, HttpError};
use opentelemetry_otlp::{Protocol, SpanExporter, WithExportConfig, WithHttpConfig};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::trace::SdkTracerProvider;
use reqwest::Url;
use tokio::runtime::Handle;
use tracing_subscriber::filter::filter_fn;
use tracing_subscriber::{Layer, Registry};

use crate::config::Settings;
use crate::http_client;
use crate::outcome::Outcome;

const PATIENCE: Duration = Duration::from_secs(10);
const REPLY_BYTES: usize = 64 << 10;

/// Without an `endpoint`, spans get their ids, so that traces pass through, but go nowhere.
pub(super) fn start(
    settings: &Settings,
    endpoint: Option<&Url>,
) -> Outcome<(SdkTracerProvider, Box<dyn Layer<Registry> + Send + Sync>)> {
    let name = std::env::var("OTEL_SERVICE_NAME").unwrap_or_else(|_| settings.name.to_string());
    let resource = Resource::builder()
        .with_service_name(name)
        .with_attribute(KeyValue::new("service.version", env!("CARGO_PKG_VERSION")));
    let mut provider = SdkTracerProvider::builder().with_resource(resource.build());
    if let Some(url) = endpoint {
        let client = match url.scheme() {
            "https" => http_client::new(amorphos::net::tls_client(&settings.federation.trusted)?)?,
            _ => http_client::plain()?,
        };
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
