//! Native clients. The listener reaches the engine only through the service.
//!
//! Events are never pushed into a connection. A wake-up, or failing that a timer, has it fetch a
//! page, write it and acknowledge it. So a slow client holds one page and delays nobody.

mod commands;
mod conversation;
mod login;

use amorphos::{Context, Failure, Service, StartError};
use amorphos_bridge::{Clients, Listeners, Options};

use crate::codec::{NO_COMMAND, Reply};
use crate::service::{WAKE, Wake};
use conversation::Conversation;

const FULL: &str = "the server has reached its limit of connections";

pub(crate) fn start(
    listeners: &Listeners,
    options: &Options,
    clients: Clients<()>,
) -> Result<(), StartError> {
    clients.start(listeners.host());
    let quiet = options.limits.idle_timeout / 3;
    listeners.serve(options.listen, notice(FULL), move |stream, visit| {
        Conversation::hold(stream, visit, clients.clone(), quiet)
    })
}

/// The service `clients`.
pub(crate) fn wakeups(options: &Options, clients: &Clients<()>) -> Service<Clients<()>> {
    let home = options.home.clone();
    let wake = async |cx: Context<Clients<()>>, wake: Wake| {
        for session in wake.sessions {
            // If the other replicas cannot be told, their timers make up for it.
            _ = cx.state().push(cx.host(), &session, ()).await;
        }
        Ok(())
    };
    // Not for the hosts of `allow`, which hold none of this listener's sessions.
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

fn notice(reason: &str) -> String {
    Reply::Error(NO_COMMAND.to_owned(), reason.to_owned()).to_line()
}
