//! `[exon]`, `[yamtp]`, `[mira]` and `[sabc]`. See `docs/bridges.md`.

use amorphos::HostName;
use amorphos_bridge::{Bridge, Limits, LiveAllow};
use amorphos_mira::Registration;
use serde::de::value::{Error, StrDeserializer};

use super::section::Section;
use super::value::{
    Read, Value, address, amount, boolean, bytes, count, duration, hosts, one_of, parsed, size,
    text,
};

pub(crate) const BRIDGES: [&str; 4] = ["exon", "yamtp", "mira", "sabc"];

/// One bridge, whether or not it is switched on.
pub(crate) struct Bridged {
    pub(crate) bridge: Box<dyn Bridge>,
    pub(crate) is_on: bool,
    pub(crate) allow: LiveAllow,
}

pub(super) fn read(root: &Section<'_>) -> Vec<Bridged> {
    // A bridge's own keys, each with its reader and its builder method.
    macro_rules! bridge {
        ($settings:ty, $($key:literal: $read:expr => $set:ident,)*) => {{
            let mut settings = <$settings>::default();
            let table = root.table(settings.name());
            $(if let Some(value) = table.get($key, $read) {
                settings = settings.$set(value);
            })*
            with_shared_keys(Box::new(settings), &table)
        }};
    }
    vec![
        bridge! {
            amorphos_exon::Settings,
            "max-items": amount => max_items,
        },
        bridge! {
            amorphos_yamtp::Settings,
            "upstream-http": boolean => upstream_http,
            "max-records": amount => max_records,
            "durable-post": boolean => durable_post,
        },
        bridge! {
            amorphos_mira::Settings,
            "registration": registration => registration,
            "waiting-events": amount => waiting_events,
            "groups-per-user": amount => groups_per_user,
            "members-per-group": amount => members_per_group,
        },
        bridge! {
            amorphos_sabc::Settings,
            "websocket-listen": address => websocket_listen,
            "anonymous": boolean => anonymous,
            "delimiter": delimiter => delimiter,
            "upstream-delimiter": delimiter => upstream_delimiter,
            "max-message-size": size => max_message_size,
            "response-timeout": duration => response_timeout,
            "disconnect-timeout": duration_or_zero => disconnect_timeout,
        },
    ]
}

fn with_shared_keys(mut bridge: Box<dyn Bridge>, table: &Section<'_>) -> Bridged {
    let options = bridge.options_mut();
    options.listen = table.get("listen", address);
    options.home = table.get("home", parsed);
    options.upstream = table.get("upstream", upstream).flatten();
    options.allow = table.get("allow", hosts).unwrap_or_default();
    options.tls = table.get("tls", boolean);
    options.upstream_tls = table.get("upstream-tls", boolean);
    options.limits = limits(&table.table("limits"));
    Bridged {
        allow: options.live_allow(),
        is_on: table.is_switched_on(),
        bridge,
    }
}

fn limits(table: &Section<'_>) -> Limits {
    let mut limits = Limits::default();
    super::limits::set! {
        table => limits,
        "connections": count => connections,
        "lobby": count => lobby,
        "login-timeout": duration => login_timeout,
        "idle-timeout": duration => idle_timeout,
        "write-timeout": duration => write_timeout,
        "queued-bytes": size => queued_bytes,
        "session-lifetime": duration => session_lifetime,
        "sessions-per-user": count => sessions_per_user,
        "sessions-per-host": count => sessions_per_host,
        "upstream-connections": count => upstream_connections,
        "upstream-timeout": duration => upstream_timeout,
    }
    limits
}

fn duration_or_zero(value: Value) -> Read<std::time::Duration> {
    text(value).map_or_else(|_| duration(value), |text| crate::duration::parse(&text))
}

fn upstream(value: Value) -> Read<Option<HostName>> {
    amorphos_bridge::host_and_port(StrDeserializer::<Error>::new(text(value)?.trim()))
        .map_err(|error| error.to_string())
}

fn registration(value: Value) -> Read<Registration> {
    Ok(match one_of(&["open", "closed"])(value)? {
        "open" => Registration::Open,
        _ => Registration::Closed,
    })
}

fn delimiter(value: Value) -> Read<Vec<u8>> {
    let bytes = bytes(value)?;
    amorphos_sabc::Settings::check_delimiter(&bytes)
        .map_err(|failure| failure.reason().to_owned())?;
    Ok(bytes)
}
