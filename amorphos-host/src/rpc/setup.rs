//! How a feature plugs into a host that is starting.
//!
//! Each feature has one function, `install(&mut Setup)`. It may register protocols as an application
//! would, keep its state where its methods of [`Host`] will find it, and add the hooks below.

use std::net::SocketAddr;
use std::sync::{Arc, Weak};
use std::time::Duration;

use async_trait::async_trait;
use futures_util::future::BoxFuture;
use http::Extensions;

use super::answers::{Answers, TakeStored};
use super::call::TAKES_CANCEL;
use super::inbound::{Gate, Observer};
use super::{Engine, Host, Inbound, KeyHolder, Registry};
use crate::base::{Error, StartError};
use crate::config::Config;
use crate::peer::Receiver;

/// A feature's part in starting and stopping the host.
#[async_trait]
pub(crate) trait Lifecycle: Send + Sync {
    /// Called once the host can make and handle requests, before it listens.
    async fn start(&self, _host: &Host) -> Result<(), StartError> {
        Ok(())
    }

    async fn check_ready(&self) -> Result<(), Error> {
        Ok(())
    }

    /// Whether a shutdown that has `waited` this long should wait longer.
    fn is_busy(&self, _waited: Duration) -> bool {
        false
    }

    /// Called while a shutdown closes the links. It has about a second.
    async fn flush(&self) {}

    /// Called last, when every task has ended.
    async fn close(&self) {}
}

pub(crate) struct Setup<'a> {
    pub(crate) config: &'a Config,
    pub(crate) engine: Arc<Engine>,
    pub(crate) registry: Registry,
    /// The state of each feature, by type.
    pub(crate) parts: Extensions,
    pub(crate) lifecycles: &'a mut Vec<Arc<dyn Lifecycle>>,
    pub(crate) hooks: Hooks,
}

/// What features add to [`Host::router`].
pub(crate) type Routes = Vec<fn(&Host) -> axum::Router>;

#[derive(Default)]
pub(crate) struct Hooks {
    pub(crate) gates: Vec<Gate>,
    pub(crate) observers: Vec<Observer>,
    pub(crate) take_stored: Option<TakeStored>,
    /// The parameters to publish as `true`, each of which tells peers of an ability.
    pub(crate) abilities: Vec<&'static str>,
    pub(crate) key_holders: Vec<Arc<dyn KeyHolder>>,
    pub(crate) routes: Routes,
    tasks: Vec<BoxFuture<'static, ()>>,
}

impl<'a> Setup<'a> {
    pub(crate) fn new(
        config: &'a Config,
        engine: Arc<Engine>,
        registry: Registry,
        lifecycles: &'a mut Vec<Arc<dyn Lifecycle>>,
    ) -> Self {
        let (parts, hooks) = Default::default();
        Self {
            config,
            engine,
            registry,
            parts,
            lifecycles,
            hooks,
        }
    }

    /// The state of a feature that this one needs, and that is therefore installed already.
    pub(crate) fn part<T: Send + Sync + 'static>(&self) -> &T {
        self.parts
            .get()
            .expect("a feature is installed after those that it needs")
    }

    /// Runs `task` from when the host has started until it stops.
    pub(crate) fn spawn_at_start(&mut self, task: impl Future<Output = ()> + Send + 'static) {
        self.hooks.tasks.push(Box::pin(task));
    }

    /// Makes the host, and gives it with the tasks that are yet to be spawned.
    pub(crate) fn finish(
        self,
        local_addr: Option<SocketAddr>,
    ) -> (Host, Vec<BoxFuture<'static, ()>>) {
        let Self {
            engine,
            registry,
            mut parts,
            mut hooks,
            ..
        } = self;
        parts.insert(hooks.routes);
        hooks.abilities.push(TAKES_CANCEL);
        _ = engine.protocols.abilities.set(hooks.abilities);
        let answers = Arc::new(Answers {
            engine: engine.clone(),
            take_stored: hooks.take_stored,
        });
        answers.take_relayed();
        let (published, holders) = (registry.published.clone(), hooks.key_holders);
        let host = Host::new(engine.clone(), local_addr, published, holders, |host| {
            let inbound = Arc::new(Inbound {
                host,
                engine,
                registry: Arc::new(registry).into(),
                answers,
                gates: hooks.gates,
                observers: hooks.observers,
            });
            inbound
                .engine
                .peers
                .set_receiver(Arc::downgrade(&inbound) as Weak<dyn Receiver>);
            parts.insert(inbound);
            parts
        });
        (host, hooks.tasks)
    }
}
