//! A request that waits for its answer. It is sent at most once, and its error says whether it was.

use std::marker::PhantomData;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use amorphos_core::{Address, HostName, Payload, Sender};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::sync::oneshot;
use tokio::time::{Instant, timeout_at};
use tracing::Instrument;
use tracing::field::Empty;

use super::{CURRENT, Draft, Engine, Host, Invocation, Target, refuse_inside_transaction};
use crate::base::ids::Purpose;
use crate::base::{Error, ErrorKind, clock, opaque_debug, telemetry};
use crate::peer::{Kind, Outcome, Peer};

/// The parameter by which a host says that it takes notices of cancelled calls, and where they go.
pub(super) const TAKES_CANCEL: &str = "call-cancellation";
pub(super) const CANCEL: [&str; 3] = ["amorphos-calls", "calls", "cancel"];

#[derive(Serialize, Deserialize)]
pub(super) struct Cancel {
    pub(super) id: String,
}

impl Host {
    /// Makes a request and waits for its answer, until the protocol's timeout.
    ///
    /// The request is never sent twice, and an error [says](Error::may_have_been_delivered) whether
    /// it may have arrived. A request to this host takes the same router and no network. In a
    /// handler that has begun its transaction, this fails.
    ///
    /// Calls past the number that the other host runs at once wait here, within their timeouts.
    ///
    /// ```no_run
    /// # use serde_json::{Value, json};
    /// # async fn example(host: amorphos_host::Host) -> Result<(), amorphos_host::Error> {
    /// let pong: Value = host.call("b.example/status/monitor/ping", &json!({"n": 1})).await?;
    /// # Ok(()) }
    /// ```
    pub fn call<Q: Serialize + ?Sized, A>(&self, to: impl Target<Q, A>, request: &Q) -> Call<A> {
        self.call_from(None, to, request)
    }

    /// Like [`call`](Self::call), from the service at `origin` if one is given.
    pub(crate) fn call_from<Q: Serialize + ?Sized, A>(
        &self,
        origin: Option<&Address>,
        to: impl Target<Q, A>,
        request: &Q,
    ) -> Call<A> {
        let call = Call::new(self.engine(), Draft::new(self.name(), origin, to, request));
        match CURRENT.try_get() {
            Ok(handler) => call.made_by(&handler),
            Err(_) => call,
        }
    }

    /// Calls an action of this host as if the host `sender` had, to test a handler with no second
    /// host. Guards and middleware see `sender` too.
    ///
    /// ```no_run
    /// # use serde_json::{Value, json};
    /// # async fn example(blog: amorphos_host::Host) -> Result<(), amorphos_host::Error> {
    /// let post: Value = blog.call_as("ada.example", "blog.example/blog/posts/read", &()).await?;
    /// # Ok(()) }
    /// ```
    pub fn call_as<Q: Serialize + ?Sized, A>(
        &self,
        sender: impl AsRef<str>,
        to: impl Target<Q, A>,
        request: &Q,
    ) -> Call<A> {
        let draft = Draft::new(self.name(), None, to, request).and_then(|mut draft| {
            if draft.to.host() != self.name() {
                let message = format!(
                    "`call_as` reaches only {}, and not {}",
                    self.name(),
                    draft.to.host()
                );
                return Err(Error::new(ErrorKind::Invalid, message));
            }
            let host: HostName = sender.as_ref().parse()?;
            draft.sender = Sender::new(host, draft.to.protocol(), draft.to.service());
            Ok(draft)
        });
        Call::new(self.engine(), draft)
    }
}

/// A call that is made when it is awaited. Dropping it gives it up: a request that has not left is
/// never sent, and the handler of one that has can [find out](crate::Context::cancelled).
#[must_use = "a call is made only when it is awaited"]
pub struct Call<A> {
    engine: Arc<Engine>,
    draft: Result<Draft, Error>,
    options: Options,
    answer: PhantomData<fn() -> A>,
}

#[derive(Clone, Copy, Default)]
struct Options {
    timeout: Option<Duration>,
    /// Whether a handler makes it, and when that handler's own caller stops waiting.
    nested: bool,
    deadline: Option<Instant>,
    /// A durable handler makes it. Requests before that one may not be committed until it waits.
    waits_first: bool,
    unmeasured: bool,
}

opaque_debug!(Call<A>);

impl<A> Call<A> {
    pub(crate) fn new(engine: &Arc<Engine>, draft: Result<Draft, Error>) -> Self {
        Self {
            engine: Arc::clone(engine),
            draft,
            options: Options::default(),
            answer: PhantomData,
        }
    }

    pub(super) fn made_by(mut self, handler: &Invocation) -> Self {
        (self.options.nested, self.options.deadline) = (true, handler.inherited_deadline());
        self.options.waits_first = handler.is_durable;
        self
    }

    /// Leaves it out of the statistics and traces, for a call whose answer is held back on purpose.
    pub(crate) fn unmeasured(mut self) -> Self {
        self.options.unmeasured = true;
        self
    }

    /// Names `service` as the sender, for a host that serves a request only from a certain one.
    pub fn from_service(mut self, service: &str) -> Self {
        self.draft = self.draft.and_then(|draft| draft.sent_by(service));
        self
    }

    /// Waits this long for the answer, in place of the protocol's timeout.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.options.timeout = Some(timeout.min(clock::YEAR));
        self
    }

    /// For a call in a handler: waits its whole timeout, even past the handler's own
    /// [`deadline`](crate::Context::deadline). Use it for work that must go on without the caller.
    pub fn ignore_deadline(mut self) -> Self {
        self.options.deadline = None;
        self
    }
}

impl<A: DeserializeOwned + 'static> IntoFuture for Call<A> {
    type Output = Result<A, Error>;
    type IntoFuture = Pin<Box<dyn Future<Output = Self::Output> + Send>>;

    fn into_future(self) -> Self::IntoFuture {
        let Self {
            engine,
            draft,
            options,
            ..
        } = self;
        let span = match &draft {
            Ok(draft) if engine.propagation.is_on() && !options.unmeasured => {
                let span = tracing::info_span!("call", peer = %draft.to.host(), otel.kind = Empty);
                engine.propagation.label(&span, "client", &draft.to);
                Some(span)
            }
            _ => None,
        };
        let call = async move {
            if options.waits_first {
                tokio::task::yield_now().await;
            }
            let (started, draft) = (Instant::now(), draft?);
            let is_local = *draft.to.host() == engine.name;
            let outcome = match Waiting::begin(&engine, draft, started, options) {
                Ok(mut waiting) => waiting.end().await,
                Err(error) => Err(error),
            };
            let outcome = outcome.and_then(|payload| read_answer(&payload, is_local));
            if !options.unmeasured {
                engine
                    .counters
                    .call_ended(started.elapsed(), outcome.as_ref().err());
            }
            outcome
        };
        match span {
            Some(span) => Box::pin(async move {
                call.instrument(span.clone()).await.inspect_err(|error| {
                    telemetry::set_failed(&span, error.code().unwrap_or(error.kind().as_str()));
                })
            }),
            None => Box::pin(call),
        }
    }
}

/// Reads an answer from this host itself, or from another.
pub(crate) fn read_answer<A: DeserializeOwned>(
    payload: &Payload,
    is_local: bool,
) -> Result<A, Error> {
    if let Some(failure) = payload.failure() {
        let error = Error::failed(failure);
        return Err(if is_local {
            error
        } else {
            error.of_another_host()
        });
    }
    payload.parse().map_err(|failure| {
        let message = format!("the answer is not as expected: {}", failure.reason());
        Error::new(ErrorKind::InvalidAnswer, message).possibly_delivered()
    })
}

/// A call whose request is on its way. Dropping it gives the call up.
struct Waiting<'a> {
    engine: &'a Engine,
    peer: Arc<Peer>,
    /// `None` once the call has ended.
    number: Option<u64>,
    answer: oneshot::Receiver<Outcome>,
    started: Instant,
    timeout: Duration,
}

impl<'a> Waiting<'a> {
    /// Apart from the waiting, so that a call's future has no room for its request.
    fn begin(
        engine: &'a Engine,
        draft: Draft,
        started: Instant,
        options: Options,
    ) -> Result<Self, Error> {
        refuse_inside_transaction("make a call", "call first, or use `Context::send`")?;
        let (number, mut request) = engine.finish(draft, Purpose::Call)?;
        let usual = || engine.timeout_of(request.to().protocol());
        let mut timeout = options.timeout.unwrap_or_else(usual);
        if let Some(deadline) = options.deadline {
            if deadline <= started {
                let message = "the call was not made: the handler's own caller has stopped waiting";
                return Err(Error::new(ErrorKind::TimedOut, message));
            }
            timeout = timeout.min(deadline - started);
        }
        request.set_timeout(Some(timeout));
        let peer = engine.peers.enter(request.to().host())?;
        let waiting = Self {
            engine,
            answer: peer.expect_answer(number),
            peer,
            number: Some(number),
            started,
            timeout,
        };
        let kind = Kind::Call {
            number,
            nested: options.nested,
        };
        engine
            .peers
            .dispatch(&waiting.peer, request, kind, started + timeout)?;
        Ok(waiting)
    }

    async fn end(&mut self) -> Outcome {
        let ended = timeout_at(self.started + self.timeout, &mut self.answer)
            .await
            .ok();
        let number = self.number.take();
        let ended = match ended {
            Some(ended) => ended,
            None => match number.and_then(|number| self.peer.abandon_call(number)) {
                Some(sent) => return Err(timed_out(self.engine, &self.peer, self.timeout, sent)),
                None => (&mut self.answer).await,
            },
        };
        ended.unwrap_or_else(|_| Err(Error::stopped().possibly_delivered()))
    }
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        if let Some(number) = self.number
            && self.peer.abandon_call(number) == Some(true)
            && self.peer.supports(TAKES_CANCEL)
        {
            let [protocol, service, action] = CANCEL;
            let to = Address::new(self.peer.name.clone(), protocol, service, action);
            // If this is lost, the handler finds out at its deadline.
            _ = self.engine.notify(
                None,
                to,
                &Cancel {
                    id: self.engine.ids.of(Purpose::Call, number).into(),
                },
            );
        }
    }
}

fn timed_out(engine: &Engine, peer: &Peer, timeout: Duration, sent: bool) -> Error {
    let name = &peer.name;
    let cause = peer
        .last_error()
        .map(|error| format!(": {error}"))
        .unwrap_or_default();
    if sent {
        let message = format!("{name} did not answer within {timeout:?}{cause}");
        let error = match engine.replicas.check() {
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
