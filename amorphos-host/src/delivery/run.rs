//! Several stored messages of one order key as the payload of one request. See "Ordered runs" in
//! `spec/core.md`. A run goes only to a host that says that it takes them.

use amorphos_core::{Address, Packet, Payload, Request, Sender};

const PROTOCOL: &str = "amorphos-ordered";
const SERVICE: &str = "runs";
const ACTION: &str = "run";

pub(crate) fn is_run(request: &Request) -> bool {
    let to = request.to();
    (to.protocol(), to.service(), to.action()) == (PROTOCOL, SERVICE, ACTION)
}

/// The request that carries `messages`, of which there is at least one.
pub(super) fn carrying(id: &str, messages: &[Request]) -> Result<Request, amorphos_core::Failure> {
    let written: Vec<_> = messages.iter().map(Request::to_json).collect();
    let payload: Payload = Packet::from_messages(written.iter().map(String::as_str))
        .as_str()
        .parse()?;
    let sender = Sender::new(messages[0].sender().host().clone(), PROTOCOL, SERVICE);
    let to = Address::new(messages[0].to().host().clone(), PROTOCOL, SERVICE, ACTION);
    Ok(Request::new(sender, id, to, payload))
}
