//! Who this host is, and how it and others prove their names. See `spec/identity.md`.

pub(crate) mod assertion;

pub(crate) mod key_store;
mod keyring;
mod keys;
mod replay;
pub(crate) mod signing;
pub(crate) mod token;

pub(crate) use key_store::{KeyChange, KeyFile, KeyStore};
pub(crate) use keyring::Keyring;
pub(crate) use keys::Identity;
