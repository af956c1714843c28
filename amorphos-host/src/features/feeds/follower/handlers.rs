//! Runs the handlers of events. A handler's writes commit with the follow's position, or not at all.
//!
//! Events share a commit while their handlers need nothing but the transaction. So no handler waits
//! for anything else with the write lock of an earlier one held, or reads the store without its writes.

use std::fmt;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Poll;

use amorphos_core::{Address, Failure, Request, Sender};
use amorphos_store::Transaction;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use serde::de::DeserializeOwned;
use tokio::time::Instant;
use tracing::Instrument;
use tracing::field::Empty;

use super::Batch;
use super::changes::Changes;
use crate::base::telemetry;
use crate::features::durable::{LONGEST_BATCH, Work};
use crate::features::feeds::{Event, FeedAddress};
use crate::peer::WayBack;
use crate::rpc::{CURRENT, Context, Host, Invocation, Origin, supervise};

type Run = dyn Fn(Arc<Invocation>, Event) -> BoxFuture<'static, Result<(), Failure>> + Send + Sync;

pub(crate) struct EventHandler {
    /// Its protocol and feed, or none if it takes what no other does.
    pub(crate) of: Option<(String, String)>,
    run: Box<Run>,
    /// It has read the store apart from its transaction, so each event needs a commit of its own.
    reads_store: AtomicBool,
    /// Set as the host starts.
    takes_notices: AtomicBool,
}

impl EventHandler {
    pub(crate) fn new<S: Send + Sync + 'static, T: DeserializeOwned + 'static, F>(
        of: Option<(String, String)>,
        state: S,
        handler: impl Fn(Context<S>, Event<T>) -> F + Send + Sync + 'static,
    ) -> Arc<Self>
    where
        F: Future<Output = Result<(), Failure>> + Send + 'static,
    {
        let state = Arc::new(state);
        let run = move |invocation, event: Event| {
            let cx = Context::new(invocation, Arc::clone(&state));
            let running = event.parse().map(|event| handler(cx, event));
            async move { running?.await }.boxed()
        };
        Arc::new(Self {
            of,
            run: Box::new(run),
            reads_store: AtomicBool::new(false),
            takes_notices: AtomicBool::new(false),
        })
    }

    pub(crate) fn set_takes_notices(&self, takes: bool) {
        self.takes_notices.store(takes, Relaxed);
    }

    pub(super) fn takes_notices(&self) -> bool {
        self.takes_notices.load(Relaxed)
    }

    /// Whatever the handler does, this ends with an outcome.
    async fn call(&self, invocation: &Arc<Invocation>, event: Event) -> Result<(), Failure> {
        let feed = event.feed.clone();
        let span = tracing::info_span!("event", %feed, topic = ?event.topic, number = event.number, otel.kind = Empty);
        if let Some(trace) = &event.trace {
            telemetry::set_context(&span, trace);
        }
        let propagation = &invocation.host.engine().propagation;
        propagation.label(&span, "consumer", invocation.request.to());
        let name = fmt::from_fn(|f| write!(f, "the events of {feed}"));
        let run = async { (self.run)(invocation.clone(), event).await };
        supervise(invocation, name, Instant::now(), run)
            .instrument(span.clone())
            .await
            .inspect_err(|failure| telemetry::set_failed(&span, failure.code()))
    }

    /// Handles and commits at least the first event of `batch`, or fails on it.
    pub(super) async fn handle(
        &self,
        host: &Host,
        changes: &Changes,
        batch: &mut Batch<'_>,
    ) -> Result<(), Failure> {
        let mut most = batch.len();
        while let Some(undone) = self.handle_some(host, changes, batch, most).await? {
            most = undone;
        }
        Ok(())
    }

    /// Handles up to `most` events and commits them. If one fails, and has undone the writes of
    /// those before it, gives how many those were.
    async fn handle_some(
        &self,
        host: &Host,
        changes: &Changes,
        batch: &mut Batch<'_>,
        most: usize,
    ) -> Result<Option<usize>, Failure> {
        let (started, mut count) = (Instant::now(), 0);
        let mut shared: Option<Transaction> = None;
        loop {
            let event = batch.event(count);
            let origin = Origin {
                peer: host.engine().peers.local.clone(),
                back: WayBack::Any,
            };
            let invocation = Invocation::new(host.clone(), request(host, &event), origin, true);
            invocation
                .values
                .lock()
                .insert(HandledFollow(batch.follow()));
            let work = Work::deferred(&invocation)?;
            work.lend(shared.take()).await;
            // Unconstrained, so that it is pending only if it really waits.
            let mut run = pin!(self.call(&invocation, event));
            let first = futures_util::poll!(tokio::task::coop::unconstrained(&mut run));
            let waits = first.is_pending() && !work.has_asked_for_transaction(&invocation);
            if waits && count > 0 && !work.has_read_store() {
                let earlier = work.take_transaction(host).await?;
                if let Some(fewer) = commit(batch, earlier, std::mem::take(&mut count)).await? {
                    invocation.abandon();
                    return Ok(Some(fewer));
                }
            }
            let is_spoilt = |count| count > 0 && work.has_read_store();
            let outcome = match first {
                Poll::Ready(outcome) => outcome,
                Poll::Pending if is_spoilt(count) => Ok(()),
                Poll::Pending => run.await,
            };
            self.reads_store.fetch_or(work.has_read_store(), Relaxed);
            if outcome.is_err() && count > 0 && !work.has_asked_for_transaction(&invocation) {
                let earlier = work.take_transaction(host).await?;
                if let Some(fewer) = commit(batch, earlier, std::mem::take(&mut count)).await? {
                    invocation.abandon();
                    return Ok(Some(fewer));
                }
            }
            let ends = invocation.values.lock().get::<HandledFollow>().is_none();
            let staged = match outcome {
                Ok(()) if is_spoilt(count) => Err(Failure::internal()),
                Ok(()) => work.stage(host).await,
                Err(failure) => Err(failure),
            };
            let mut transaction = match staged {
                Ok(transaction) => transaction,
                Err(failure) => {
                    invocation.abandon();
                    return if count > 0 {
                        Ok(Some(count))
                    } else {
                        Err(failure)
                    };
                }
            };
            count += 1;
            let is_over = count == most || started.elapsed() >= LONGEST_BATCH;
            if ends {
                changes
                    .mark_changed(&mut transaction, batch.follow())
                    .await?;
            }
            batch.ends_follow = ends;
            if ends || waits || is_over || self.reads_store.load(Relaxed) {
                return commit(batch, transaction, count).await;
            }
            shared = Some(transaction);
        }
    }
}

/// If several events fail to commit together, gives how many to try instead, so that the blame
/// comes to rest on one.
async fn commit(
    batch: &mut Batch<'_>,
    transaction: Transaction,
    count: usize,
) -> Result<Option<usize>, Failure> {
    match batch.commit(transaction, count).await {
        Err(_) if count > 1 && !batch.is_stale => Ok(Some(count / 2)),
        outcome => outcome.map(|()| None),
    }
}

/// An event as its handler's context shows it: a request from the feed.
fn request(host: &Host, event: &Event) -> Request {
    let (protocol, feed) = (event.feed.protocol(), event.feed.feed());
    let notice = if event.is_notice { "-notice" } else { "" };
    Request::new(
        Sender::new(event.feed.host().clone(), protocol, feed),
        &format!("{}-{}{notice}", event.number, event.tag),
        Address::new(host.name().clone(), protocol, feed, "event"),
        event.payload.clone().unwrap_or_default(),
    )
}

/// The handler of `feed`, or else the one that takes any feed.
pub(super) fn find<'a>(
    handlers: &'a [Arc<EventHandler>],
    feed: &FeedAddress,
) -> Option<&'a EventHandler> {
    let of = |wanted| {
        handlers.iter().find(|handler| {
            let of = handler.of.as_ref();
            of.map(|(protocol, feed)| (protocol.as_str(), feed.as_str())) == wanted
        })
    };
    Some(of(Some((feed.protocol(), feed.feed()))).or_else(|| of(None))?)
}

/// The follow whose event is being handled, until the handler ends it.
#[derive(Clone, PartialEq)]
struct HandledFollow(u64);

/// If the current task handles an event of the follow `id`, has that end with the handler's commit,
/// and says so.
pub(super) fn end_follow(id: u64) -> bool {
    let end = |current: &Arc<Invocation>| {
        let mut values = current.values.lock();
        values.get() == Some(&HandledFollow(id)) && values.remove::<HandledFollow>().is_some()
    };
    CURRENT.try_with(end) == Ok(true)
}
