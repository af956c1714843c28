//! Requests of ours and their answers: calls, the outbox, feeds, and the answers that durable actions
//! gave. Nothing here opens a socket.

pub(crate) mod action;
mod answers;
mod arrivals;
pub mod blocks;
mod call;
mod destination;
pub mod feeds;
mod handler;
pub mod outbox;
mod policy;
mod requests;
mod run;
mod stored_answers;
pub mod trace;
mod tries;

pub use action::{Action, ActionName, Addressed};
pub(crate) use answers::Answers;
pub(crate) use arrivals::Arrivals;
pub use call::Call;
pub use destination::{Destination, Target};
pub(crate) use handler::{CURRENT, RunningHandler};
pub use policy::Retransmission;
pub(crate) use policy::{Guard, Policies, Policy};
pub(crate) use requests::{Draft, Requests};
pub(crate) use run::is_run;
pub(crate) use stored_answers::StoredAnswers;
