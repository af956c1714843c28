//! The request that guards are shown to learn whether a host may call an action. No handler gets it,
//! and no host can send one that passes for it.

use std::sync::LazyLock;

use amorphos_core::{Address, HostName, Payload, Request, Sender};

/// Its clones share their text, so they are known by its address.
static PAYLOAD: LazyLock<Payload> = LazyLock::new(Payload::default);

/// What a call by `asker` to `to` would be, with the payload `{}`.
pub(crate) fn probe(asker: &HostName, id: &str, to: Address) -> Request {
    let sender = Sender::new(asker.clone(), to.protocol(), to.service());
    Request::new(sender, id, to, PAYLOAD.clone())
}

pub(crate) fn is_probe(request: &Request) -> bool {
    std::ptr::eq(request.payload().as_str(), PAYLOAD.as_str())
}
