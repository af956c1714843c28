use serde_json::json;

use super::*;

const DRAFT_4: &str = "http://json-schema.org/draft-04/schema#";
const DRAFT_7: &str = "http://json-schema.org/draft-07/schema#";

async fn misfit(schema: &Value, payload: &Value) -> Option<String> {
    let checker = Checker::new(schema).unwrap();
    checker.misfit(&Payload::new(payload).unwrap()).await
}

/// Each row has a schema, a payload that fits it, one that does not, and what is said of that.
#[tokio::test]
async fn each_draft_and_each_kind_of_reference_keeps_its_meaning() {
    let list = json!({
        "$id": "list", "items": {"$dynamicRef": "#item"}, "$defs": {"any": {"$dynamicAnchor": "item"}},
    });
    let list_of = |kind| json!({"$id": kind, "$ref": "list", "$defs": {"own": {"$dynamicAnchor": "item", "type": kind}}});
    let rows = json!([
        [{"$schema": DRAFT_4, "properties": {"x": {"type": "integer"}}}, {"x": 1}, {"x": 1.0}, "integer"],
        [{"$schema": DRAFT_7, "properties": {"x": {"format": "email"}}}, {"x": "a@b.example"}, {"x": "secret"}, "email"],
        [{"$schema": DRAFT_7, "properties": {"x": {"contentEncoding": "base64"}}}, {"x": "AA=="}, {"x": "secret!"}, "base64"],
        [
            {"$schema": "https://json-schema.org/draft/2019-09/schema", "properties": {"x": {"contains": {}, "unevaluatedItems": {"type": "null"}}}},
            {"x": [null]}, {"x": [1]}, "field `x"
        ],
        [{"$schema": DRAFT_4, "examples": {}, "deprecated": "no", "required": ["x"]}, {"x": 1}, {}, "x"],
        [{"properties": {"x": {"type": "string", "pattern": "^a"}}}, {"x": "a"}, {"x": "secret"}, "field `x`: the value does not match \"^a\""],
        [{"properties": {"x": {"$ref": "#/parts/a%20b"}}, "parts": {"a b": {"type": "null"}}}, {"x": null}, {"x": 1}, "null"],
        [{"$id": "https://a.example/order#", "properties": {"x": {"$ref": "order#it"}, "y": {"$anchor": "it", "type": "null"}}}, {"x": null}, {"x": 1}, "null"],
        [{"properties": {"x": {"$ref": DRAFT_7}}}, {"x": {"type": "null"}}, {"x": {"not": {"type": 1}}}, "x/not/type"],
        [{"properties": {"x": {"$ref": "https://json-schema.org/draft/2020-12/schema"}}}, {"x": {"type": "null"}}, {"x": {"not": {"type": 1}}}, "x/not/type"],
        [
            {"properties": {"x": list_of("string"), "y": list_of("null")}, "$defs": {"list": list}},
            {"x": [""], "y": [null]}, {"x": [""], "y": [""]}, "y/0"
        ],
        [
            {
                "$schema": "https://json-schema.org/draft/2019-09/schema", "$id": "strict", "$recursiveAnchor": true,
                "$ref": "tree", "maxProperties": 1,
                "$defs": {"tree": {"$id": "tree", "$recursiveAnchor": true, "properties": {"x": {"$recursiveRef": "#"}}}},
            },
            {"x": {"y": 1}}, {"x": {"y": 1, "z": 1}}, "field `x`"
        ],
    ]);
    for row in rows.as_array().unwrap() {
        assert_eq!(misfit(&row[0], &row[1]).await, None, "{row}");
        let said = misfit(&row[0], &row[2]).await.unwrap_or_default();
        assert!(
            said.contains(row[3].as_str().unwrap()) && !said.contains("secret"),
            "{row}: {said}"
        );
    }
}

#[test]
fn all_strings_share_one_budget_and_a_match_that_is_given_up_lets_nothing_through() {
    let password = json!({"pattern": r"(?=.*\d)(?=.*[A-Z]).{8,}"});
    let checker =
        Checker::new(&json!({"properties": {"x": {"items": {"not": password}}}})).unwrap();
    let payload = |count| json!({"x": vec!["a".repeat(100); count]}).to_string();
    assert_eq!(checker.check(&payload(1), 10_000).unwrap(), None);
    assert!(checker.check(&payload(100), 10_000).is_err());
}

#[test]
fn the_names_of_fields_are_paid_for_if_their_pattern_backtracks() {
    let check = |pattern: &str, bytes| {
        let checker = Checker::new(&json!({"patternProperties": {pattern: {"type": "null"}}}));
        let payload = json!({"a".repeat(bytes): null}).to_string();
        checker.unwrap().check(&payload, 10_000).is_ok()
    };
    assert!(check("^a+$", 5000) && check("^(?:(?=.*a).)*$", 50));
    assert!(!check("^(?:(?=.*a).)*$", 5000));
}

#[tokio::test]
async fn a_costly_check_waits_its_turn_and_a_cheap_one_does_not_wait_for_it() {
    let checker =
        Checker::new(&json!({"properties": {"x": {"pattern": "^(?:(?!b).)*$"}}})).unwrap();
    let [cheap, costly] =
        [10, 1000].map(|bytes| Payload::new(&json!({"x": "a".repeat(bytes)})).unwrap());
    assert!(checker.check(costly.as_str(), LANES[0].steps).is_err());
    let another = LANES[1].permits.acquire().await.unwrap();
    let mut waiting = std::pin::pin!(checker.misfit(&costly));
    tokio::select! {
        biased;
        _ = &mut waiting => panic!("it ran beside another costly check"),
        outcome = checker.misfit(&cheap) => assert_eq!(outcome, None),
    }
    drop(another);
    assert_eq!(waiting.await, None);
}
