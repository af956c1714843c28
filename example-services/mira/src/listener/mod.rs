//! Native clients. The listener reaches the engine only through the service.
//!
//! Events are never pushed into a connection. A wake-up, or failing that a timer, has it fetch a
//! page, write it and acknowledge it. So a slow client holds one page and delays nobody.

mod commands;
mod conversation;
mod login;
mod output;

use amorphos::{Context, Failure, Service, StartError};
use amorphos_bridge::{Listeners, Options, PushQueues};

use crate::service::{WAKE, Wake};
use conversation::Conversation;
use output::{FULL, notice};

pub(crate) fn start(
    listeners: &Listeners,
    options: &Options,
    clients: PushQueues<()>,
) -> Result<(), StartError> {
    clients.start(listeners.host());
    let quiet = options.limits.idle_timeout / 3;
    listeners.serve(options.listen, notice(FULL), move |stream, context| {
        Conversation::run(stream, context, clients.clone(), quiet)
    })
}

/// The service `clients`.
pub(crate) fn wakeups(options: &Options, clients: &PushQueues<()>) -> Service<PushQueues<()>> {
    let home = options.home.clone();
    let wake = async |cx: Context<PushQueues<()>>, wake: Wake| {
        for session in wake.sessions {
            // If the other replicas cannot be told, their timers make up for it.
            _ = cx.state().push(cx.host(), &session, ()).await;
        }
        Ok(())
    };
    // Not for the hosts of `allow`, which run none of this listener's sessions.
    let service = Service::with_state("clients", clients.clone()).guard(move |request| {
        let (sender, own) = (request.sender().host(), request.to().host());
        match sender == own || Some(sender) == home.as_ref() {
            true => Ok(()),
            false => Err(Failure::forbidden(format!(
                "{sender} is not the home of {own}'s clients"
            ))),
        }
    });
    service.action(WAKE, wake)
}
