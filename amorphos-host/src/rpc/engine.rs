//! The parts of a running host that features build on, and the making of requests. No request
//! leaves that the limits, or the allow and deny lists, rule out.

use std::sync::Arc;
use std::time::Duration;

use amorphos_core::{Address, HostName, Identifier, Payload, Request, Sender};
use serde::Serialize;
use tokio::time::Instant;

use super::Destination;
use crate::base::ids::{Ids, Purpose};
use crate::base::telemetry::Propagation;
use crate::base::{Admission, Counters, Error, Limits, Replicas, Tasks};
use crate::discovery::{Discovery, Web};
use crate::identity::Identity;
use crate::net::Tls;
use crate::peer::{Kind, Peers, Protocols};

/// How long a request waits for its answer, unless its protocol says otherwise.
pub(super) const USUAL_TIMEOUT: Duration = Duration::from_secs(10);

/// A host without its handlers and features. It leads to neither, so they may hold it.
pub(crate) struct Engine {
    pub(crate) name: HostName,
    pub(crate) endpoint: Option<HostName>,
    /// The name may serve a copy of the host's information, which the operator must renew.
    pub(crate) is_published_by_copy: bool,
    pub(crate) limits: Limits,
    /// By service protocol.
    pub(crate) timeouts: Vec<(String, Duration)>,
    pub(crate) tasks: Tasks,
    pub(crate) ids: Ids,
    pub(crate) counters: Arc<Counters>,
    pub(crate) propagation: Propagation,
    pub(crate) replicas: Replicas,
    pub(crate) admission: Arc<Admission>,
    pub(crate) tls: Tls,
    pub(crate) web: Arc<Web>,
    pub(crate) identity: Arc<Identity>,
    pub(crate) discovery: Arc<Discovery>,
    pub(crate) protocols: Arc<Protocols>,
    pub(crate) peers: Arc<Peers>,
}

/// A request that has no id yet.
pub(crate) struct Draft {
    pub(super) sender: Sender,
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
    pub(crate) fn sent_by(mut self, service: &str) -> Result<Self, Error> {
        let (sender, service) = (&self.sender, service.parse::<Identifier>()?);
        self.sender = Sender::new(sender.host().clone(), sender.protocol(), service.as_str());
        Ok(self)
    }
}

impl Engine {
    pub(crate) fn timeout_of(&self, protocol: &str) -> Duration {
        let mut known = self.timeouts.iter();
        let found = known.find(|(name, _)| name.eq_ignore_ascii_case(protocol));
        found.map_or(USUAL_TIMEOUT, |(_, timeout)| *timeout)
    }

    /// Gives a draft its id, which has the number that is returned.
    pub(crate) fn finish(&self, draft: Draft, purpose: Purpose) -> Result<(u64, Request), Error> {
        match purpose {
            Purpose::Stored => self.admission.check_lists(draft.to.host())?,
            _ => self.admission.check(draft.to.host())?,
        }
        let (number, id) = self.ids.next(purpose);
        let mut request = Request::new(draft.sender, &id, draft.to, draft.payload);
        request.set_trace_context(self.propagation.outgoing(request.to().host()));
        self.limits
            .packet
            .check_request(&request)
            .map_err(Error::unsendable)?;
        Ok((number, request))
    }

    /// Sends a request whose answer nobody waits for, from the service at `origin` if one is given.
    pub(crate) fn notify<Q: Serialize + ?Sized>(
        &self,
        origin: Option<&Address>,
        to: impl Destination<Q>,
        request: &Q,
    ) -> Result<(), Error> {
        let draft = Draft::new(&self.name, origin, to, request)?;
        let (_, request) = self.finish(draft, Purpose::Notice)?;
        let peer = self.peers.enter(request.to().host())?;
        let deadline = Instant::now() + self.timeout_of(request.to().protocol());
        self.peers.dispatch(&peer, request, Kind::Notice, deadline)
    }
}
