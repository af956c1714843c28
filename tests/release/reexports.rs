//! Every path by which a crate of a release offers another crate's item. cargo-semver-checks reads
//! one crate at a time and does not see these, so they are checked by compiling them.

#![allow(unused_imports)]

mod amorphos_root {
    use amorphos::{
        Action, ActionName, Address, Addressed, Builder, Call, Config, Context, Destination, Error,
        ErrorKind, Failure, Host, HostInfo, HostList, HostName, Limits, NameError, Payload,
        Protocol, Request, Retransmission, Sender, Service, StartError, Subprotocol, Target,
        Version, cluster, guard, inspect, net, outbox, stats, store,
    };
}

mod amorphos_root_since_0716758 {
    use amorphos::{
        Event, Feed, HostPattern, blocks, describe, feeds, move_to_postgres, schemars, telemetry,
        telemetry::TraceParent,
        trace,
        wire::{Answer, PacketError, Received},
    };
}

mod wire {
    use amorphos::wire::{
        ConnectionInfo, DropReason, HostInfoError, Packet, PacketLimits, ProtocolInfo, compatible,
    };
}

mod connection {
    use amorphos::connection::{
        Closing, ConnectionProtocol, Directory, Gateway, HttpsJwt, HttpsToken, Inlet, Link,
        PhoenixChannel, Proof, Refusal, Token, async_trait, axum,
    };
}

macro_rules! bridges {
    ($($bridge:ident),*) => {$(
        mod $bridge {
            use ::$bridge::{
                Account, Accounts, Bridge, Configured, Launcher, Limits, Listeners, LiveAllow,
                Options,
            };
        }
    )*};
}

bridges!(amorphos_exon, amorphos_mira, amorphos_sabc, amorphos_yamtp);

use ::amorphos_sabc::async_trait;
