//! The owner's side: starts a streaming action, and moves its items into the stream's buffer.
//!
//! Each stream has one task. It drops the handler's stream as soon as the reader has gone, or may
//! no longer read.

use std::future::pending;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use amorphos_core::{Address, Failure, Request};
use futures_util::{FutureExt, StreamExt, stream};
use tokio::time::{Instant, sleep, timeout};
use tracing::Instrument;

use super::actions::{Payloads, Slot, Streaming};
use super::table::{Entry, unknown_stream};
use super::wire::{Open, Opened, SILENCE};
use crate::peer::WayBack;
use crate::rpc::{Context, Invocation, Origin, Registered, panicked};

/// How often a stream checks that its reader is still there, and may still read.
const REVIEW: Duration = Duration::from_secs(1);
/// What a part adds around an item, at most.
const PART_OVERHEAD: usize = 32;
const PART_LEVELS: usize = 2;

pub(super) async fn open<S>(cx: Context<S>, open: Open) -> Result<Opened, Failure> {
    let replicas = cx.host().replicas();
    let failure = start(&cx.invocation, open).await.err();
    Ok(Opened {
        replica: replicas.is_clustered().then(|| replicas.id().into()),
        failure: failure.map(|failure| failure.to_payload()),
    })
}

async fn start(outer: &Invocation, open: Open) -> Result<(), Failure> {
    let (host, peer, sender) = (&outer.host, &outer.origin.peer, outer.request.sender());
    let (inbound, limits) = (host.inbound(), host.limits());
    let to = Address::new(
        host.name().clone(),
        &open.protocol,
        &open.service,
        &open.action,
    );
    // With no deadline and no link, since the stream outlives both.
    let mut request = Request::new(sender.clone(), &open.id, to, open.payload);
    let origin = Origin {
        peer: peer.clone(),
        back: WayBack::Any,
    };
    request.set_trace_context(outer.request.trace_context().cloned());
    limits.packet.check_request(&request)?;
    let action = inbound.route(peer, &request)?;
    if action.details.get::<Streaming>().is_none() {
        action.check_guards(&request)?;
        let reason =
            "this action does not stream; use `amorphos call`, POST /v1/call or `Host::call`";
        return Err(Failure::new("not-streaming", reason));
    }

    let room = limits.payload_room();
    let room = open.payload_bytes.map_or(room, |theirs| theirs.min(room));
    let item_bytes = room.saturating_sub(PART_OVERHEAD);
    let Some(entry) = host.streams().add(sender.host(), open.id, item_bytes)? else {
        // The request has come twice.
        return Ok(());
    };
    let held = peer.running_bytes.take(request.payload().as_str().len());
    let held = held.map_err(|full| Failure::overloaded(full.to_string()))?;
    let span = inbound.span(peer, &mut request);
    let running = Running {
        invocation: Invocation::new(host.clone(), request, origin, false),
        action,
        entry,
        item_bytes,
    };
    let items = running.run_handler().instrument(span.clone()).await?;
    let serve = async move {
        running.serve(items).await;
        drop(held);
    };
    host.spawn(serve.instrument(span));
    Ok(())
}

struct Running {
    invocation: Arc<Invocation>,
    action: Arc<Registered>,
    entry: Entry,
    item_bytes: usize,
}

impl Running {
    async fn run_handler(&self) -> Result<Payloads, Failure> {
        let (invocation, slot) = (&self.invocation, Slot::default());
        invocation.values.lock().insert(slot.clone());
        let handled = self.action.handle(invocation);
        let answer = self.entry.stream.closed.run_until_cancelled(handled).await;
        // Taken in any case, since a stream may hold its context, which holds the slot.
        let items = slot.0.lock().take();
        let answer = answer.ok_or_else(unknown_stream)?;
        match answer.failure() {
            Some(failure) => Err(failure),
            // If middleware has answered in place of the handler, that answer is the one item.
            None => Ok(items.unwrap_or_else(|| stream::iter([Ok(answer)]).boxed())),
        }
    }

    async fn serve(self, items: Payloads) {
        let stream = &self.entry.stream;
        *stream.last_pulled.lock() = Instant::now();
        let produce = async {
            let outcome = self.catch_panic(self.produce(items)).await;
            stream.buffer.send_modify(|buffer| buffer.finish(outcome));
            pending().await
        };
        let refusal = tokio::select! {
            () = produce => return,
            () = stream.closed.cancelled() => return,
            () = self.invocation.host.stopping() => Failure::unavailable("the host is stopping"),
            reviewed = self.catch_panic(self.review()) => match reviewed {
                Ok(()) => return,
                Err(refusal) => refusal,
            },
        };
        self.cancel();
        stream.buffer.send_modify(|buffer| buffer.abort(refusal));
        // The stream stays in the table, so that the reader can learn why it ended.
        _ = timeout(SILENCE, stream.closed.cancelled()).await;
    }

    async fn produce(&self, mut items: Payloads) -> Result<(), Failure> {
        let (host, buffer) = (&self.invocation.host, &self.entry.stream.buffer);
        let (made, mut changes) = (&host.streams().items_made, buffer.subscribe());
        let mut limits = host.limits().packet.clone();
        limits.payload_bytes = self.item_bytes;
        limits.payload_depth = limits.payload_depth.saturating_sub(PART_LEVELS);
        while let Some(item) = items.next().await.transpose()? {
            limits.check_payload(&item).map_err(|failure| {
                Failure::too_large(format!("an item is too large: {}", failure.reason()))
            })?;
            made.fetch_add(1, Relaxed);
            let mut is_full = false;
            buffer.send_if_modified(|buffer| {
                let is_news = buffer.push(&item);
                is_full = buffer.is_full;
                is_news
            });
            if is_full {
                _ = changes.wait_for(|buffer| !buffer.is_full).await;
            }
            tokio::task::coop::consume_budget().await;
        }
        Ok(())
    }

    /// Ends when the reader has been silent for too long, and fails when it may no longer read.
    async fn review(&self) -> Result<(), Failure> {
        let Invocation { host, request, .. } = &*self.invocation;
        while self.entry.stream.last_pulled.lock().elapsed() < SILENCE {
            sleep(REVIEW).await;
            let admitted = (host.engine().admission).refuse_if_ruled_out(request.sender().host());
            admitted.map_err(|refusal| Failure::forbidden(refusal.reason()))?;
            // A reload may have replaced the action, and its guards with it.
            let action = host.inbound().registry.read().route(request.to())?;
            action.check_guards(request)?;
        }
        Ok(())
    }

    async fn catch_panic(
        &self,
        work: impl Future<Output = Result<(), Failure>>,
    ) -> Result<(), Failure> {
        let outcome = AssertUnwindSafe(work).catch_unwind().await;
        outcome.unwrap_or_else(|panic| Err(panicked(&self.action, &*panic)))
    }

    /// Ends [`Context::cancelled`], for any task that the handler has started.
    fn cancel(&self) {
        let (peer, id) = (&self.invocation.origin.peer, self.invocation.request.id());
        let mut all = peer.cancellations.lock();
        all.get_or_insert_default()
            .cancel(id.into(), peer.running.used());
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.cancel();
        self.invocation.abandon();
    }
}
