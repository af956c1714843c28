//! A client of a native YAMTP server, or of a web server that hosts one. A connection that has
//! carried credentials is not used again.

use amorphos::{Failure, Host};
use amorphos_bridge::Upstream;

use crate::Method;
use crate::codec::{self, Form, ResponseDecoder};
use crate::exact::{ExactOutcome, ExactRequest};
use crate::service::unauthorized;

pub(crate) struct Relay {
    upstream: Upstream,
    form: Form,
}

impl Relay {
    pub(crate) fn new(upstream: Upstream, http: bool) -> Self {
        Self {
            upstream,
            form: if http { Form::Http } else { Form::Yamtp },
        }
    }

    /// A request is never repeated, since it may have taken effect.
    pub(crate) async fn run(
        &self,
        host: &Host,
        method: Method,
        request: &ExactRequest,
    ) -> Result<ExactOutcome, Failure> {
        let Self { upstream, form } = self;
        let bytes = codec::write_request(*form, upstream.server(), method, request)
            .map_err(|refusal| Failure::invalid_payload(refusal.reason))?;
        // YAMTP has no sessions, but a server that keeps a login all the same must not lend it out.
        let shared = request.credentials.is_none();
        let (mut reader, mut writer) = match shared {
            true => upstream.borrow(host).await?,
            false => upstream.connect(host).await?.split(),
        };
        let mut decoder = ResponseDecoder::default();
        let exchange = upstream.within(async {
            upstream.send(&mut writer, bytes).await?;
            while let Some(bytes) = reader.chunk().await {
                if let Some(response) = decoder.push(bytes).map_err(|bad| upstream.fault(bad))? {
                    return Ok(response);
                }
            }
            decoder.finish().map_err(|bad| upstream.fault(bad))
        });
        let response = exchange.await?;
        if shared && decoder.is_reusable() {
            upstream.give_back(reader, writer);
        }
        let (status, outcome) = (response.status, codec::read_outcome(&response.content));
        match (status, codec::failure_code(status)) {
            (200..300, _) => {
                outcome.ok_or_else(|| upstream.fault("its response has no message with `passes`"))
            }
            (401, _) => {
                if !shared {
                    upstream.delay_failed_login().await;
                }
                Err(unauthorized())
            }
            (_, Some(code)) => Err(match outcome.as_ref().and_then(ExactOutcome::reason) {
                Some(reason) => Failure::new(code, reason),
                None => Failure::new(code, format!("the upstream answered {status}")),
            }),
            _ => Err(upstream.fault(format_args!("it answered {status}"))),
        }
    }
}
