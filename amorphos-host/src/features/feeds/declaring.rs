//! Declaring feeds and the handlers of events, and joining them to a host that is starting.

use std::sync::Arc;

use amorphos_core::Failure;
use serde::de::DeserializeOwned;

use super::follower::{EventHandler, Followers, Remote};
use super::publisher::{Declared, Publisher};
use super::wire::{FOLLOWER, HINT, PROTOCOL, READ, TOPICS, VERSION, WATCH};
use super::{Event, Feed, Feeds, SCHEMA};
use crate::base::StartError;
use crate::rpc::{Context, Declaration, Host, Offered, Protocol, Registry, Service, Setup};

/// What one protocol declares.
#[derive(Clone, Default)]
struct Given {
    wants_notices: bool,
    feeds: Vec<Arc<Feed>>,
    handlers: Vec<Arc<EventHandler>>,
}

impl Protocol {
    fn given(&mut self) -> &mut Given {
        self.details.get_or_insert_default()
    }

    /// Adds a feed for this host to [publish](crate::Host::publish) in.
    pub fn feed(mut self, feed: Feed) -> Self {
        self.given().feeds.push(Arc::new(feed));
        self
    }

    /// Has `handler`, an `async fn(Context, Event<T>) -> Result<(), Failure>`, take the events of
    /// `feed` from every host that this one [follows](crate::Host::follow): each topic's in order.
    ///
    /// What it writes through [`Context::transaction`], sends and publishes commits with the follow's
    /// place, so that happens exactly once. Any other effect happens at least once.
    ///
    /// A failure that is worth a retry gets one. Any other failure stops the topic, as do a payload
    /// that is no `T` and a quarter of an hour of `internal` or panics, until it is
    /// [retried](crate::feeds::Feeds::retry) or [skipped](crate::feeds::Feeds::skip).
    pub fn on_event<T: DeserializeOwned + 'static, F>(
        self,
        feed: &str,
        handler: impl Fn(Context, Event<T>) -> F + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output = Result<(), Failure>> + Send + 'static,
    {
        self.on_event_with_state(feed, (), handler)
    }

    /// Like [`on_event`](Self::on_event), for a handler that reaches `state` through
    /// [`Context::state`]. To share state with a [service](Service::with_state), give each an `Arc`.
    pub fn on_event_with_state<S: Send + Sync + 'static, T: DeserializeOwned + 'static, F>(
        mut self,
        feed: &str,
        state: S,
        handler: impl Fn(Context<S>, Event<T>) -> F + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output = Result<(), Failure>> + Send + 'static,
    {
        let of = Some((self.name().to_owned(), feed.to_owned()));
        self.given()
            .handlers
            .push(EventHandler::new(of, state, handler));
        self
    }

    /// Like [`on_event`](Self::on_event) for every feed, of any protocol, that has no handler of its
    /// own. A host may have one such handler.
    pub fn on_any_event<F>(
        mut self,
        handler: impl Fn(Context, Event) -> F + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output = Result<(), Failure>> + Send + 'static,
    {
        self.given()
            .handlers
            .push(EventHandler::new(None, (), handler));
        self
    }

    /// Has this protocol's handlers of events hear of a gap when it is found, by a
    /// [notice](Event::is_notice), if no event follows it yet. The next event tells of the gap again,
    /// so a handler that fails on a notice for good does not stop its topic.
    pub fn with_gap_notices(mut self) -> Self {
        self.given().wants_notices = true;
        self
    }
}

impl Feeds {
    pub(crate) fn declared(&self) -> Vec<Arc<Declared>> {
        self.publisher.declared()
    }
}

/// What all the protocols declare, checked.
#[derive(Default)]
pub(crate) struct Checked {
    feeds: Vec<Declared>,
    handlers: Vec<Arc<EventHandler>>,
}

impl Checked {
    fn add(&mut self, protocol: &Declaration, registry: &Registry) -> Result<(), String> {
        let given: Given = protocol.details.get().cloned().unwrap_or_default();
        for feed in given.feeds {
            let feed = Declared::new(&protocol.name, &protocol.guards, feed)?;
            registry.identifier(feed.name())?;
            if self.feeds.iter().any(|known| known.path == feed.path) {
                return Err(format!("feed {:?} is there twice", feed.name()));
            }
            self.feeds.push(feed);
        }
        for handler in given.handlers {
            let feed = handler
                .of
                .as_ref()
                .map(|(_, feed)| registry.identifier(feed));
            let feed = feed.transpose()?;
            if self.handlers.iter().any(|known| known.of == handler.of) {
                return Err(match feed {
                    Some(feed) => format!("the events of {feed} have two handlers"),
                    None => "the host has `on_any_event` twice".into(),
                });
            }
            handler.set_takes_notices(given.wants_notices);
            self.handlers.push(handler);
        }
        Ok(())
    }
}

pub(crate) fn check(registry: &Registry) -> Result<Checked, StartError> {
    let mut checked = Checked::default();
    for protocol in &registry.declarations {
        checked
            .add(protocol, registry)
            .map_err(|problem| protocol.blame(problem))?;
    }
    Ok(checked)
}

pub(crate) async fn install(setup: &mut Setup<'_>) -> Result<(), StartError> {
    let (Checked { feeds, handlers }, storage) = (check(&setup.registry)?, setup.storage());
    register(&mut setup.registry, !feeds.is_empty())?;
    if !feeds.is_empty() || handlers.iter().any(|handler| handler.of.is_some()) {
        storage.open().await?.migrate(&SCHEMA).await?;
    }
    let remote = Arc::new(Remote::new(setup.engine.clone()));
    let feeds = Feeds {
        publisher: Arc::new(Publisher::new(feeds, setup.engine.clone(), storage.clone())),
        followers: Arc::new(Followers::new(remote, storage, handlers)),
    };
    setup.lifecycles.push(Arc::new(feeds.clone()));
    setup.parts.insert(feeds);
    Ok(())
}

/// Has a running host publish the feeds that `registry` declares, and no others.
pub(crate) async fn replace(host: &Host, registry: &mut Registry) -> Result<(), StartError> {
    let (feeds, publisher) = (check(registry)?.feeds, &host.feeds().publisher);
    if !feeds.is_empty() && !registry.has(PROTOCOL) {
        registry.add(reading(), Offered::Listed)?;
        host.storage().open().await?.migrate(&SCHEMA).await?;
    }
    publisher.replace(feeds);
    Ok(())
}

/// What followers ask of a publisher.
fn reading() -> Protocol {
    let topics = Service::new(TOPICS)
        .action(READ, async |cx: Context, read| {
            cx.host().feeds().publisher.read(cx.sender(), read).await
        })
        .action(WATCH, async |cx: Context, watch| {
            cx.host().feeds().publisher.watch(cx.sender(), watch).await
        });
    Protocol::new(PROTOCOL, VERSION).service(topics)
}

/// Registers the service protocol of feeds, unless an application's protocol has taken its name.
fn register(registry: &mut Registry, has_feeds: bool) -> Result<(), StartError> {
    if registry.has(PROTOCOL) {
        if has_feeds {
            tracing::warn!("no feed can be read, since a protocol is called {PROTOCOL}");
        }
        return Ok(());
    }
    if has_feeds {
        registry.add(reading(), Offered::Listed)?;
    }
    // Any host may read a topic, so any host takes hints.
    let follower = Service::new(FOLLOWER).action(HINT, async |cx: Context, hint| {
        let remote = cx.host().feeds().followers.remote();
        remote.hinted(cx.sender().host(), hint).await;
        Ok(())
    });
    registry.add(
        Protocol::new(PROTOCOL, VERSION).service(follower),
        Offered::Unlisted,
    )
}
