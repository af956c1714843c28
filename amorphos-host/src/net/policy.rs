//! Which addresses may be dialled: public ones, unless the operator adds more.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::LazyLock;

use ipnet::IpNet;

/// What IANA's special-purpose registries list as not globally reachable, and multicast.
static RESERVED: LazyLock<Vec<IpNet>> = LazyLock::new(|| {
    let networks = "0.0.0.0/8 10.0.0.0/8 100.64.0.0/10 127.0.0.0/8 169.254.0.0/16 172.16.0.0/12 \
        192.0.0.0/24 192.0.2.0/24 192.88.99.0/24 192.168.0.0/16 198.18.0.0/15 198.51.100.0/24 \
        203.0.113.0/24 224.0.0.0/3 ::/3 4000::/2 8000::/1 2001::/23 2001:db8::/32 3fff::/20";
    networks
        .split(' ')
        .map(|network| network.parse().expect("a valid network"))
        .collect()
});

/// Which addresses a host may dial: public ones, and those in the networks given.
///
/// Any stranger can name a host for us to fetch keys from. Without this they could make us probe
/// our own network.
///
/// ```
/// # use amorphos_host::net::AddressPolicy;
/// let policy = AddressPolicy::new(["10.1.0.0/16"])?;
/// assert!(policy.permits("10.1.2.3".parse()?));
/// assert!(!policy.permits("::ffff:127.0.0.1".parse()?));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct AddressPolicy(Vec<IpNet>);

/// Text that is neither a network nor an address.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0:?} is not a network: write one like \"10.0.0.0/8\" or \"::1/128\"")]
pub struct NetworkError(String);

impl AddressPolicy {
    /// Permits `networks` beside the public addresses. A bare address stands for itself.
    pub fn new(networks: impl IntoIterator<Item = impl AsRef<str>>) -> Result<Self, NetworkError> {
        let parse = |text: &str| {
            let bare = || text.parse::<IpAddr>().map(IpNet::from);
            text.parse()
                .or_else(|_| bare())
                .map_err(|_| NetworkError(text.to_owned()))
        };
        networks
            .into_iter()
            .map(|text| parse(text.as_ref()))
            .collect::<Result<_, _>>()
            .map(Self)
    }

    /// Permits loopback beside the public addresses.
    pub fn loopback() -> Self {
        Self::new(["127.0.0.0/8", "::1/128"]).expect("valid networks")
    }

    /// Whether `address` may be dialled. An IPv6 address that stands for an IPv4 one is judged as
    /// that.
    pub fn permits(&self, address: IpAddr) -> bool {
        let address = match address {
            IpAddr::V6(v6) => embedded_ipv4(v6).map_or(address, IpAddr::V4),
            IpAddr::V4(_) => address,
        };
        let within = |networks: &[IpNet]| networks.iter().any(|network| network.contains(&address));
        within(&self.0) || !within(&RESERVED)
    }
}

/// The IPv4 address inside a mapped, NAT64 or 6to4 address.
fn embedded_ipv4(address: Ipv6Addr) -> Option<Ipv4Addr> {
    match address.segments() {
        [0, 0, 0, 0, 0, 0xffff, high, low]
        | [0x64, 0xff9b, 0, 0, 0, 0, high, low]
        | [0x2002, high, low, ..] => Some(Ipv4Addr::from(u32::from(high) << 16 | u32::from(low))),
        _ => None,
    }
}
