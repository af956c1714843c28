//! A token or a link lasts as long as the key that proved it, whatever the key is called.

use std::time::Duration;

use amorphos::Host;
use serde_json::json;

use crate::federation::phoenix::Client;
use crate::support::mock::{Mock, Seen, mock_and_host};

async fn post(mock: &Mock, to: &Host, token: &str) -> Seen {
    mock.post(to, "/connect", Some(token), json!({"messages": []}))
        .await
}

#[tokio::test]
async fn a_key_replaced_under_its_kid_ends_its_tokens_and_links() {
    let (_hosts, mock, b, _) = mock_and_host().await;
    let (old_token, old_link) = (mock.log_in(&b).await, Client::joined(&mock, &b).await);
    mock.add_key_with_the_same_kid();
    mock.withdraw_oldest_key();
    let new_token = mock.log_in(&b).await;
    assert_eq!(post(&mock, &b, &new_token).await.status, 204);
    post(&mock, &b, &old_token)
        .await
        .assert_refused(401, "withdrawn");
    old_link.assert_closed(1008, "withdrawn").await;
}

#[tokio::test]
async fn a_token_that_lay_unused_is_checked_against_fresh_keys() {
    let (_hosts, mock, b, _) = mock_and_host().await;
    let token = mock.log_in(&b).await;
    mock.add_key_with_the_same_kid();
    mock.withdraw_oldest_key();
    tokio::time::pause();
    tokio::time::advance(Duration::from_secs(1800)).await;
    tokio::time::resume();
    post(&mock, &b, &token)
        .await
        .assert_refused(401, "withdrawn");
}

#[tokio::test]
async fn every_key_with_the_kid_is_tried() {
    let (_hosts, mock, b, _) = mock_and_host().await;
    let by_the_first = mock.assertion(&b);
    mock.add_key_with_the_same_kid();
    for assertion in [mock.assertion(&b), by_the_first] {
        assert_eq!(mock.authenticate(&b, &assertion).await.status, 200);
    }
    assert_eq!(mock.requests("/.amorphos").len(), 1);
}

#[tokio::test]
async fn the_algorithm_may_be_called_ed25519() {
    let (_hosts, mock, b, _) = mock_and_host().await;
    let mut header = mock.header();
    header["alg"] = "Ed25519".into();
    let assertion = mock.sign(&header, &mock.claims(&b));
    assert_eq!(mock.authenticate(&b, &assertion).await.status, 200);
}
