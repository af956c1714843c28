//! The configuration file and its overrides.

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use super::as_saved;
use crate::support::daemon::{Daemon, Site};

const LEAST: &str = "name = 'a.example'\nlisten = '127.0.0.1:0'\nbehind-proxy = true\n";
const SERVICE: &str = "[[service]]\nprotocol = 'p'\nversion = '1.0.0'\nservice = 's'\nactions = ['a']\nurl = 'http://127.0.0.1:1/'\n";

pub(super) fn host(extra: &str) -> Daemon {
    let host = Site::new([]).blank();
    host.write("amorphos.toml", format!("{LEAST}{extra}"));
    host
}

#[tokio::test]
async fn a_mistake_is_named_with_its_file_line_and_key() {
    let twice = SERVICE.repeat(2);
    for (extra, words) in [
        ("data_dir = 'x'", ["line 4", "did you mean `data-dir`?"]),
        ("[federaton]", ["line 4", "did you mean `federation`?"]),
        (
            "\n[limits]\npayload-byte = 1",
            ["line 6", "did you mean `payload-bytes`?"],
        ),
        ("deny = []", ["line 4", "it belongs under [federation]"]),
        ("[log]\ndata-dir = 'x'", ["line 5", "it belongs at the top"]),
        (
            "[log]\nlevel = 'inof'",
            ["line 5: `log.level`", "did you mean \"info\"?"],
        ),
        (
            "[limits]\npacket-bytes = '1 MiBs'",
            ["line 5: `limits.packet-bytes`", "not a size"],
        ),
        (
            "[limits]\nlink-idle = 10",
            ["line 5: `limits.link-idle`", "with its unit"],
        ),
        ("[limits]\npeers = 0", ["line 5: `limits.peers`", "above 0"]),
        (
            "[admin]\nlisten = 8444",
            ["line 5: `admin.listen`", "IP address and port"],
        ),
        ("[tls]\ncert = 'c.pem'", ["line 4: `tls.key`", "missing"]),
        (
            "[federation]\nallow = ['a.*']",
            ["line 5: `federation.allow`", "a star stands alone"],
        ),
        (
            "[federation]\nconnections = ['https-jtw']",
            ["line 5", "did you mean \"https-jwt\"?"],
        ),
        (
            "[federation]\nresolve = { b.example = '127.0.0.1:1' }",
            ["line 5", "in quotes"],
        ),
        (
            "[cluster]\nnats = 'nats://127.0.0.1:1'",
            ["line 5: `cluster.nats`", "[store]"],
        ),
        ("[service]", ["line 4: `service`", "[[service]]"]),
        (
            "[[service]]\nprotocol = 'P'",
            ["line 5: `service.1.protocol`", "line 4: `service.1.url`"],
        ),
        (&twice, ["line 13: `service.2.service`", "twice"]),
        (
            "data-dir = \"C:\\Users\"",
            ["line 4: `data-dir`", "single quotes"],
        ),
        ("```", ["line 4", "remove the Markdown fence"]),
        ("name = 'b.example'", ["line 4: `name`", "duplicate"]),
    ] {
        let output = host(extra).run(&["serve"]).await;
        output.fails(&words);
        output.fails(&["amorphos.toml, line"]);
    }
    let host = host("");
    host.write("amorphos.toml", "nmae = 'a.example'");
    host.run(&["serve"]).await.fails(&[
        "did you mean `name`?",
        "`listen`: it is missing",
        "behind-proxy",
    ]);
    host.write("amorphos.toml", b"name = 'a.example'\ndata-dir = 'caf\xe9'");
    host.run(&["serve"]).await.fails(&["line 2", "UTF-8"]);
}

#[test]
fn payload_bytes_cannot_be_set_above_packet_bytes() {
    let check = |limits: &str| {
        amorphos_cli::check_configuration(&format!("{LEAST}[limits]\n{limits}"), [].into())
    };
    for limits in [
        "payload-bytes = '2 MiB'",
        "payload-bytes = 9001\npacket-bytes = 9000",
    ] {
        let mistake = check(limits).unwrap_err();
        assert!(
            mistake.contains("line 5: `limits.payload-bytes`"),
            "{mistake}"
        );
        assert!(mistake.contains("`packet-bytes` is"), "{mistake}");
    }
    check("packet-bytes = '64 KiB'").unwrap();
    check("payload-bytes = '2 MiB'\npacket-bytes = '2 MiB'").unwrap();
}

#[tokio::test]
async fn no_complaint_shows_a_password() {
    for url in [
        "'mysql://u:hunter2@db/x'",
        "'postgres://u:hunter2@db/x",
        "['postgres://u:hunter2@db/x']",
    ] {
        let output = host(&format!("[store]\nurl = {url}")).run(&["serve"]).await;
        output.fails(&["line 5", "url"]);
        assert!(!output.stderr.contains("hunter2"), "{output:?}");
    }
}

#[tokio::test]
async fn a_file_saved_on_windows_reads_like_a_clean_one() {
    let mut host = host("");
    host.start().await;
    for bytes in as_saved(&format!(
        "# café\n{LEAST}[limits]\npayload-bytes = '1 KiB'\npeers = '9'\n"
    )) {
        host.write("amorphos.toml", bytes);
        host.run(&["peers"]).await.ok();
        let large = format!(r#"{{"x": "{}"}}"#, "x".repeat(1024));
        let output = host
            .run(&["call", "a.example", "status", "monitor", "ping", &large])
            .await;
        output.fails(&["payload-bytes of 1024"]);
    }
}

#[tokio::test]
async fn variables_override_the_file_and_add_to_it() {
    let mut host = host(&format!("[limits]\npayload-depth = 9\n{SERVICE}"));
    host.set("AMORPHOS_NAME", "b.example");
    host.set("AMORPHOS_LIMITS_PAYLOAD_DEPTH", 1);
    host.set("AMORPHOS_FEDERATION_DENY", "x.invalid, y.invalid");
    host.set("AMORPHOS_FEDERATION_CONNECTIONS", r#"["https-jwt"]"#);
    host.set(
        "AMORPHOS_FEDERATION_RESOLVE",
        r#"{ "z.invalid" = "127.0.0.1:1" }"#,
    );
    host.set("AMORPHOS_EXAMPLE_ALLOW", "*");
    host.set("AMORPHOS_SERVICE_1_DURABLE", true);
    host.start().await;
    let about = host.get("/v1/host").await;
    assert_eq!(about["name"], "b.example");
    assert_eq!(
        about["info"]["connection-protocols"]
            .as_array()
            .unwrap()
            .len(),
        1
    );
    let mut durable = about["actions"].as_array().unwrap().clone();
    durable.retain(|action| action["durable"] == true);
    durable.sort_by_key(|action| action["action"].to_string());
    assert_eq!(
        (&durable[0]["action"], &durable[1]["action"]),
        (&"a".into(), &"post-example".into())
    );
    let ping = async |to, json| {
        host.run(&["call", to, "status", "monitor", "ping", json])
            .await
    };
    ping("y.invalid", "{}").await.fails(&["not-allowed"]);
    ping("z.invalid", "{}").await.fails(&["allow-networks"]);
    ping("b.example", r#"{"a": {}}"#)
        .await
        .fails(&["payload-depth of 1"]);
}

#[tokio::test]
async fn a_misspelt_variable_is_reported() {
    for (variable, words) in [
        (
            "AMORPHOS_FEDERATION_DENNY",
            "did you mean AMORPHOS_FEDERATION_DENY?",
        ),
        (
            "AMORPHOS_BEHIND_PROXY",
            "the variable AMORPHOS_BEHIND_PROXY: `behind-proxy`: expected true or false",
        ),
        (
            "AMORPHOS_SERVICE_HOST",
            "warning: the variable AMORPHOS_SERVICE_HOST matches no key",
        ),
    ] {
        let mut host = host("");
        host.set(variable, "x");
        host.run(&["peers"]).await.fails(&[words]);
    }
}

/// The manual's table of limits gives each default in the form that the file takes.
#[tokio::test]
async fn every_limit_is_documented_and_can_be_set() {
    let manual = include_str!("../../../docs/configuration.md");
    let rows = manual
        .split("## Limits")
        .nth(1)
        .unwrap()
        .lines()
        .filter(|row| row.starts_with("| `"));
    let settings: Vec<_> = rows
        .map(|row| row.split('`').collect::<Vec<_>>())
        .map(|cells| format!("{} = {}", cells[1], cells[3]))
        .collect();
    let fields = format!("{:#?}", amorphos::Limits::default());
    for (field, _) in fields
        .lines()
        .filter(|line| !line.ends_with('{'))
        .filter_map(|line| line.split_once(':'))
    {
        let key = field.trim().replace('_', "-") + " =";
        assert!(
            settings.iter().any(|setting| setting.starts_with(&key)),
            "{key}"
        );
    }
    let mut host = host(&format!("[limits]\n{}", settings.join("\n")));
    host.start().await;
    host.stop().await;
}

proptest! {
    #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn any_value_is_taken_or_its_place_is_named(
        (table, key) in prop::sample::select(vec![
            ("limits", "payload-bytes"), ("limits", "link-idle"), ("limits", "peers"), ("admin", "listen"),
            ("federation", "deny"), ("federation", "resolve"), ("federation", "allow-networks"),
        ]),
        value in "[0-9]{1,21} ?(|s|h|ms|KiB|gb|é)|[\\[\\]{}=,.:*/\"a1 ]{1,12}|\\PC{1,8}",
    ) {
        let file = format!("{LEAST}[{table}]\n{key} = {}", serde_json::json!(value));
        if let Err(error) = amorphos_cli::check_configuration(&file, [].into()) {
            prop_assert!(error.contains("line 5"), "{error}");
        }
        let name = format!("AMORPHOS_{table}_{key}").to_uppercase().replace('-', "_");
        if let Err(error) = amorphos_cli::check_configuration(LEAST, [(name.clone(), value)].into()) {
            prop_assert!(error.contains(&name), "{error}");
        }
    }
}
