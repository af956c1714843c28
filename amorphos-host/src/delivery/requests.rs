//! Makes requests. None leaves that the limits, or the allow and deny lists, rule out.

use std::sync::Arc;

use amorphos_core::{Address, HostName, Identifier, PacketLimits, Payload, Request, Sender};
use serde::Serialize;
use tokio::time::Instant;

use super::{Destination, Policies};
use crate::base::ids::{Ids, Purpose};
use crate::base::telemetry::Propagation;
use crate::base::{Admission, Counters, Error};
use crate::cluster::Replicas;
use crate::peer::{Kind, Peers};

/// A request that has no id yet.
pub(crate) struct Draft {
    sender: Sender,
    pub(super) to: Address,
    payload: Payload,
}

impl Draft {
    /// The sender is the service at `origin`, or else our own service of the destination's name.
    pub(crate) fn new<Q: Serialize + ?Sized>(
        us: &HostName,
        origin: Option<&Address>,
        to: impl Destination<Q>,
        request: &Q,
    ) -> Result<Self, Error> {
        let to = to.into_address()?;
        let payload = Payload::new(request).map_err(Error::unsendable)?;
        let sender = match origin {
            Some(origin) => Sender::new(
                us.clone(),
                &origin.protocol().to_ascii_lowercase(),
                &origin.service().to_ascii_lowercase(),
            ),
            None => Sender::new(us.clone(), to.protocol(), to.service()),
        };
        Ok(Self {
            sender,
            to,
            payload,
        })
    }

    /// Has `service`, of the same protocol, be the sender.
    pub(super) fn sent_by(mut self, service: &str) -> Result<Self, Error> {
        let (sender, service) = (&self.sender, service.parse::<Identifier>()?);
        self.sender = Sender::new(sender.host().clone(), sender.protocol(), service.as_str());
        Ok(self)
    }
}

pub(crate) struct Requests {
    pub(crate) limits: PacketLimits,
    pub(crate) policies: Arc<Policies>,
    pub(crate) ids: Arc<Ids>,
    pub(crate) admission: Arc<Admission>,
    pub(crate) peers: Arc<Peers>,
    pub(crate) replicas: Replicas,
    pub(crate) counters: Arc<Counters>,
    pub(crate) propagation: Propagation,
}

impl Requests {
    /// Gives a draft its id, which has the number that is returned.
    pub(super) fn finish(&self, draft: Draft, purpose: Purpose) -> Result<(u64, Request), Error> {
        match purpose {
            Purpose::Stored => self.admission.check_lists(draft.to.host())?,
            _ => self.admission.check(draft.to.host())?,
        }
        let (number, id) = self.ids.next(purpose);
        let mut request = Request::new(draft.sender, &id, draft.to, draft.payload);
        request.set_traceparent(self.propagation.outgoing(request.to().host()));
        self.limits
            .check_request(&request)
            .map_err(Error::unsendable)?;
        Ok((number, request))
    }

    pub(crate) fn notify(&self, draft: Draft) -> Result<(), Error> {
        let (_, request) = self.finish(draft, Purpose::Notice)?;
        let peer = self.peers.enter(request.to().host())?;
        let deadline = Instant::now() + self.policies.of(request.to().protocol()).timeout;
        self.peers.dispatch(&peer, request, Kind::Notice, deadline)
    }
}
