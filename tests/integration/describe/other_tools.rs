//! Schemas as other tools write them are checked, shown, exported and compared alike.

use serde_json::{Value, json};

use super::schema_files::KEYS;
use super::{json_of, order, pair, shop};
use crate::support::daemon::{Daemon, Output};

const DRAFT_4: &str = "http://json-schema.org/draft-04/schema#";
const DRAFT_7: &str = "http://json-schema.org/draft-07/schema#";

/// Two hosts, of which the second holds `order` to `request`.
async fn serving(request: Value) -> (Daemon, Daemon) {
    let schemas = json!({"order": {"request": request}}).to_string();
    pair(&shop(KEYS), &[("schemas.json", &schemas)]).await
}

async fn describe(a: &Daemon, flags: &[&str]) -> Output {
    a.run(&[&["describe", "b.example", "shop"], flags].concat())
        .await
}

async fn components(a: &Daemon) -> Value {
    json_of(&describe(a, &["--openapi"]).await)["components"]["schemas"].take()
}

/// Checks the host against a description in which `order` took `request`.
async fn check_since(a: &Daemon, request: Value) -> Output {
    let mut old = json_of(&describe(a, &["--json"]).await);
    old["protocols"][0]["services"][0]["actions"][1]["request"] = request;
    a.write("old.json", old.to_string());
    describe(a, &["--check", "old.json"]).await
}

#[tokio::test]
async fn a_type_that_is_reached_by_its_id_is_shown_exported_and_compared() {
    let request = |required: &[&str]| {
        let fields = json!({"street": {"type": "string"}, "zip": {"type": "string"}});
        let address =
            json!({"$id": "Address", "type": "object", "required": required, "properties": fields});
        json!({"$id": "Order", "$defs": {"Address": address}, "properties": {"to": {"$ref": "Address"}}})
    };
    let (a, _b) = serving(request(&["street", "zip"])).await;
    order(&a, r#"{"to": {"street": ""}}"#)
        .await
        .fails(&["invalid-payload", "zip"]);
    check_since(&a, request(&["street"]))
        .await
        .fails(&["`to.zip` is now required"]);
    assert!(describe(&a, &[]).await.ok().contains("to.zip     string"));
    let address = &components(&a).await["ShopDeskOrderRequest_Address"];
    assert_eq!(address["required"], json!(["street", "zip"]));
}

#[tokio::test]
async fn draft_4s_flag_for_an_exclusive_bound_is_exported_and_compared_as_a_number() {
    let request = |is_open: bool| {
        let count = json!({"type": "number", "maximum": 10, "exclusiveMaximum": is_open});
        json!({"$schema": DRAFT_4, "properties": {"count": count}})
    };
    let (a, _b) = serving(request(true)).await;
    order(&a, r#"{"count": 10}"#)
        .await
        .fails(&["invalid-payload"]);
    check_since(&a, request(false))
        .await
        .fails(&["`count` now has the exclusive maximum 10"]);
    assert_eq!(
        components(&a).await["ShopDeskOrderRequest"]["properties"]["count"],
        json!({"type": "number", "exclusiveMaximum": 10})
    );
}

#[tokio::test]
async fn draft_7s_dependencies_are_exported_and_a_change_to_them_cannot_be_told() {
    let (cash, old) = (json!({"required": ["till"]}), json!({"$schema": DRAFT_7}));
    let request = json!({"$schema": DRAFT_7, "dependencies": {"card": ["expiry"], "cash": cash}});
    let (a, _b) = serving(request).await;
    order(&a, r#"{"card": 1}"#)
        .await
        .fails(&["invalid-payload", "expiry"]);
    let exported = &components(&a).await["ShopDeskOrderRequest"];
    assert_eq!(exported["dependentRequired"], json!({"card": ["expiry"]}));
    assert_eq!(exported["dependentSchemas"], json!({"cash": cash}));
    check_since(&a, old)
        .await
        .fails(&["cannot tell", "`dependentRequired`"]);
}

#[tokio::test]
async fn no_two_components_have_titles_that_a_generator_takes_for_one() {
    let schemas = json!({
        "order": {"request": {"title": "The request"}, "answer": {"title": "Receipt"}},
        "cancel": {"request": {"title": "TheRequest"}, "answer": {"title": "Problem"}},
    });
    let (a, _b) = pair(&shop(KEYS), &[("schemas.json", &schemas.to_string())]).await;
    let all = components(&a).await;
    for name in [
        "ShopDeskOrderRequest",
        "ShopDeskCancelRequest",
        "ShopDeskCancelAnswer",
    ] {
        assert_eq!(all[name]["title"], name);
    }
    assert_eq!(all["ShopDeskOrderAnswer"]["title"], "Receipt");
}

#[tokio::test]
async fn the_text_shows_bounds_and_patterns() {
    let code = json!({"type": "string", "maxLength": 8, "pattern": r"^\d+$"});
    let (a, _b) = serving(json!({"properties": {
        "count": {"type": ["integer", "null"], "minimum": 1, "exclusiveMaximum": 10},
        "codes": {"type": "array", "items": code, "minItems": 1, "uniqueItems": true},
    }}))
    .await;
    let shown = describe(&a, &[]).await;
    for words in [
        "integer (minimum 1, exclusiveMaximum 10) | null",
        r"[string (maxLength 8, pattern ^\d+$)] (minItems 1, uniqueItems)",
    ] {
        assert!(shown.ok().contains(words), "{shown:?}");
    }
}

#[tokio::test]
async fn a_pattern_that_looks_ahead_is_not_run_to_its_end_on_a_long_string() {
    let password = json!({"pattern": r"(?=.*\d)(?=.*[A-Z]).{8,}"});
    let (a, _b) = serving(json!({"properties": {"password": password}})).await;
    let with = |password: &str| json!({"password": password}).to_string();
    order(&a, &with("Horse 4 battery")).await.ok();
    order(&a, &with("horse battery"))
        .await
        .fails(&["invalid-payload", "`password`"]);
    order(&a, &with(&"a".repeat(9000)))
        .await
        .fails(&["invalid-payload", "too much text"]);
}
