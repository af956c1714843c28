//! Which servers to dial, and with what TLS and credentials. No error quotes the URL.

use async_nats::{ConnectOptions, ServerAddr};
use percent_encoding::percent_decode_str;

use crate::features::cluster::settings::Nats;
use crate::net;

const INVALID: &str = "the NATS URL is not valid: write nats://HOST:PORT or tls://HOST:PORT, with \
    any USER:PASSWORD@ or TOKEN@ before the first host, and its special characters percent-encoded";

/// The servers, of which there is at least one, without their credentials.
pub(crate) async fn prepare(nats: &Nats) -> Result<(Vec<ServerAddr>, ConnectOptions), String> {
    let servers = nats.url.split(',').map(|url| parse(url.trim()));
    let servers = servers.collect::<Option<Vec<_>>>().ok_or(INVALID)?;
    let first = (servers[0].username(), servers[0].password());
    // This is also what a bare comma in a password looks like, with its start taken for a host.
    let differs = |server: &ServerAddr| {
        server.has_user_pass() && (server.username(), server.password()) != first
    };
    if servers.iter().any(differs) {
        return Err(INVALID.into());
    }

    // For every server, including those that the cluster tells of later. Whoever names an
    // authority or a certificate does not mean the password to go out in the clear.
    let tls = servers.iter().any(ServerAddr::tls_required)
        || !nats.trusted.is_empty()
        || nats.certificate.is_some();
    let client = net::client_config(&nats.trusted, nats.certificate.as_ref())?;
    let options = ConnectOptions::new().tls_client_config(client);
    let options = match tls {
        true => options.require_tls(true),
        false => options.tls_optional(),
    };
    let decode = |text: &str| percent_decode_str(text).decode_utf8_lossy().into_owned();
    let options = match first {
        (Some(user), Some(password)) => options.user_and_password(decode(user), decode(password)),
        (Some(token), None) => options.token(decode(token)),
        (None, Some(_)) => return Err(INVALID.into()),
        (None, None) => options,
    };
    let options = match &nats.credentials {
        Some(path) => options
            .credentials_file(path)
            .await
            .map_err(|error| format!("cannot use {}: {error}", path.display()))?,
        None => options,
    };
    let servers = servers.into_iter().map(anonymous).collect::<Option<_>>();
    Ok((servers.ok_or(INVALID)?, options))
}

/// The `announced` servers that are not among those `given`. One that is announced by its address
/// comes with the name that its certificate must have, which is that of the first server given.
pub(super) fn others(
    given: &[ServerAddr],
    announced: &[String],
) -> Vec<(ServerAddr, Option<String>)> {
    let same = |a: &ServerAddr, b: &ServerAddr| (a.host(), a.port()) == (b.host(), b.port());
    let announced = announced
        .iter()
        .filter_map(|address| parse(&format!("nats://{address}")));
    let others = announced.filter(|server| !given.iter().any(|given| same(given, server)));
    let named = |server: ServerAddr| {
        let is_address = server.host().parse::<std::net::IpAddr>().is_ok();
        (server, is_address.then(|| given[0].host().to_owned()))
    };
    others.map(named).collect()
}

fn parse(url: &str) -> Option<ServerAddr> {
    let server: ServerAddr = url.parse().ok()?;
    let url = server.clone().into_inner();
    // A bare `/`, `?` or `#` in a secret makes a host of its start, and hosts appear in errors.
    let bare = matches!(&url[url::Position::BeforePath..], "" | "/");
    (bare && !server.host().is_empty() && !server.is_websocket()).then_some(server)
}

/// The client logs the addresses that it is given.
fn anonymous(server: ServerAddr) -> Option<ServerAddr> {
    let mut url = server.into_inner();
    url.set_password(None).and(url.set_username("")).ok()?;
    ServerAddr::from_url(url).ok()
}
