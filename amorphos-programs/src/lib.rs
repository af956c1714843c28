//! Runs a command or an HTTP server as a service of the amorphos daemon, and posts the events of
//! feeds to such a server. `docs/programs.md` describes this from the program's side.
//!
//! [`Programs`] hands requests over at a pace that each [`Program`] can keep, and neither slowness
//! nor an odd reply makes a request run twice. [`Events`] posts by the same rules.

mod command;
mod dispatcher;
mod endpoint;
mod error_output;
mod events;
mod groups;
pub mod http_client;
mod lines;
mod pace;
mod reply;
mod server;
mod slow_answers;

use std::collections::HashMap;
use std::sync::Arc;

use amorphos::Limits;
use amorphos::net::Pem;
use tokio::task::JoinSet;

pub use command::Command;
pub use dispatcher::Queue;
use endpoint::{Endpoint, Shared};
pub use endpoint::{Kind, Program};
pub use events::Events;
pub use server::Server;

/// The tasks and processes of one host's services, which end when this is dropped.
#[derive(Debug)]
pub struct Programs {
    dispatchers: JoinSet<()>,
    queues: HashMap<String, Queue>,
    shared: Arc<Shared>,
}

impl Programs {
    /// For a host with these `limits`. Servers may have certificates from the `trusted` authorities.
    pub fn new(limits: &Limits, trusted: &[Pem]) -> Self {
        Self {
            dispatchers: JoinSet::new(),
            queues: HashMap::new(),
            shared: Arc::new(Shared::new(limits, trusted)),
        }
    }

    /// Gives the queue of the service `name`. If that is new, it leads to `program`.
    pub fn start(&mut self, name: String, program: Program) -> Queue {
        let queue = self.queues.entry(name).or_insert_with_key(|name| {
            let (queue, task) = dispatcher::new(Endpoint::new(name.clone(), program, &self.shared));
            self.dispatchers.spawn(task);
            queue
        });
        queue.clone()
    }

    /// Has the queue of each of these services lead to its program. Every other queue ends once its
    /// service is gone and its requests are answered.
    pub fn keep_only(&mut self, programs: &HashMap<String, Program>) {
        self.queues.retain(|name, _| programs.contains_key(name));
        for (name, queue) in &self.queues {
            queue.lead_to(Endpoint::new(
                name.clone(),
                programs[name].clone(),
                &self.shared,
            ));
        }
        while self.dispatchers.try_join_next().is_some() {}
    }

    /// Waits for late answers, within the limit `shutdown-timeout`, since what is not stored runs
    /// again after a restart.
    pub async fn drain(&self) {
        let Shared { late, limits, .. } = &*self.shared;
        late.close();
        _ = tokio::time::timeout(limits.shutdown_timeout, late.wait()).await;
    }
}

/// The tasks would kill their processes too, but the daemon may exit before they are dropped.
impl Drop for Programs {
    fn drop(&mut self) {
        self.shared.groups.close();
    }
}
