//! One daemon with every bridge, under a memory cap, while it is abused in one way after another.
//! Everything that takes part is started here, on loopback.
#![cfg(target_os = "linux")]

mod bodies;
mod crowds;
mod floods;
mod target;

use target::Target;

#[tokio::test]
async fn abuse_is_refused_within_the_memory_cap_while_others_are_served() {
    let mut target = Target::start().await;
    crowds::slow_and_silent_connections(&target).await;
    bodies::endless(&target).await;
    bodies::deeply_nested(&target).await;
    bodies::endless_discovery_reply(&target).await;
    floods::of_made_up_issuers(&target).await;
    floods::of_logins(&target).await;
    floods::of_requests_to_a_slow_handler(&target).await;

    let peak = target.peak_kib();
    println!("the most that the daemon held: {peak} KiB");
    assert!(peak < target::CAP_KIB, "the daemon held {peak} KiB");
    assert!(!target.daemon.log().contains("panicked"));
    target.daemon.stop().await;
}
