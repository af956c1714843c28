use amorphos_bridge::Clients;

use super::limits;

#[tokio::test]
async fn a_client_that_stops_reading_overflows_at_the_bound_and_holds_nobody_up() {
    let clients = Clients::<u8>::new("lab", &limits(|l| l.queued_bytes = 3));
    let (mut reading, mut deaf) = (clients.register("ada"), clients.register("ada"));
    for (digit, takers) in [(1, 2), (2, 2), (3, 2), (4, 1), (5, 1)] {
        assert_eq!(clients.push_here("ada", &digit), takers);
        assert_eq!(reading.next().await, Some(digit));
    }
    deaf.overflowed().await;
    assert_eq!(deaf.next().await, None);
}

#[test]
fn a_push_reaches_only_its_key_and_only_while_it_is_registered() {
    let clients = Clients::<u8>::new("lab", &limits(|_| {}));
    let (first, second) = (clients.register("ada"), clients.register("ada"));
    assert_eq!(clients.push_here("bo", &1), 0);
    drop(first);
    assert_eq!(clients.push_here("ada", &1), 1);
    drop(second);
    assert!(!clients.is_here("ada"));
}
