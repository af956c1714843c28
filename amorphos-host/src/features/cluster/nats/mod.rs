//! Notes over core NATS. The bus counts as up only on a connection that has carried our own notes
//! both ways, and only while most of the other replicas can be heard on it.

mod bus;
mod link;
mod login;
mod others;
mod parts;
mod status;
mod upkeep;

pub(super) use bus::NatsBus;
pub(super) use login::prepare;
