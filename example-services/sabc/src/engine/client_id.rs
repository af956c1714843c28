//! What a client may be called. The same rule holds for accounts, anonymous clients and those of
//! other hosts.

use amorphos::Failure;
use amorphos_bridge::normalised;

use crate::codec::{check_header, header};

const CLIENT_ID_BYTES: usize = 64;

/// An id must be fit to stand in `to` and `from`, where `@` brings in a host.
pub(crate) fn check_client_id(id: &str) -> Result<(), Failure> {
    check_header(header::CLIENT_ID, id)?;
    let bytes = id.len().min(normalised(id).len());
    if !(1..=CLIENT_ID_BYTES).contains(&bytes) || id.contains('@') || id.trim() != id {
        return Err(Failure::invalid_payload(format!(
            "a client's id has 1 to {CLIENT_ID_BYTES} bytes, no `@` and no outer spaces"
        )));
    }
    Ok(())
}
