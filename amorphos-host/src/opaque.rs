//! `Debug` for the public types that hold keys, tokens, payloads or closures: only their names.

use crate::cluster::{Nats, Replicas, Subscription};
use crate::connection::{Inlet, Token};
use crate::net::{Tls, TlsStream};
use crate::outbox::Sending;
use crate::{Builder, Call};

/// Implements `Debug` with only the type's name.
#[doc(hidden)]
#[macro_export]
macro_rules! opaque_debug {
    ($($name:ident $(<$($parameter:ident),*>)?),*) => {$(
        impl$(<$($parameter),*>)? ::std::fmt::Debug for $name$(<$($parameter),*>)? {
            fn fmt(&self, f: &mut ::std::fmt::Formatter<'_>) -> ::std::fmt::Result {
                f.debug_struct(stringify!($name)).finish_non_exhaustive()
            }
        }
    )*};
}

opaque_debug! { Builder, Call<A>, Inlet, Replicas, Sending, Subscription, Tls, TlsStream, Token }
// Its URL may hold a password.
opaque_debug! { Nats }
