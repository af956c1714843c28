//! `Debug` for the public types that hold keys, tokens, payloads or closures: only their names.

use std::fmt;

use crate::cluster::{Replicas, Subscription};
use crate::connection::{Inlet, Token};
use crate::net::{Tls, TlsStream};
use crate::outbox::Sending;
use crate::{Builder, Call};

macro_rules! opaque {
    ($($name:ident $(<$parameter:ident>)?),*) => {$(
        impl$(<$parameter>)? fmt::Debug for $name$(<$parameter>)? {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.debug_struct(stringify!($name)).finish_non_exhaustive()
            }
        }
    )*};
}

opaque!(
    Builder,
    Call<A>,
    Inlet,
    Replicas,
    Sending,
    Subscription,
    Tls,
    TlsStream,
    Token
);
