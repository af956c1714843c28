use amorphos::wire::ProtocolInfo;
use amorphos::{HostInfo, Subprotocol, Version};
use amorphos_core::HostInfoError;
use serde_json::{Value, json};

fn parse(json: Value) -> Result<HostInfo, HostInfoError> {
    HostInfo::parse(json.to_string().as_bytes())
}

fn version(text: &str) -> Version {
    text.parse().unwrap()
}

#[test]
fn the_form_that_the_amorphos_text_shows_is_read() {
    let info = parse(json!({
        "yayaka-version": "1.0.0",
        "connection-protocols": [
            {"name": "https-jwt", "version": "1.0.0", "parameters": {"connect-path": "/connect", "authenticate-path": "/authenticate"}},
            {"name": "phoenix-channel", "version": "1.0.0", "parameters": {"websocket-path": "/socket/websocket", "topic-template": "remotes:{{host}}"}},
        ],
        "service-protocols": [
            {"name": "yayaka", "version": "1.0.0", "services": ["identity", "repository", "social-graph"],
             "parameters": {"presentation-protocols": {"github-flavored-markdown": {"version": "1.0.0"}}}},
            {"name": "status", "version": "1.0.0", "services": ["monitor"]},
        ],
    }))
    .unwrap();
    let one = version("1.0.0");
    assert_eq!(info.amorphos_version(), &one);
    assert_eq!(
        info.connection("https-jwt", &one)
            .unwrap()
            .parameter("connect-path")
            .unwrap(),
        "/connect"
    );
    assert_eq!(
        info.protocol("status", &one).unwrap().services(),
        ["monitor"]
    );
    let presentation = info
        .protocol("yayaka", &one)
        .unwrap()
        .parameter("presentation-protocols")
        .unwrap();
    assert_eq!(presentation["github-flavored-markdown"]["version"], "1.0.0");
}

#[test]
fn the_highest_compatible_version_is_chosen_and_the_unreadable_ignored() {
    let listed = [
        "1.2.0",
        "2.0.0",
        "1.10.1",
        "1.11.0-beta",
        "0.3.1",
        "0.3.9",
        "0.4.0",
        "0.0.2",
        "soon",
    ];
    let mut entries: Vec<_> = listed
        .iter()
        .map(|version| json!({"name": "HTTPS-JWT", "version": version, "parameters": null}))
        .collect();
    entries.push(json!("not even an object"));
    let info = parse(json!({"amorphos-version": "0.1.0", "motto": 7, "name": "My Server", "connection-protocols": entries, "service-protocols": []})).unwrap();
    for (ours, chosen) in [
        ("1.0.0", Some("1.10.1")),
        ("1.99.0", Some("1.10.1")),
        ("0.3.0", Some("0.3.9")),
        ("0.0.2", Some("0.0.2")),
        ("0.0.1", None),
        ("3.0.0", None),
    ] {
        let found = info
            .connection("https-jwt", &version(ours))
            .map(|entry| entry.version().to_string());
        assert_eq!(found.as_deref(), chosen, "{ours}");
    }
}

#[test]
fn shared_subprotocols_are_found_by_identifier_and_version() {
    let theirs = parse(
        json!({"amorphos-version": "0.1.0", "connection-protocols": [], "service-protocols": [{
            "name": "blog", "version": "1.0.0", "services": ["posts"],
            "parameters": {"content-type-subprotocols": [
                {"identifier": "markdown", "version": "1.0.0"},
                {"identifier": "Markdown", "version": "1.4.0", "parameters": {"tables": true}},
                {"identifier": "html", "version": "2.0.0"},
            ]},
        }]}),
    )
    .unwrap();
    let ours = ["markdown", "html", "plain"].into_iter().fold(
        ProtocolInfo::new("blog", version("1.0.0"), Vec::new()),
        |info, name| {
            info.with_subprotocol("content-type", Subprotocol::new(name, version("1.1.0")))
        },
    );
    let shared = ours.shared_subprotocols(&theirs.protocols()[0], "content-type");
    assert_eq!(
        shared,
        [Subprotocol::new("Markdown", version("1.4.0")).with_parameter("tables", true)]
    );
}

#[test]
fn what_is_not_host_information_is_told_apart() {
    assert_eq!(
        HostInfo::parse(b"\n<!DOCTYPE html>").unwrap_err(),
        HostInfoError::Html
    );
    let error = parse(json!({"connection-protocols": [], "service-protocols": []})).unwrap_err();
    assert!(error.to_string().contains("amorphos-version"));
    assert!(
        parse(json!({"amorphos-version": "0.1.0"}))
            .unwrap_err()
            .to_string()
            .contains("connection-protocols")
    );
}
