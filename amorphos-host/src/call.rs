use std::marker::PhantomData;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use amorphos_core::{Address, NameError, Payload, Request, Sender};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::oneshot;
use tokio::time::{Instant, timeout_at};

use crate::ids::Purpose;
use crate::peer::{Kind, Outcome, Outgoing, Peer};
use crate::service::refuse_inside_transaction;
use crate::{Addressed, Error, ErrorKind, Host, clock, inbound};

/// Where a request of type `Q` can go: `"host/protocol/service/action"` as text, an [`Address`], or
/// a typed action from [`Action::at`](crate::Action::at).
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a destination for a request of type `{Q}`",
    note = "give an address as text, an `Address`, or `ACTION.at(host)` with the action's request type"
)]
pub trait Destination<Q: ?Sized>: sealed::IntoAddress {}

/// A [`Destination`] whose answer is read as `A`.
#[diagnostic::on_unimplemented(message = "`{Self}` does not take `{Q}` and answer `{A}`")]
pub trait Target<Q: ?Sized, A>: Destination<Q> {}

mod sealed {
    pub trait IntoAddress {
        fn into_address(self) -> Result<super::Address, super::NameError>;
    }
}

macro_rules! untyped_destinations {
    ($($kind:ty: $convert:expr;)*) => {$(
        impl sealed::IntoAddress for $kind {
            fn into_address(self) -> Result<Address, NameError> {
                $convert(self)
            }
        }
        impl<Q: ?Sized> Destination<Q> for $kind {}
        impl<Q: ?Sized, A> Target<Q, A> for $kind {}
    )*};
}

untyped_destinations! {
    &str: str::parse;
    &String: str::parse;
    String: |text: String| text.parse();
    Address: Ok;
    &Address: |address: &Address| Ok(address.clone());
}

impl<Q, A> sealed::IntoAddress for Addressed<Q, A> {
    fn into_address(self) -> Result<Address, NameError> {
        Ok(self.address)
    }
}

impl<Q, A> Destination<Q> for Addressed<Q, A> {}
impl<Q, A> Target<Q, A> for Addressed<Q, A> {}

/// A request that has no id yet.
pub(crate) struct Draft {
    sender: Sender,
    to: Address,
    payload: Payload,
}

impl Draft {
    /// The sender is the service at `origin`, or else our own service of the destination's name.
    pub(crate) fn new<Q: Serialize + ?Sized>(
        host: &Host,
        origin: Option<&Address>,
        to: impl Destination<Q>,
        request: &Q,
    ) -> Result<Self, Error> {
        let to = to.into_address()?;
        let name = host.name().clone();
        let sender = match origin {
            Some(origin) => Sender::new(
                name,
                &origin.protocol().to_ascii_lowercase(),
                &origin.service().to_ascii_lowercase(),
            ),
            None => Sender::new(name, to.protocol(), to.service()),
        };
        Ok(Self {
            sender,
            to,
            payload: Payload::new(request).map_err(Error::unsendable)?,
        })
    }

    /// Gives it an id, and refuses what the limits or the allow and deny lists rule out.
    pub(crate) fn finish(self, host: &Host, purpose: Purpose) -> Result<(u64, Request), Error> {
        host.0.admission.check(self.to.host())?;
        let (number, id) = host.0.ids.next(purpose);
        let request = Request::new(self.sender, &id, self.to, self.payload);
        host.limits()
            .packet
            .check_request(&request)
            .map_err(Error::unsendable)?;
        Ok((number, request))
    }

    pub(crate) fn notify(self, host: &Host) -> Result<(), Error> {
        let (_, request) = self.finish(host, Purpose::Notice)?;
        let peer = host.0.peers.enter(host, request.to().host())?;
        let deadline = Instant::now() + host.0.registry.timing(request.to().protocol()).0;
        dispatch(host, &peer, request, Kind::Notice, deadline)
    }
}

/// Queues a request for its peer, or runs it if it is for this host.
pub(crate) fn dispatch(
    host: &Host,
    peer: &Arc<Peer>,
    request: Request,
    kind: Kind,
    deadline: Instant,
) -> Result<(), Error> {
    if host.0.lifecycle.is_closing_links() {
        return Err(Error::stopped());
    }
    if peer.is_local {
        inbound::admit(host, peer, None, request);
        return Ok(());
    }
    let json = request.to_json();
    let room = peer.reserve(json.len()).map_err(|full| {
        Error::new(
            ErrorKind::Overloaded,
            format!("the queue for {} is full: {full}", peer.name),
        )
    })?;
    peer.enqueue(Outgoing::new(json, kind, deadline, room), None);
    Ok(())
}

/// A call that is made when it is awaited. Dropping it before the request has left cancels it.
#[must_use = "a call is made only when it is awaited"]
pub struct Call<A> {
    host: Host,
    draft: Result<Draft, Error>,
    timeout: Option<Duration>,
    answer: PhantomData<fn() -> A>,
}

impl<A> Call<A> {
    pub(crate) fn new(host: &Host, draft: Result<Draft, Error>) -> Self {
        Self {
            host: host.clone(),
            draft,
            timeout: None,
            answer: PhantomData,
        }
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
            host,
            draft,
            timeout,
            ..
        } = self;
        Box::pin(async move {
            let started = Instant::now();
            let outcome = match Waiting::begin(&host, draft?, started, timeout) {
                Ok(mut waiting) => waiting.end(&host, started).await,
                Err(error) => Err(error),
            };
            let outcome = outcome.and_then(|payload| read_answer(&payload));
            host.0
                .counters
                .call_ended(started.elapsed(), outcome.as_ref().err());
            outcome
        })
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
        host: &Host,
        draft: Draft,
        started: Instant,
        timeout: Option<Duration>,
    ) -> Result<Self, Error> {
        refuse_inside_transaction("make a call", "call first, or use `Context::send`")?;
        let (number, request) = draft.finish(host, Purpose::Call)?;
        let timeout = timeout.unwrap_or_else(|| host.0.registry.timing(request.to().protocol()).0);
        let peer = host.0.peers.enter(host, request.to().host())?;
        let waiting = Self {
            answer: peer.expect_answer(number),
            peer,
            number: Some(number),
            timeout,
        };
        dispatch(
            host,
            &waiting.peer,
            request,
            Kind::Call(number),
            started + timeout,
        )?;
        Ok(waiting)
    }

    async fn end(&mut self, host: &Host, started: Instant) -> Outcome {
        let ended = timeout_at(started + self.timeout, &mut self.answer)
            .await
            .ok();
        let number = self.number.take();
        let ended = match ended {
            Some(ended) => ended,
            None => match number.and_then(|number| self.peer.abandon_call(number)) {
                Some(sent) => return Err(timed_out(host, &self.peer, self.timeout, sent)),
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

fn timed_out(host: &Host, peer: &Peer, timeout: Duration, sent: bool) -> Error {
    let name = &peer.name;
    if sent {
        let message = format!("{name} did not answer within {timeout:?}");
        let error = match host.replicas().check() {
            Err(down) if !peer.is_local => {
                let cause = "so no other replica could pass an answer on";
                Error::new(down.kind(), format!("{message}; {down}, {cause}"))
            }
            _ => Error::new(ErrorKind::TimedOut, message),
        };
        return error.possibly_delivered();
    }
    let cause = peer
        .last_error()
        .map(|error| format!(": {error}"))
        .unwrap_or_default();
    Error::new(
        ErrorKind::TimedOut,
        format!("the request could not be sent to {name} within {timeout:?}{cause}"),
    )
}
