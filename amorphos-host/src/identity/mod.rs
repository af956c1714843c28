//! Who this host is, and how it and others prove their names. See `spec/identity.md`.

#[cfg(feature = "acme")]
pub(crate) mod acme;
pub(crate) mod assertion;

mod key_store;
mod keyring;
mod keys;
mod replay;
mod signing;
pub(crate) mod token;

pub(crate) use key_store::KeyStore;
pub(crate) use keyring::Keyring;
pub(crate) use keys::Identity;
pub(crate) use replay::Replay;
