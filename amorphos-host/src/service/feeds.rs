//! Feeds as a service protocol: the actions that answer reads, watches and hints.

use amorphos_core::{Failure, Payload};

use super::invocation::Handler;
use super::{Context, Protocol, Service};
use crate::delivery::feeds::{PROTOCOL, READ, TOPICS, VERSION, WATCH};

/// For a host that declares a feed.
pub(super) fn protocol() -> Protocol {
    let topics = Service::new(TOPICS)
        .action(READ, async |cx: Context, read| {
            cx.host().feeds().publisher.read(cx.sender(), read).await
        })
        .action(WATCH, async |cx: Context, watch| {
            cx.host().feeds().publisher.watch(cx.sender(), watch).await
        });
    Protocol::new(PROTOCOL, VERSION).service(topics)
}

/// Any host may read a topic, so any host takes hints.
pub(super) fn take_hints() -> Handler {
    Box::new(|invocation| {
        Box::pin(async move {
            let (request, followers) = (&invocation.request, &invocation.host.feeds().followers);
            let hint = request.payload().parse()?;
            followers
                .remote()
                .hinted(request.sender().host(), hint)
                .await;
            Ok::<_, Failure>(Payload::default())
        })
    })
}
