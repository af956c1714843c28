//! The bridges' tables in the configuration file.

use std::collections::BTreeSet;

use serde::de::DeserializeOwned;

use super::configuration::host;
use super::native;
use crate::support::daemon::Port;

#[tokio::test]
async fn all_mistakes_are_named_with_their_lines_and_keys() {
    let lines = [
        ("[exon]", ""),
        (
            "lisen = '127.0.0.1:0'",
            "unknown key `exon.lisen`; did you mean `listen`?",
        ),
        (
            "upstream = 'b.example'",
            "`exon.upstream`: \"b.example\" has no port",
        ),
        (
            "max-items = 5000000000",
            "`exon.max-items`: it must be at most",
        ),
        ("[yamtp.limits]", ""),
        (
            "idle-timeout = 10",
            "`yamtp.limits.idle-timeout`: expected a time",
        ),
        (
            "queued-bytes = '1 MiBs'",
            "`yamtp.limits.queued-bytes`: \"1 MiBs\" is not a size",
        ),
        ("[mira]", ""),
        (
            "registration = 'opne'",
            "`mira.registration`: there is no \"opne\"; did you mean \"open\"?",
        ),
        ("[sabc]", ""),
        (
            "delimiter = [10, 256]",
            "`sabc.delimiter`: each item must be a number from 0 to 255",
        ),
        ("upstream-delimiter = ''", "`sabc.upstream-delimiter`: "),
    ];
    let output = host(&lines.map(|(line, _)| line).join("\n"))
        .run(&["serve"])
        .await;
    for (number, (_, mistake)) in (4..).zip(lines).filter(|(_, line)| !line.1.is_empty()) {
        output.fails(&[&format!("amorphos.toml, line {number}: {mistake}")]);
    }
}

async fn takes_the_keys_of<T: DeserializeOwned>(table: &str) {
    let refusal = serde_json::from_str::<T>(r#"{"?": 0}"#)
        .err()
        .unwrap()
        .to_string();
    let library: BTreeSet<_> = refusal.split('`').skip(3).step_by(2).collect();
    let output = host(&format!("[{table}]\nzzzzzzzz = 0"))
        .run(&["serve"])
        .await;
    let (_, keys) = output
        .stderr
        .trim()
        .split_once("the keys here are ")
        .unwrap();
    assert_eq!(keys.split(", ").collect::<BTreeSet<_>>(), library);
}

#[tokio::test]
async fn the_file_takes_every_key_that_a_bridge_has() {
    takes_the_keys_of::<amorphos_exon::Settings>("exon").await;
    takes_the_keys_of::<amorphos_yamtp::Settings>("yamtp").await;
    takes_the_keys_of::<amorphos_mira::Settings>("mira").await;
    takes_the_keys_of::<amorphos_sabc::Settings>("sabc").await;
    takes_the_keys_of::<amorphos_bridge::Limits>("exon.limits").await;
}

#[tokio::test]
async fn variables_switch_a_bridge_on_and_override_its_keys() {
    let mut a = host("[exon]\nlisten = 'localhost:0'\nmax-items = 9");
    a.set("AMORPHOS_EXON_MAX_ITEMS", 1);
    a.set("AMORPHOS_EXON_LIMITS_CONNECTIONS", 1);
    a.set("AMORPHOS_SABC_LISTEN", "127.0.0.1:0");
    a.set("AMORPHOS_SABC_ANONYMOUS", true);
    a.set("AMORPHOS_SABC_DELIMITER", "[124, 124]");
    a.set("AMORPHOS_SABC_MAX_MESSAGE_SIZE", "4 KiB");
    a.start().await;
    let mut exon = native(&a, "exon").await;
    assert!(
        exon.ask(r#"add name="a"::comments="x""#)
            .await
            .contains("registered")
    );
    assert!(
        exon.ask(r#"add name="b"::comments="x""#)
            .await
            .contains("No room")
    );
    let turned_away = native(&a, "exon").await.line().await.unwrap();
    assert!(turned_away.contains("error"), "{turned_away}");
    let mut sabc = native(&a, "sabc").await;
    sabc.write("CONNECT||client-id::ada||\0").await;
    assert_eq!(sabc.bytes(11).await, b"CONNECTED||");
    let offered = a.get("/v1/host").await["info"]["service-protocols"].to_string();
    assert!(offered.contains("sabc") && !offered.contains("mira"));
}

#[tokio::test]
async fn a_bridge_that_cannot_start_stops_the_host_and_is_named() {
    let taken = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = taken.local_addr().unwrap().to_string();
    let output = host(&format!("[mira]\nlisten = '{address}'"))
        .run(&["serve"])
        .await;
    output.fails(&["[mira]", &address]);
    let output = host("[yamtp]\nlisten = '127.0.0.1:0'")
        .run(&["serve"])
        .await;
    output.fails(&["[yamtp]", "no certificate"]);
}

#[tokio::test]
async fn the_sample_that_init_writes_works() {
    let (port, mut a) = (
        Port::reserve(),
        crate::support::daemon::Site::new([]).blank(),
    );
    a.run(&["init", &port.address().to_string()]).await.ok();
    let file = a.read("amorphos.toml");
    let sample = &file[file.find("# [exon]").unwrap()..file.find("# A service in any").unwrap()];
    a.write(
        "amorphos.toml",
        file.replace(sample, &sample.replace("# ", "")),
    );
    for key in ["EXON", "YAMTP", "MIRA", "SABC", "SABC_WEBSOCKET"] {
        a.set(&format!("AMORPHOS_{key}_LISTEN"), "127.0.0.1:0");
    }
    a.start().await;
    let reply = native(&a, "mira")
        .await
        .ask("NU ada ada@mail.example secret Ada")
        .await;
    assert_eq!(reply, "UA 1 ada");
    assert_eq!(a.listeners("sabc").len(), 2);
}
