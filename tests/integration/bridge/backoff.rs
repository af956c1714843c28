use std::time::Duration;

use amorphos_bridge::Backoff;
use futures_util::FutureExt;
use futures_util::future::join_all;
use tokio::time::{Instant, advance};

/// The milliseconds until a login is answered, unless it is refused.
async fn wait(backoff: &Backoff, name: &str, is_right: bool) -> Option<u128> {
    let started = Instant::now();
    match backoff.pace(name, is_right).await {
        Ok(()) => Some(started.elapsed().as_millis()),
        Err(failure) => {
            assert_eq!(failure.code(), "overloaded");
            None
        }
    }
}

fn guess_and_hang_up(backoff: &Backoff, name: &str) {
    _ = backoff.pace(name, false).now_or_never();
}

#[tokio::test(start_paused = true)]
async fn parallel_guesses_take_turns_and_the_surplus_is_refused() {
    let backoff = Backoff::default();
    let waits = join_all((0..20).map(|_| wait(&backoff, "ada", false))).await;
    let answered: Vec<_> = waits.into_iter().flatten().collect();
    assert_eq!(answered, [500, 1000, 1500, 2000, 3000, 4000, 5000]);
}

#[tokio::test(start_paused = true)]
async fn the_delay_grows_to_two_seconds_and_is_forgotten_after_a_minute() {
    let backoff = Backoff::default();
    for expected in [500, 1000, 2000, 2000] {
        for _ in 0..4 {
            assert_eq!(wait(&backoff, "ada", false).await, Some(expected));
            assert_eq!(wait(&backoff, "ada", true).await, Some(0));
        }
    }
    advance(Duration::from_secs(60)).await;
    assert_eq!(wait(&backoff, "ada", false).await, Some(500));
}

#[tokio::test(start_paused = true)]
async fn the_right_password_waits_its_turn_but_only_for_seconds() {
    let backoff = Backoff::default();
    for _ in 0..1000 {
        guess_and_hang_up(&backoff, "ada");
    }
    assert_eq!(wait(&backoff, "bo", true).await, Some(0));
    assert_eq!(wait(&backoff, "ada", true).await, None);
    advance(Duration::from_secs(1)).await;
    assert_eq!(wait(&backoff, "ada", true).await, Some(4000));
}

#[tokio::test(start_paused = true)]
async fn a_crowd_of_names_pushes_out_the_stalest() {
    let backoff = Backoff::default();
    for name in ["ada", "ada", "bo"] {
        guess_and_hang_up(&backoff, name);
    }
    advance(Duration::from_millis(100)).await;
    for name in 0..4095 {
        guess_and_hang_up(&backoff, &name.to_string());
    }
    assert_eq!(wait(&backoff, "bo", true).await, Some(0));
    assert_eq!(wait(&backoff, "ada", true).await, Some(900));
}
