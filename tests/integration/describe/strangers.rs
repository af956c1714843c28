//! `amorphos describe` on hosts that say little, or say odd things.

use amorphos::net::{AddressPolicy, Pem};
use amorphos::{Config, Failure, Protocol};
use serde_json::{Value, json};

use super::hosts::{answering, in_one_part, with_actions};
use super::json_of;
use crate::support::daemon::{Daemon, Site};
use crate::support::federation::name;

/// A daemon, whose peer `b.example` has `status` and `stranger`.
async fn meeting(stranger: Protocol) -> Daemon {
    let site = Site::new(["a.example", "b.example"]);
    let issued = site.authority().issue(&name("b.example")).unwrap();
    let config = Config::new(name("b.example"))
        .listen(site.address("b.example"))
        .certificate(Pem::text(issued.certificate), Pem::text(issued.key))
        .trust(Pem::text(site.authority().certificate()))
        .address_policy(AddressPolicy::loopback())
        .resolve(name("a.example"), site.address("a.example"));
    let builder = amorphos::builder(config).protocol(amorphos_status::protocol());
    builder.protocol(stranger).start().await.unwrap();
    site.start("a.example", "").await
}

#[tokio::test]
async fn a_host_that_knows_no_descriptions_gives_its_names() {
    let a = meeting(answering(|_| Err(Failure::new("unknown-protocol", "no")))).await;
    let readable = a.run(&["describe", "b.example", "status"]).await;
    assert_eq!(readable.ok(), "status 1.0.0\n  status monitor");
    assert!(readable.stderr.contains("only the names"));
    let json = a.run(&["describe", "b.example", "--json"]).await;
    assert_eq!(json_of(&json)["names-only"], true);
    let document = json_of(&a.run(&["describe", "b.example", "--openapi"]).await);
    assert_eq!(document["paths"], json!({}));

    a.write("names.json", json.ok());
    a.run(&["describe", "--check", "names.json"]).await.ok();
    a.write(
        "own.json",
        a.run(&["describe", "a.example", "--json"]).await.ok(),
    );
    let check = a
        .run(&["describe", "b.example", "--check", "own.json"])
        .await;
    check.fails(&["cannot be checked"]);
}

fn references<'a>(value: &'a Value, found: &mut Vec<&'a str>) {
    found.extend(value["$ref"].as_str());
    let members = value.as_object().into_iter().flat_map(|it| it.values());
    for inner in members.chain(value.as_array().into_iter().flatten()) {
        references(inner, found);
    }
}

#[tokio::test]
async fn a_strangers_text_stays_text_and_its_references_lead_nowhere() {
    const TEXT: &str = "*/ \u{1b}[2J\u{9b}\u{202e}\r\nnext";
    let outside = json!({"$ref": "https://schemas.invalid/x.json"});
    let request = json!({
        "$id": "https://schemas.invalid/", "x-enum-varnames": ["a"], "description": TEXT,
        "properties": {
            TEXT: {"description": TEXT, "enum": [TEXT]}, "far": outside, "file": {"$ref": "other.json"},
            "shown": {"examples": [outside]}, "again": {"$ref": "#"}, "near": {"$ref": "#/$defs/a~1b"},
        },
        "$defs": {"a/b": {"type": "integer"}},
    });
    let endless = json!({"anyOf": [{"$ref": "#"}, {"$ref": "#"}]});
    let action = json!([{"name": "order", "summary": TEXT, "request": request, "answer": endless}]);
    let a = meeting(in_one_part(with_actions(action))).await;

    let readable = a.run(&["describe", "b.example"]).await;
    let acts = |c: char| c.is_control() && c != '\n' || c == '\u{202e}';
    assert!(
        !readable.ok().contains(acts) && !readable.ok().contains("\nnext"),
        "{readable:?}"
    );
    assert!(readable.ok().contains("\\u{1b}[2J") && readable.ok().contains("and more"));
    let json = a.run(&["describe", "b.example", "--json"]).await;
    assert_eq!(
        json_of(&json)["protocols"][0]["services"][0]["actions"][0]["request"],
        request
    );
    a.write("old.json", json.ok());
    let checked = a.run(&["describe", "--check", "old.json"]).await;
    assert!(checked.ok().contains("cannot tell") && !checked.ok().contains("keeps"));

    let output = a.run(&["describe", "b.example", "--openapi"]).await;
    for word in ["schemas.invalid", "other.json", "x-enum", "elsewhere"] {
        assert!(!output.ok().contains(word), "{word}");
    }
    let (document, mut found) = (json_of(&output), Vec::new());
    references(&document, &mut found);
    assert!(found.iter().all(|it| {
        it.strip_prefix('#')
            .and_then(|it| document.pointer(it))
            .is_some()
    }));
    let near = &document["components"]["schemas"]["ShopDeskOrderRequest"]["properties"]["near"];
    assert_eq!(
        document.pointer(&near["$ref"].as_str().unwrap()[1..]),
        Some(&json!({"type": "integer"}))
    );
    let summary = &document["paths"]["/v1/call/b.example/shop/desk/order"]["post"]["summary"];
    assert!(!summary.as_str().unwrap().contains("*/"));
}
