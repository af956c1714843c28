//! HTTPS requests to other hosts. Every connection comes from the [`Dialer`], and every reply is
//! read up to a limit.

use std::error::Error as _;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use amorphos_core::HostName;
use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::{Request, Uri, header};
use http_body_util::{BodyExt, Full};
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::{Connected, Connection};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};

use super::{Dialer, Reply, TlsStream};
use crate::base::{Error, ErrorKind};

/// Shorter than servers keep a quiet connection, so that a packet never crosses their close.
const KEEP_IDLE: Duration = Duration::from_secs(4);
const USER_AGENT: &str = concat!("amorphos/", env!("CARGO_PKG_VERSION"));

/// An HTTPS client on the [`Dialer`]. It uses no proxy and follows no redirect.
pub(crate) struct Https {
    pub(crate) dialer: Arc<Dialer>,
    client: Client<Connector, Full<Bytes>>,
}

impl Https {
    pub(crate) fn new(dialer: Dialer) -> Self {
        let dialer = Arc::new(dialer);
        let client = Client::builder(TokioExecutor::new())
            .pool_timer(TokioTimer::new())
            .pool_idle_timeout(KEEP_IDLE)
            .pool_max_idle_per_host(16)
            .http1_max_buf_size(64 << 10)
            .build(Connector(Arc::clone(&dialer)));
        Self { dialer, client }
    }

    /// Fetches `path`, on a connection that is not kept: strangers choose what we fetch.
    pub(crate) async fn get(
        &self,
        host: &HostName,
        path: &str,
        limit: usize,
    ) -> Result<Reply, Error> {
        let request = Request::get(format!("https://{host}{path}"))
            .header(header::ACCEPT, "application/json")
            .header(header::CONNECTION, "close");
        self.exchange(host, request, Bytes::new(), limit).await
    }

    pub(crate) async fn post(
        &self,
        host: &HostName,
        path: &str,
        bearer: Option<&str>,
        body: Bytes,
    ) -> Result<Reply, Error> {
        let mut request = Request::post(format!("https://{host}{path}"))
            .header(header::CONTENT_TYPE, "application/json");
        if let Some(token) = bearer {
            request = request.header(header::AUTHORIZATION, format!("Bearer {token}"));
        }
        self.exchange(host, request, body, 16 << 10).await
    }

    async fn exchange(
        &self,
        host: &HostName,
        request: http::request::Builder,
        body: Bytes,
        limit: usize,
    ) -> Result<Reply, Error> {
        let request = request
            .header(header::USER_AGENT, USER_AGENT)
            .body(Full::new(body));
        let request = request.map_err(|error| {
            Error::new(
                ErrorKind::Refused,
                format!("{host} gave a path or token that HTTP cannot carry: {error}"),
            )
        })?;
        let broken = |cause: &dyn std::error::Error| {
            let message = format!("the connection to {host} broke: {cause}");
            Error::new(ErrorKind::Unreachable, message).possibly_delivered()
        };
        let response = self.client.request(request).await.map_err(|error| {
            let cause = error.source().unwrap_or(&error);
            cause
                .downcast_ref::<Error>()
                .cloned()
                .unwrap_or_else(|| broken(cause))
        })?;
        let (head, mut incoming) = response.into_parts();
        let mut reply = Reply {
            status: head.status.as_u16(),
            headers: head.headers,
            body: Vec::new(),
            cut: false,
        };
        while !reply.cut
            && let Some(frame) = incoming.frame().await
        {
            let data = frame
                .map_err(|error| broken(&error))?
                .into_data()
                .unwrap_or_default();
            let room = limit - reply.body.len();
            reply.cut = data.len() > room;
            reply.body.extend_from_slice(&data[..data.len().min(room)]);
        }
        Ok(reply)
    }
}

#[derive(Clone)]
struct Connector(Arc<Dialer>);

impl tower_service::Service<Uri> for Connector {
    type Response = TokioIo<TlsStream>;
    type Error = Error;
    type Future = BoxFuture<'static, Result<Self::Response, Error>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Error>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, uri: Uri) -> Self::Future {
        let dialer = Arc::clone(&self.0);
        Box::pin(async move {
            let host = uri
                .authority()
                .map_or("", |authority| authority.as_str())
                .parse()?;
            dialer.dial(&host).await.map(TokioIo::new)
        })
    }
}

impl Connection for TlsStream {
    fn connected(&self) -> Connected {
        Connected::new()
    }
}
