//! The reader's side, as an application sees it. A stream ends without an error only if its owner
//! has said that it is whole.

use std::marker::PhantomData;
use std::pin::Pin;
use std::task::{self, Poll, ready};
use std::time::Duration;

use amorphos_core::{Address, Failure, Payload};
use futures_util::{Stream, StreamExt};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::mpsc;

use super::pulling::{Batch, Remote};
use super::wire::{OPEN, Open, Opened, address};
use crate::base::{Error, opaque_debug};
use crate::rpc::{Call, Context, Host, Target};

impl Host {
    /// Opens a [streaming action](crate::Service::streaming_action). Awaiting this gives its
    /// [`Items`] once the handler has returned its stream, within the protocol's timeout.
    ///
    /// ```no_run
    /// # use serde_json::{Value, json};
    /// # async fn example(host: amorphos_host::Host) -> Result<(), amorphos_host::Error> {
    /// let mut lines = host.stream("b.example/logs/web/tail", &json!({"last": 10})).await?;
    /// while let Some(line) = lines.next().await {
    ///     let line: Value = line?;
    /// }
    /// # Ok(()) }
    /// ```
    pub fn stream<Q: Serialize + ?Sized, A>(
        &self,
        to: impl Target<Q, A>,
        request: &Q,
    ) -> Opening<A> {
        Opening::new(self, None, to, request)
    }
}

impl<S> Context<S> {
    /// Like [`Host::stream`], with this service as the sender.
    pub fn stream<Q: Serialize + ?Sized, A>(
        &self,
        to: impl Target<Q, A>,
        request: &Q,
    ) -> Opening<A> {
        Opening::new(self.host(), Some(self.request().to()), to, request)
    }
}

/// A stream that is opened when this is awaited. As with a [`Call`], its request is sent at most once.
#[must_use = "a stream is opened only when it is awaited"]
pub struct Opening<A> {
    host: Host,
    /// The action, and the request for it.
    request: Result<(Address, Payload), Error>,
    /// The sender, if it is not our own service of the action's name.
    origin: Option<Address>,
    service: Option<String>,
    timeout: Option<Duration>,
    item: PhantomData<fn() -> A>,
}

impl<A> Opening<A> {
    fn new<Q: Serialize + ?Sized>(
        host: &Host,
        origin: Option<&Address>,
        to: impl Target<Q, A>,
        request: &Q,
    ) -> Self {
        let payload = Payload::new(request).map_err(Error::unsendable);
        Self {
            host: host.clone(),
            request: payload.and_then(|payload| Ok((to.into_address()?, payload))),
            origin: origin.cloned(),
            service: None,
            timeout: None,
            item: PhantomData,
        }
    }

    /// Names `service` as the sender, for a host that serves a request only from a certain one.
    pub fn from_service(mut self, service: &str) -> Self {
        self.service = Some(service.into());
        self
    }

    /// Waits this long for the stream to start, in place of the protocol's timeout. Its items may
    /// take any time.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = Some(timeout);
        self
    }
}

impl<A: DeserializeOwned + Send + 'static> IntoFuture for Opening<A> {
    type Output = Result<Items<A>, Error>;
    type IntoFuture = Pin<Box<dyn Future<Output = Self::Output> + Send>>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async move {
            let (host, (to, payload)) = (self.host, self.request?);
            let (engine, mut remote) = (host.engine(), Remote::new(&host, to.host()));
            let open = Open {
                id: remote.id.clone(),
                protocol: to.protocol().into(),
                service: to.service().into(),
                action: to.action().into(),
                payload,
                payload_bytes: Some(host.limits().payload_room()),
            };
            let origin = self.origin.as_ref().unwrap_or(&to);
            let mut call: Call<Opened> = host
                .call_from(Some(origin), address(to.host(), OPEN), &open)
                .timeout(self.timeout.unwrap_or(engine.timeout_of(to.protocol())));
            if let Some(service) = &self.service {
                call = call.from_service(service);
            }
            let opened = call.await.map_err(|error| explain(error, &to))?;
            if let Some(failure) = &opened.failure {
                return Err(remote.error(failure));
            }
            remote.replica = opened.replica;
            let (sender, batches) = mpsc::channel(1);
            host.spawn(remote.run(sender));
            Ok(Items {
                batches: Some(batches),
                ready: Vec::new().into_iter(),
            })
        })
    }
}

/// The action's failures come inside the answer, so this one can only be about streams as such.
fn explain(error: Error, to: &Address) -> Error {
    if error.code() != Some("unknown-protocol") {
        return error;
    }
    let reason = format!(
        "{} does not support streams; it may run an older release",
        to.host()
    );
    Error::failed(Failure::new("unknown-protocol", reason)).of_another_host()
}

/// The items of a stream, in order. An `Err` is the last, and means that the stream is not whole.
/// Dropping this stops the handler.
pub struct Items<A> {
    /// `None` once the stream is over.
    batches: Option<mpsc::Receiver<Batch<A>>>,
    ready: std::vec::IntoIter<A>,
}

opaque_debug!(Opening<A>, Items<A>);

impl<A> Unpin for Items<A> {}

impl<A> Items<A> {
    /// The next item, or `None` at the end. Nothing is lost if this is cancelled.
    pub async fn next(&mut self) -> Option<Result<A, Error>> {
        StreamExt::next(self).await
    }
}

impl<A> Stream for Items<A> {
    type Item = Result<A, Error>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut task::Context<'_>) -> Poll<Option<Self::Item>> {
        loop {
            if let Some(item) = self.ready.next() {
                return Poll::Ready(Some(Ok(item)));
            }
            let Some(batches) = &mut self.batches else {
                return Poll::Ready(None);
            };
            // The task goes without a word only when this host stops.
            let stopped = || Some(Err(Error::stopped().possibly_delivered()));
            match ready!(batches.poll_recv(cx)).unwrap_or_else(stopped) {
                Some(Ok(items)) => self.ready = items.into_iter(),
                last => {
                    self.batches = None;
                    return Poll::Ready(last.and_then(Result::err).map(Err));
                }
            }
        }
    }
}
