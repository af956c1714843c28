//! Trying several ways at once, so that one which hangs holds up no other.

use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;

/// The first of `attempts` to succeed. Each starts when the one before it has failed or has had
/// `head_start`, so one that hangs does not hold up the rest. An error for which `is_final` holds
/// ends the race. Errors come back in the order of their attempts.
pub(crate) async fn staggered<T, E>(
    attempts: Vec<impl Future<Output = Result<T, E>>>,
    head_start: Duration,
    is_final: impl Fn(&E) -> bool,
) -> Result<T, Vec<E>> {
    let mut waiting = attempts.into_iter().enumerate();
    let mut running = FuturesUnordered::new();
    let mut errors = Vec::new();
    loop {
        if let Some((index, attempt)) = waiting.next() {
            running.push(async move { attempt.await.map_err(|error| (index, error)) });
        }
        match tokio::time::timeout(head_start, running.next()).await {
            Ok(Some(Ok(winner))) => return Ok(winner),
            Ok(Some(Err((_, error)))) if is_final(&error) => return Err(vec![error]),
            Ok(Some(Err(failed))) => errors.push(failed),
            Ok(None) => break,
            Err(_) => {}
        }
    }
    errors.sort_by_key(|(index, _)| *index);
    Err(errors.into_iter().map(|(_, error)| error).collect())
}
