//! `schemas` in a `[[service]]`.

use serde_json::json;

use super::{json_of, order, pair, shop};
use crate::support::daemon::Site;

pub(super) const KEYS: &str = "command = ['tee', '-a', 'seen']\nschemas = 'schemas.json'";

#[tokio::test]
async fn a_request_that_does_not_fit_is_refused_by_its_field_and_never_reaches_the_program() {
    let schemas = json!({"order": {"summary": "Orders.", "answer": {"required": ["total"]}, "request": {
        "required": ["item"], "additionalProperties": false,
        "properties": {
            "item": {"type": "string", "description": "What to bring."},
            "lines": {"type": "array", "items": {"$ref": "#/$defs/line"}},
            "pay": {"oneOf": [{"required": ["card"]}, {"required": ["cash"]}]},
        },
        "$defs": {"line": {"type": "object", "properties": {"count": {"type": "integer", "minimum": 1}}}},
    }}});
    let saved = format!("\u{feff}{schemas:#}").replace('\n', "\r\n");
    let (a, b) = pair(&shop(KEYS), &[("schemas.json", &saved)]).await;
    for (payload, field) in [
        ("{}", "item"),
        (r#"{"item": 12345}"#, "`item`"),
        (r#"{"item": "", "colour": 1}"#, "colour"),
        (
            r#"{"item": "", "lines": [{"count": 0}]}"#,
            "`lines/0/count`",
        ),
        (r#"{"item": "", "pay": {}}"#, "cash"),
        (
            r#"{"item": 1, "it\u0065m": "tea"}"#,
            "\"item\" is there twice",
        ),
        (
            r#"{"item": {"$serde_json::private::Number": "\"tea\""}}"#,
            "reserved",
        ),
    ] {
        let refused = order(&a, payload).await;
        refused.fails(&["invalid-payload", field]);
        assert!(!refused.stderr.contains("12345"));
    }
    assert_eq!(b.read("seen"), "");
    assert_eq!(
        json_of(&order(&a, r#"{"item": "tea"}"#).await)["payload"]["item"],
        "tea"
    );
    crate::support::wait::until("the answer is logged", async || {
        b.log().contains("does not fit its schema")
    })
    .await;
    a.run(&[
        "call",
        "b.example",
        "shop",
        "desk",
        "cancel",
        "--timeout",
        "90s",
    ])
    .await
    .ok();

    let shown = a.run(&["describe", "b.example", "shop"]).await;
    let expected = "shop 1.0.0\n\n  shop desk cancel\n\n  shop desk order\n    Orders.\n    request:\n      \
        item            string               What to bring.\n      lines?          [object]\n      \
        lines[].count?  integer (minimum 1)\n      pay?            any\n      pay.card?       any\n      \
        pay.cash?       any\n    answer:\n      total  any";
    assert_eq!(shown.ok(), expected);
}

#[tokio::test]
async fn a_file_with_a_mistake_stops_the_start_and_says_where() {
    let b = Site::new(["b.example"]).daemon("b.example", &shop(KEYS));
    b.run(&["serve"])
        .await
        .fails(&["shop/desk", "schemas.json", "cannot read"]);
    b.write("other.json", "{}");
    let outside = format!(
        r#"{{"order": {{"request": {{"$ref": "file://{}"}}}}}}"#,
        b.path("other.json").display()
    );
    for (text, words) in [
        ("{\n\"order\": {,}}", "line 2"),
        ("[]", "ACTION"),
        (r#"{"ordre": {"request": {}}}"#, "order, cancel"),
        (r#"{"order": {"answer": {}}}"#, "`request` is missing"),
        (
            r#"{"order": {"request": {}, "response": {}}}"#,
            "unknown key \"response\"",
        ),
        (
            r#"{"order": {"request": {}}, "order": {"request": true}}"#,
            "twice",
        ),
        (
            r#"{"order": {"request": {"required": "item"}}}"#,
            "#/required",
        ),
        (
            r#"{"order": {"request": {"type": "string"}}}"#,
            "always an object",
        ),
        (
            r#"{"order": {"request": {}, "answer": "other.json"}}"#,
            "`answer`",
        ),
        (
            r##"{"order": {"request": {"$ref": "#/$defs/none"}}}"##,
            "same schema",
        ),
        (&outside, "same schema"),
    ] {
        b.write("schemas.json", text);
        b.run(&["serve"]).await.fails(&["schemas.json", words]);
    }
}

#[tokio::test]
async fn a_schema_that_refers_to_itself_does_not_end_the_host() {
    let schemas = r##"{"order": {"request": {"required": ["item"], "allOf": [{"$ref": "#"}]}}}"##;
    let (a, _b) = pair(&shop(KEYS), &[("schemas.json", schemas)]).await;
    order(&a, "{}").await.fails(&["invalid-payload", "item"]);
    order(&a, r#"{"item": 1}"#).await.ok();
}

#[tokio::test]
async fn a_deep_payload_is_judged_although_its_schema_branches_at_each_level() {
    let branch = |op: &str| json!({"required": ["arg"], "properties": {"op": {"const": op}, "arg": {"$ref": "#"}}});
    let request = json!({"anyOf": [branch("and"), branch("or"), {"required": ["leaf"]}]});
    let schemas = json!({"order": {"request": request}}).to_string();
    let (a, _b) = pair(&shop(KEYS), &[("schemas.json", &schemas)]).await;
    let nested = |levels, leaf| {
        (0..levels)
            .fold(leaf, |arg, _| json!({"op": "or", "arg": arg}))
            .to_string()
    };
    order(&a, &nested(50, json!({"leaf": 1}))).await.ok();
    order(&a, &nested(50, json!({})))
        .await
        .fails(&["invalid-payload", "too deep"]);
    order(&a, &nested(1, json!({})))
        .await
        .fails(&["invalid-payload", "`arg`"]);
}
