//! Asking another host on behalf of a user of this one. Its answer can neither end the user's
//! session nor reveal this host's network.

use std::time::Duration;

use amorphos::outbox::Receipt;
use amorphos::{Error, ErrorKind, Failure, HostName};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::state::{Cx, Local, full, seen};
use crate::service::federation::{ForUser, PART, Ticketed, UserAction};
use crate::service::{InGroup, NO_SESSION, Name};

/// The wait for a host whose answer we can do without.
pub(super) const OPTIONAL_TIMEOUT: Duration = Duration::from_secs(3);
/// Long enough for that host to ask others in turn.
pub(super) const READ_TIMEOUT: Duration = Duration::from_secs(6);
pub(super) const WRITE_TIMEOUT: Duration = Duration::from_secs(12);

pub(super) fn for_user<Q>(cx: &Cx, user: &Local, request: Q) -> ForUser<Q> {
    let user = full(cx, &user.name);
    ForUser { user, request }
}

/// A name from the answer of `host`, as our users see it.
pub(super) fn name(cx: &Cx, host: &HostName, name: &Name) -> Name {
    seen(cx, &name.in_full(host))
}

/// What the user is told when a call to `host` fails.
pub(super) fn failure(host: &HostName, error: &Error) -> Failure {
    match (error.failure(), error.kind()) {
        // That code would end the user's session here.
        (Some(failure), _) if failure.code() != NO_SESSION => failure.clone(),
        (_, ErrorKind::NoSuchHost) => Failure::new("no-such-host", format!("there is no {host}")),
        (_, ErrorKind::NotAllowed) => {
            Failure::forbidden(format!("this host does not federate with {host}"))
        }
        // The details would let a user map our network.
        _ => {
            tracing::debug!(%host, %error, "a call for a Mira user failed");
            Failure::unavailable(format!("{host} is not available"))
        }
    }
}

pub(super) async fn read<Q: Serialize, A: DeserializeOwned + 'static>(
    cx: &Cx,
    user: &Local,
    host: &HostName,
    action: UserAction<Q, A>,
    request: Q,
) -> Result<A, Failure> {
    let call = cx.call(action.at(host), &for_user(cx, user, request));
    let answer = call.timeout(READ_TIMEOUT).await;
    answer.map_err(|error| failure(host, &error))
}

/// Sends to the `host` of `group` with the handler's commit, behind what `user` sent there before.
pub(super) async fn send<Q: Serialize>(
    cx: &Cx,
    user: &Name,
    host: &HostName,
    group: &Name,
    action: UserAction<Q, ()>,
    request: Q,
) -> Result<Receipt, Error> {
    let key = format!("mira member {user},{}", group.local());
    let user = full(cx, user);
    let sending = cx.send(action.at(host), &ForUser { user, request });
    sending.order_key(key).await
}

/// For a message that we can do without: a host that we do not federate with holds nothing up.
pub(super) fn unless_ruled_out(sent: Result<Receipt, Error>) -> Result<(), Failure> {
    match sent {
        Err(error) if error.kind() != ErrorKind::NotAllowed => Err(error.into()),
        _ => Ok(()),
    }
}

pub(super) async fn part(cx: &Cx, user: &Name, group: &Name, ticket: i64) -> Result<(), Failure> {
    let request = InGroup::new(group.clone());
    if let Some(host) = group.host() {
        unless_ruled_out(send(cx, user, host, group, PART, Ticketed { ticket, request }).await)?;
    }
    Ok(())
}
