use std::time::Duration;

use amorphos::testing::Network;
use amorphos_bridge::{Bridge, Configured};
use amorphos_exon::Settings;
use serde_json::json;

use super::limits;
use crate::support::federation::name;

#[test]
fn one_table_holds_shared_keys_and_a_bridges_own() {
    let table = json!({
        "listen": "127.0.0.1:8878", "home": "b.example", "upstream": "old.example:443", "allow": ["*.example"],
        "tls": true, "upstream-tls": false, "max-items": 5, "limits": {"idle-timeout": "1h", "connections": 2},
    });
    let settings: Settings = serde_json::from_value(table).unwrap();
    let options = settings.options();
    assert_eq!(options.listen.unwrap().port(), 8878);
    assert_eq!(
        (&options.home, &options.upstream),
        (&Some(name("b.example")), &Some(name("old.example")))
    );
    assert!(options.allow.contains(&name("c.example")));
    assert_eq!(
        (options.tls, options.upstream_tls),
        (Some(true), Some(false))
    );
    assert_eq!(
        options.limits,
        limits(|l| (l.idle_timeout, l.connections) = (Duration::from_secs(3600), 2))
    );
}

#[test]
fn mistakes_in_a_table_are_named() {
    let cases = [
        (
            json!({"lisen": ""}),
            "unknown field `lisen`, expected one of `listen`",
        ),
        (
            json!({"upstream-http": true}),
            "unknown field `upstream-http`",
        ),
        (
            json!({"limits": {"conections": 1}}),
            "unknown field `conections`",
        ),
        (
            json!({"limits": {"idle-timeout": "soon"}}),
            "\"soon\" is not a time",
        ),
        (json!({"upstream": "old.example"}), "has no port"),
    ];
    for (table, expected) in cases {
        let error = serde_json::from_value::<Settings>(table)
            .unwrap_err()
            .to_string();
        assert!(error.contains(expected), "{error}");
    }
}

#[tokio::test]
async fn a_limit_of_zero_is_refused_at_launch() {
    let (protocol, launcher) = Settings::default()
        .limits(limits(|l| l.lobby = 0))
        .prepare();
    let host = Network::new().start("a.example", [protocol]).await.unwrap();
    let error = launcher.launch(&host).await.err().unwrap().to_string();
    assert!(
        error.starts_with("[exon] the limit lobby must be"),
        "{error}"
    );
}
