//! HTTPS to the authority, by the host's own dialler, so its proxy, `resolve` and trust apply. The
//! operator named the directory's host, so only that one is exempt from the address policy.

use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use amorphos_core::HostName;
use bytes::Bytes;
use http::{Request, Response};
use http_body_util::BodyExt;
use instant_acme::{BodyWrapper, BytesResponse, HttpClient};
use parking_lot::Mutex;
use serde_json::Value;
use tokio::time::timeout;

use super::settings::https_host;
use crate::net::{AddressPolicy, Dialer, Https};

const REPLY_BYTES: usize = 256 << 10;
const REQUEST_LIMIT: Duration = Duration::from_secs(30);

#[derive(Clone)]
pub(super) struct Client(Arc<Shared>);

struct Shared {
    directory: HostName,
    to_directory: Https,
    to_others: Https,
    refusal: Mutex<Refusal>,
}

/// What instant-acme does not pass on of a reply with an error status.
#[derive(Clone, Default)]
pub(super) struct Refusal {
    pub(super) status: u16,
    pub(super) retry_after: Option<Duration>,
    /// The page that the authority sends the operator to.
    pub(super) instance: Option<String>,
}

impl Client {
    pub(super) fn new(
        directory: HostName,
        policy: AddressPolicy,
        dialer: impl Fn(AddressPolicy) -> Dialer,
    ) -> Self {
        let any = AddressPolicy::new(["0.0.0.0/0", "::/0"]).expect("valid networks");
        Self(Arc::new(Shared {
            directory,
            to_directory: Https::new(dialer(any)),
            to_others: Https::new(dialer(policy)),
            refusal: Mutex::default(),
        }))
    }

    pub(super) fn must_wait(&self) -> bool {
        self.refusal().retry_after.is_some()
    }

    /// It is empty unless the latest request was refused.
    pub(super) fn refusal(&self) -> Refusal {
        self.0.refusal.lock().clone()
    }

    pub(super) fn forget_refusal(&self) {
        *self.0.refusal.lock() = Refusal::default();
    }

    async fn exchange(self, request: Request<BodyWrapper<Bytes>>) -> Result<BytesResponse, String> {
        self.forget_refusal();
        let (head, body) = request.into_parts();
        let Ok(body) = body.collect().await;
        let url = head.uri.clone();
        let host = https_host(&url).ok_or_else(|| format!("{url} is not an https URL"))?;
        let https = match host == self.0.directory {
            true => &self.0.to_directory,
            false => &self.0.to_others,
        };
        let pool = https.new_pool(&host);
        let reply = timeout(
            REQUEST_LIMIT,
            pool.exchange(head, body.to_bytes(), REPLY_BYTES),
        )
        .await;
        let reply = reply.map_err(|_| format!("{url} gave no reply within {REQUEST_LIMIT:?}"))?;
        let reply = reply.map_err(|error| error.to_string())?;

        let status = reply.status();
        let kind = reply.header("content-type").unwrap_or_default();
        let is_problem = status >= 400 && kind.contains("problem+json");
        if status >= 400 {
            let problem: Value = serde_json::from_slice(reply.body()).unwrap_or_default();
            *self.0.refusal.lock() = Refusal {
                status,
                retry_after: reply.retry_after(),
                instance: problem["instance"].as_str().map(str::to_owned),
            };
        }
        if status >= 300 && !is_problem {
            return Err(format!("{url} gave HTTP status {status}"));
        }
        if reply.cut {
            return Err(format!("{url} gave more than {REPLY_BYTES} bytes"));
        }
        // The start of a chain would pass for a whole one.
        if reply.broke_off {
            return Err(format!("the reply from {url} broke off"));
        }
        let response = Response::builder().status(status).body(());
        let (mut parts, ()) = response.map_err(|error| error.to_string())?.into_parts();
        let body = Box::new(Bytes::copy_from_slice(reply.body()));
        parts.headers = reply.headers;
        Ok(BytesResponse { parts, body })
    }
}

impl HttpClient for Client {
    fn request(
        &self,
        request: Request<BodyWrapper<Bytes>>,
    ) -> Pin<Box<dyn Future<Output = Result<BytesResponse, instant_acme::Error>> + Send>> {
        let exchange = self.clone().exchange(request);
        Box::pin(async {
            exchange
                .await
                .map_err(|cause| instant_acme::Error::Other(cause.into()))
        })
    }
}
