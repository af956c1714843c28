//! What a host says of its actions, and how to ask it. See `docs/describe.md`.
//!
//! Every host lists its actions to those that may call them. To add a summary and schemas, use
//! [`Action::described`](crate::Action::described), [`Derived`] or [`Given`]. To ask, use
//! [`Host::describe`](crate::Host::describe).

mod about;
mod asking;
mod description;
mod json;
mod naming;
mod probe;
mod serving;
mod wire;

pub use description::{
    ActionDescription, Description, FeedDescription, ProtocolDescription, ServiceDescription,
    check_schema,
};
pub use json::{Unusable, check_json};
pub use naming::{Derived, Given};
pub(crate) use serving::{install, leave_out_unusable_schemas};
