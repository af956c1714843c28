//! Names, host information, packets and the address policy, with no host running.

mod address_policy;
mod host_info;
mod names;
mod packets;
mod properties;
