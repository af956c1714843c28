//! Reading request bodies within bounds of size and time.

use std::time::Duration;

use amorphos_host::connection::{Gateway, Refusal};
use axum::body::{Body, BodyDataStream};
use futures_util::StreamExt;
use serde::de::DeserializeOwned;
use tokio::time::{Instant, timeout, timeout_at};

/// The most that is read from a party that has not shown who it is.
const STRANGER_BYTES: usize = 8 << 10;
/// What a body must grow by for its time to start anew, so that a slow link works and a trickle ends.
const STEP_BYTES: usize = 32 << 10;
const DISCARD_BYTES: usize = 4 << 20;
const DISCARD_TIME: Duration = Duration::from_secs(1);

/// Reads to the end, with the named time limit for each [`STEP_BYTES`]. It asks `admit` about the
/// size reached before keeping each piece.
pub(crate) async fn read(
    body: &mut BodyDataStream,
    (limit, time): (&str, Duration),
    mut admit: impl FnMut(usize) -> Result<(), Refusal>,
) -> Result<String, Refusal> {
    let late = |_| {
        Refusal::bad_request(format!(
            "the body did not arrive, nor {STEP_BYTES} more bytes of it, within the limit {limit} of {time:?}"
        ))
    };
    let (mut bytes, mut deadline) = (Vec::new(), Instant::now() + time);
    while let Some(piece) = timeout_at(deadline, body.next()).await.map_err(late)? {
        let piece = piece.map_err(|_| Refusal::bad_request("the body broke off"))?;
        let size = bytes.len() + piece.len();
        admit(size)?;
        if size / STEP_BYTES > bytes.len() / STEP_BYTES {
            deadline = Instant::now() + time;
        }
        bytes.extend_from_slice(&piece);
    }
    String::from_utf8(bytes).map_err(|_| Refusal::bad_request("the body is not UTF-8"))
}

/// Reads on for a while after a refusal. Closing on a sender that is still writing would reset the
/// connection, and it would never learn that it was refused, or why.
pub(crate) async fn discard(mut body: BodyDataStream) {
    let mut left = DISCARD_BYTES;
    let discard = async {
        while left > 0
            && let Some(Ok(piece)) = body.next().await
        {
            left = left.saturating_sub(piece.len());
        }
    };
    _ = timeout(DISCARD_TIME, discard).await;
}

/// A small JSON body from anyone. `shape` shows the sender what is expected.
pub(crate) async fn json<T: DeserializeOwned>(
    gateway: &Gateway,
    body: Body,
    shape: &str,
) -> Result<T, Refusal> {
    let admit = |size| match size <= STRANGER_BYTES {
        true => Ok(()),
        false => Err(Refusal::too_large(format!(
            "this body may have {STRANGER_BYTES} bytes at most"
        ))),
    };
    let mut body = body.into_data_stream();
    let time = gateway.host().limits().handshake_timeout;
    match read(&mut body, ("handshake-timeout", time), admit).await {
        Ok(text) => serde_json::from_str(&text)
            .map_err(|error| Refusal::bad_request(format!("the body must be {shape}: {error}"))),
        Err(refusal) => {
            discard(body).await;
            Err(refusal)
        }
    }
}
