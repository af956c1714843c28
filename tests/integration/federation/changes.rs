//! Peers that are no longer as their host information said.

use amorphos::{ErrorKind, Limits};
use serde_json::json;

use crate::support::federation::{Federation, Over};
use crate::support::lab::Lab;
use crate::support::mock::Mock;
use crate::support::wait::until;

#[tokio::test]
async fn a_peer_is_asked_for_its_packet_limit_again_before_a_message_is_refused() {
    for over in [Over::PhoenixChannel, Over::HttpsJwt] {
        let (hosts, mut small) = (Federation::new(over), Limits::default());
        small.packet.packet_bytes = 10_000;
        let config = hosts.config("b.example").limits(small);
        let b = hosts.start_with(config, [Lab::new().protocol()]).await;
        let a = hosts.start("a.example", []).await;
        let note = |bytes| {
            let payload = json!({"text": "x".repeat(bytes)});
            a.call::<_, ()>("b.example/lab/bench/note", &payload)
        };
        let refused = note(20_000).await.unwrap_err();
        assert_eq!(refused.kind(), ErrorKind::TooLarge);
        assert!(!refused.may_have_been_delivered());

        b.shutdown().await;
        hosts.start("b.example", [Lab::new().protocol()]).await;
        until("the peer is back", async || note(1).await.is_ok()).await;
        note(20_000).await.unwrap();
    }
}

#[tokio::test]
async fn a_404_to_an_upgrade_may_be_a_wrong_path_or_a_proxy() {
    let hosts = Federation::new(Over::PhoenixChannel);
    let site = Mock::start(&hosts, "m.example").await;
    site.offer(&["phoenix-channel"]);
    let a = hosts.start("a.example", []).await;
    let call = a.call::<_, ()>("m.example/lab/bench/note", &());
    let error = call.await.unwrap_err();
    assert!(error.to_string().contains("404"), "{error}");
    let advice = error.advice().unwrap();
    for cause in ["path does not lead to the host", "blocks upgrades"] {
        assert!(advice.contains(cause), "{advice}");
    }
}
