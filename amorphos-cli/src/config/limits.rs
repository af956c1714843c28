//! `[limits]`, whose keys are the names that refusals use.

use amorphos::Limits;

use super::section::Section;
use super::value::{Read, Value, amount, boolean, count, duration, map, one_of, size};

/// Assigns each key that the table has to its field.
macro_rules! set {
    ($table:ident => $limits:ident, $($key:literal: $read:ident => $($field:ident).+,)*) => {$(
        if let Some(value) = $table.get($key, $read) {
            $limits.$($field).+ = value;
        }
    )*};
}
pub(super) use set;

pub(super) fn read(table: &Section<'_>) -> Limits {
    let (mut limits, rates) = (Limits::default(), map(rate));
    set! {
        table => limits,
        "packet-bytes": size => packet.packet_bytes,
        "packet-messages": count => packet.packet_messages,
        "payload-bytes": size => packet.payload_bytes,
        "payload-depth": count => packet.payload_depth,
        "id-bytes": size => packet.id_bytes,
        "name-bytes": size => packet.name_bytes,
        "host-info-bytes": size => host_info_bytes,
        "host-info-timeout": duration => host_info_timeout,
        "running-per-peer": count => running_per_peer,
        "running-total": count => running_total,
        "running-bytes-per-peer": size => running_bytes_per_peer,
        "running-bytes-total": size => running_bytes_total,
        "requests-per-second": rate => requests_per_second,
        "requests-per-second-for": rates => requests_per_second_for,
        "requests-by-domain": boolean => requests_by_domain,
        "queued-bytes-per-peer": size => queued_bytes_per_peer,
        "queued-bytes-total": size => queued_bytes_total,
        "stored-bytes-per-peer": disk_size => stored_bytes_per_peer,
        "stored-bytes-total": disk_size => stored_bytes_total,
        "peers": count => peers,
        "connections": count => connections,
        "handshake-timeout": duration => handshake_timeout,
        "handler-timeout": duration => handler_timeout,
        "write-timeout": duration => write_timeout,
        "link-idle": duration => link_idle,
        "fallback-retry": duration => fallback_retry,
        "shutdown-timeout": duration => shutdown_timeout,
    }
    limits
}

fn disk_size(value: Value) -> Read<u64> {
    size(value).map(|bytes| bytes as u64)
}

fn rate(value: Value) -> Read<Option<u32>> {
    match one_of(&["unlimited"])(value) {
        Ok(_) => Ok(None),
        Err(_) => amount(value)
            .map(Some)
            .map_err(|problem| format!("{problem}; for no limit, write \"unlimited\"")),
    }
}
