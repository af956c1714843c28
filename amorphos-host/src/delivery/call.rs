//! A request that waits for its answer. It is sent at most once, and its error says whether it was.

use std::marker::PhantomData;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use amorphos_core::Payload;
use serde::de::DeserializeOwned;
use tokio::sync::oneshot;
use tokio::time::{Instant, timeout_at};
use tracing::Instrument;

use super::handler::refuse_inside_transaction;
use super::{Draft, Requests};
use crate::base::ids::Purpose;
use crate::base::{Error, ErrorKind, clock, opaque_debug};
use crate::peer::{Kind, Outcome, Peer};

/// A call that is made when it is awaited. Dropping it before the request has left cancels it.
#[must_use = "a call is made only when it is awaited"]
pub struct Call<A> {
    requests: Arc<Requests>,
    draft: Result<Draft, Error>,
    timeout: Option<Duration>,
    answer: PhantomData<fn() -> A>,
}

opaque_debug!(Call<A>);

impl<A> Call<A> {
    pub(crate) fn new(requests: &Arc<Requests>, draft: Result<Draft, Error>) -> Self {
        Self {
            requests: Arc::clone(requests),
            draft,
            timeout: None,
            answer: PhantomData,
        }
    }

    /// Names `service` as the sender, for a host that serves a request only from a certain one.
    pub fn from_service(mut self, service: &str) -> Self {
        self.draft = self.draft.and_then(|draft| draft.sent_by(service));
        self
    }

    /// Waits this long for the answer, in place of the protocol's timeout.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = Some(timeout.min(clock::YEAR));
        self
    }
}

impl<A: DeserializeOwned + 'static> IntoFuture for Call<A> {
    type Output = Result<A, Error>;
    type IntoFuture = Pin<Box<dyn Future<Output = Self::Output> + Send>>;

    fn into_future(self) -> Self::IntoFuture {
        let Self {
            requests,
            draft,
            timeout,
            ..
        } = self;
        let span = match &draft {
            Ok(draft) if requests.propagation.is_on() => {
                let span = tracing::info_span!("call", peer = %draft.to.host());
                requests.propagation.label(&span, &draft.to);
                Some(span)
            }
            _ => None,
        };
        let call = async move {
            let started = Instant::now();
            let outcome = match Waiting::begin(&requests, draft?, started, timeout) {
                Ok(mut waiting) => waiting.end(&requests, started).await,
                Err(error) => Err(error),
            };
            let outcome = outcome.and_then(|payload| read_answer(&payload));
            requests
                .counters
                .call_ended(started.elapsed(), outcome.as_ref().err());
            outcome
        };
        match span {
            Some(span) => Box::pin(call.instrument(span)),
            None => Box::pin(call),
        }
    }
}

pub(crate) fn read_answer<A: DeserializeOwned>(payload: &Payload) -> Result<A, Error> {
    if let Some(failure) = payload.failure() {
        return Err(Error::failed(failure));
    }
    payload.parse().map_err(|failure| {
        let message = format!("the answer is not as expected: {}", failure.reason());
        Error::new(ErrorKind::InvalidAnswer, message).possibly_delivered()
    })
}

/// A call whose request is on its way. Dropping it gives the call up.
struct Waiting {
    peer: Arc<Peer>,
    /// `None` once the call has ended.
    number: Option<u64>,
    answer: oneshot::Receiver<Outcome>,
    timeout: Duration,
}

impl Waiting {
    /// Apart from the waiting, so that a call's future has no room for its request.
    fn begin(
        requests: &Requests,
        draft: Draft,
        started: Instant,
        timeout: Option<Duration>,
    ) -> Result<Self, Error> {
        refuse_inside_transaction("make a call", "call first, or use `Context::send`")?;
        let (number, request) = requests.finish(draft, Purpose::Call)?;
        let timeout =
            timeout.unwrap_or_else(|| requests.policies.of(request.to().protocol()).timeout);
        let peer = requests.peers.enter(request.to().host())?;
        let waiting = Self {
            answer: peer.expect_answer(number),
            peer,
            number: Some(number),
            timeout,
        };
        requests.peers.dispatch(
            &waiting.peer,
            request,
            Kind::Call(number),
            started + timeout,
        )?;
        Ok(waiting)
    }

    async fn end(&mut self, requests: &Requests, started: Instant) -> Outcome {
        let ended = timeout_at(started + self.timeout, &mut self.answer)
            .await
            .ok();
        let number = self.number.take();
        let ended = match ended {
            Some(ended) => ended,
            None => match number.and_then(|number| self.peer.abandon_call(number)) {
                Some(sent) => return Err(timed_out(requests, &self.peer, self.timeout, sent)),
                None => (&mut self.answer).await,
            },
        };
        ended.unwrap_or_else(|_| Err(Error::stopped().possibly_delivered()))
    }
}

impl Drop for Waiting {
    fn drop(&mut self) {
        self.number
            .and_then(|number| self.peer.abandon_call(number));
    }
}

fn timed_out(requests: &Requests, peer: &Peer, timeout: Duration, sent: bool) -> Error {
    let name = &peer.name;
    let cause = peer
        .last_error()
        .map(|error| format!(": {error}"))
        .unwrap_or_default();
    if sent {
        let message = format!("{name} did not answer within {timeout:?}{cause}");
        let error = match requests.replicas.check() {
            Err(down) if !peer.is_local => {
                let cause = "so no other replica could pass an answer on";
                Error::new(down.kind(), format!("{message}; {down}, {cause}"))
            }
            _ => Error::new(ErrorKind::TimedOut, message).with_advice(
                "allow more time if the action is slow; some hosts also give no answer at all to \
                 an unknown protocol, service or action",
            ),
        };
        return error.possibly_delivered();
    }
    Error::new(
        ErrorKind::TimedOut,
        format!("the request could not be sent to {name} within {timeout:?}{cause}"),
    )
}
