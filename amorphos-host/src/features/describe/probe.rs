//! The request that guards are shown to learn whether a host may call an action. No handler gets it,
//! and no host can send one that passes for it.

use std::sync::LazyLock;

use amorphos_core::{Address, Failure, HostName, Payload, Request, Sender};

use crate::rpc::Service;

/// Its clones share their text, so they are known by its address.
static PAYLOAD: LazyLock<Payload> = LazyLock::new(Payload::default);

/// What a call by `asker` to `to` would be, with the payload `{}`.
pub(super) fn probe(asker: &HostName, id: &str, to: Address) -> Request {
    let sender = Sender::new(asker.clone(), to.protocol(), to.service());
    Request::new(sender, id, to, PAYLOAD.clone())
}

fn is_probe(request: &Request) -> bool {
    std::ptr::eq(request.payload().as_str(), PAYLOAD.as_str())
}

impl<S: Send + Sync + 'static> Service<S> {
    /// Like [`guard`](Self::guard), for a check of what is asked and not of who asks. It hides no
    /// action from a description.
    pub fn payload_guard(
        self,
        guard: impl Fn(&Request) -> Result<(), Failure> + Send + Sync + 'static,
    ) -> Self {
        self.guard(move |request| match is_probe(request) {
            true => Ok(()),
            false => guard(request),
        })
    }
}
