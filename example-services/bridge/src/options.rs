//! The keys that every bridge has, and the macro that adds a bridge's own to them. An unknown key
//! is an error.

use std::net::SocketAddr;
use std::sync::Arc;

use amorphos::{Failure, HostList, HostName, Request, guard};
use parking_lot::RwLock;
use serde::de::Error;
use serde::{Deserialize, Deserializer};

use crate::Limits;

/// The keys that every bridge's settings have.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Options {
    /// The address for native clients.
    pub listen: Option<SocketAddr>,
    /// The host whose service the listener uses, if not this one.
    pub home: Option<HostName>,
    /// A native server that takes the place of the built-in engine.
    pub upstream: Option<HostName>,
    /// Other hosts that may call the service.
    pub allow: HostList,
    /// TLS on the listener, if stated. The default is the bridge's to choose.
    pub tls: Option<bool>,
    /// TLS to the upstream, if stated.
    pub upstream_tls: Option<bool>,
    /// Bounds and timeouts.
    pub limits: Limits,
    live_allow: Option<LiveAllow>,
}

/// Replaces the `allow` of a bridge that is running. It comes from [`Options::live_allow`].
#[derive(Clone, Debug)]
pub struct LiveAllow(Arc<RwLock<HostList>>);

impl LiveAllow {
    /// Applies to every request from now on.
    pub fn set(&self, hosts: HostList) {
        *self.0.write() = hosts;
    }
}

impl Options {
    /// Makes `allow` replaceable, starting from what it is now. Call it before
    /// [`prepare`](crate::Bridge::prepare).
    pub fn live_allow(&mut self) -> LiveAllow {
        let live = LiveAllow(Arc::new(RwLock::new(self.allow.clone())));
        self.live_allow.insert(live).clone()
    }

    /// Whether `allow`, or what has replaced it, covers `host`.
    pub fn allows(&self, host: &HostName) -> bool {
        match &self.live_allow {
            Some(live) => live.0.read().contains(host),
            None => self.allow.contains(host),
        }
    }

    /// A [guard](amorphos::Protocol::guard) that lets in this host and those of `allow`.
    pub fn guard(&self) -> impl Fn(&Request) -> Result<(), Failure> + Send + Sync + use<> {
        let (options, unlisted) = (self.clone(), guard::allow(HostList::none()));
        move |request| match options.allows(request.sender().host()) {
            true => Ok(()),
            false => unlisted(request),
        }
    }
}

/// Deserialises the key `upstream`. It refuses a name without a port, which would silently mean 443.
pub fn host_and_port<'de, D: Deserializer<'de>>(from: D) -> Result<Option<HostName>, D::Error> {
    let text = String::deserialize(from)?;
    let name = text.parse().map_err(D::Error::custom)?;
    if text.ends_with(']') || !text.contains(':') {
        return Err(D::Error::custom(format!(
            "{text:?} has no port; write it as host:port"
        )));
    }
    Ok(Some(name))
}

/// Declares a bridge's settings: the shared keys, and its own with their defaults.
///
/// The type deserialises from one flat table that refuses unknown keys. It has `Default`, a builder
/// method for each shared key, and the crate-visible fields `options` and those given. The crate
/// must depend on `serde` and `amorphos`.
///
/// ```
/// amorphos_bridge::settings! {
///     /// The table `[gopher]`.
///     pub struct Settings {
///         max_selector: usize = 255,
///         #[serde(skip)]
///         greeting: String = "hello".into(),
///     }
/// }
///
/// let settings = Settings::default().listen(([127, 0, 0, 1], 7070).into()).tls(true);
/// assert_eq!((settings.options.tls, settings.max_selector), (Some(true), 255));
/// ```
#[macro_export]
macro_rules! settings {
    (
        $(#[$outer:meta])*
        pub struct $name:ident {
            $($(#[$inner:meta])* $field:ident: $kind:ty = $default:expr),* $(,)?
        }
    ) => {
        $(#[$outer])*
        #[derive(Clone)]
        #[must_use]
        pub struct $name {
            pub(crate) options: $crate::Options,
            $(pub(crate) $field: $kind,)*
        }

        const _: () = {
            // Serde's `flatten` would let unknown keys through, and lose their line numbers.
            #[derive(::serde::Deserialize)]
            #[serde(default, deny_unknown_fields, rename_all = "kebab-case", expecting = "a table")]
            struct Table {
                listen: Option<::std::net::SocketAddr>,
                home: Option<::amorphos::HostName>,
                #[serde(deserialize_with = "host_and_port")]
                upstream: Option<::amorphos::HostName>,
                allow: ::amorphos::HostList,
                tls: Option<bool>,
                upstream_tls: Option<bool>,
                limits: $crate::Limits,
                $($(#[$inner])* $field: $kind,)*
            }
            use $crate::host_and_port;

            impl Default for Table {
                fn default() -> Self {
                    let (listen, home, upstream, allow, tls, upstream_tls, limits) =
                        Default::default();
                    Self {
                        listen, home, upstream, allow, tls, upstream_tls, limits,
                        $($field: $default,)*
                    }
                }
            }

            impl Table {
                fn settle(self) -> $name {
                    let mut options = $crate::Options::default();
                    options.listen = self.listen;
                    options.home = self.home;
                    options.upstream = self.upstream;
                    options.allow = self.allow;
                    options.tls = self.tls;
                    options.upstream_tls = self.upstream_tls;
                    options.limits = self.limits;
                    $name { options, $($field: self.$field,)* }
                }
            }

            impl Default for $name {
                fn default() -> Self {
                    Table::default().settle()
                }
            }

            impl<'de> ::serde::Deserialize<'de> for $name {
                fn deserialize<D: ::serde::Deserializer<'de>>(
                    from: D,
                ) -> ::std::result::Result<Self, D::Error> {
                    <Table as ::serde::Deserialize>::deserialize(from).map(Table::settle)
                }
            }
        };

        $crate::debug_only!($name { options });

        impl $crate::Configured for $name {
            fn options(&self) -> &$crate::Options {
                &self.options
            }

            fn options_mut(&mut self) -> &mut $crate::Options {
                &mut self.options
            }
        }

        impl $name {
            /// Takes native clients at `address`.
            pub fn listen(mut self, address: ::std::net::SocketAddr) -> Self {
                self.options.listen = Some(address);
                self
            }

            /// Has the listener use the service of another host.
            pub fn home(mut self, host: ::amorphos::HostName) -> Self {
                self.options.home = Some(host);
                self
            }

            /// Uses the native server at `host:port` in place of the built-in engine.
            pub fn upstream(mut self, server: ::amorphos::HostName) -> Self {
                self.options.upstream = Some(server);
                self
            }

            /// Lets these other hosts call the service. The default is none.
            pub fn allow(mut self, hosts: ::amorphos::HostList) -> Self {
                self.options.allow = hosts;
                self
            }

            /// Whether the listener uses TLS, with the host's certificate.
            pub fn tls(mut self, on: bool) -> Self {
                self.options.tls = Some(on);
                self
            }

            /// Whether connections to the upstream use TLS.
            pub fn upstream_tls(mut self, on: bool) -> Self {
                self.options.upstream_tls = Some(on);
                self
            }

            /// Replaces the default limits.
            pub fn limits(mut self, limits: $crate::Limits) -> Self {
                self.options.limits = limits;
                self
            }
        }
    };
}
