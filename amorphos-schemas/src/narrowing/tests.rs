use serde_json::{Value, json};

use super::{Budget, Verdict, narrowings};

mod generated;

/// What would fail a check.
fn compare(old: &Value, new: &Value) -> String {
    let found = narrowings(old, new, &Budget::new(1_000_000)).into_iter();
    let said = found.filter_map(|(verdict, change)| match verdict {
        Verdict::Breaks => Some(change),
        Verdict::CannotTell => Some(format!("cannot tell: {change}")),
        Verdict::NewField => None,
    });
    said.collect::<Vec<_>>().join("; ")
}

/// A schema for the field `x`.
fn of_x(schema: &Value) -> Value {
    json!({"properties": {"x": schema}})
}

/// Each row has a schema, a narrower one, a value that only the first takes, and what is said of that.
#[test]
fn a_narrower_schema_is_named_and_a_wider_one_passes() {
    let tagged =
        |tag| json!({"type": "object", "required": ["t"], "properties": {"t": {"const": tag}}});
    let rows = json!([
        [{"type": "number"}, {"type": "integer"}, 0.5, "`x` can no longer be of type number"],
        [{"type": ["string", "null"]}, {"type": "string"}, null, "type null"],
        [true, {"type": "string"}, 1, "integer"],
        [{"type": "string"}, false, "", "`x` is no longer allowed"],
        [{"enum": ["a", "b"]}, {"enum": ["a"]}, "b", "can no longer be \"b\""],
        [{"type": "string"}, {"enum": ["a"]}, "b", "must now be one of [\"a\"]"],
        [{"type": "string", "pattern": "^a", "maxLength": 2}, {"enum": ["a", "ab"]}, "ac", "one of"],
        [{"type": "boolean"}, {"const": true}, false, "can no longer be false"],
        [{"maxLength": 9}, {"maxLength": 3}, "four", "maxLength 3"],
        [{"minimum": 0}, {"exclusiveMinimum": 0}, 0, "minimum 1"],
        [{"maximum": 1.5}, {"exclusiveMaximum": 1.5}, 1.5, "exclusive maximum 1.5"],
        [{"multipleOf": 2}, {"multipleOf": 4}, 2, "multiple of 4"],
        [{"type": "string"}, {"type": "string", "pattern": "^a"}, "b", "pattern \"^a\""],
        [{"type": "array"}, {"type": "array", "uniqueItems": true}, [1, 1], "unique"],
        [{"type": "array"}, {"type": "array", "minItems": 1}, [], "minItems 1"],
        [{"items": {"type": "number"}}, {"items": {"type": "integer"}}, [0.5], "`x[]`"],
        [{"prefixItems": [true, true]}, {"prefixItems": [true, {"type": "null"}]}, [1, 1], "`x[1]`"],
        [{"required": ["a"]}, {"required": ["a", "b"]}, {"a": 1}, "`x.b` is now required"],
        [{}, {"additionalProperties": false}, {"a": 1}, "fields that it does not name"],
        [
            {"properties": {"a": true}, "additionalProperties": false},
            {"additionalProperties": false}, {"a": 1}, "`x.a` is no longer allowed"
        ],
        [
            {"additionalProperties": {"type": "number"}},
            {"additionalProperties": {"type": "number"}, "properties": {"a": {"type": "integer"}}},
            {"a": 0.5}, "`x.a`"
        ],
        [
            {"patternProperties": {"^a": {"maximum": 5}}},
            {"patternProperties": {"^a": {"maximum": 4}}}, {"ab": 5}, "maximum 4"
        ],
        [{"allOf": [{"minimum": 1}]}, {"allOf": [{"minimum": 1}, {"maximum": 2}]}, 3, "maximum 2"],
        [{"anyOf": [{"type": "string"}, {"type": "null"}]}, {"type": "string"}, null, "null"],
        [{"oneOf": [tagged("a"), tagged("b")]}, {"oneOf": [tagged("a")]}, {"t": "b"}, "`x.t` can no longer be \"b\""],
        [{"type": "integer"}, {"type": "integer", "oneOf": [{}, {"minimum": 0}]}, 1, "two branches"],
        [{}, {"not": {"const": 1}}, 1, "cannot tell: `x` has a new or changed `not`"],
        [{"const": [1, 1]}, {"const": [1, 1], "uniqueItems": true}, [1, 1], "unique"],
        [{"maximum": 9007199254740993_u64}, {"maximum": 9007199254740992_u64}, 9007199254740993_u64, "maximum"],
        [{}, {"dependentRequired": {"a": ["b"]}}, {"a": 1}, "`dependentRequired`"],
        [{}, {"if": {"minimum": 1}, "then": {"minimum": 5}}, 2, "`if`"],
    ]);
    for row in rows.as_array().unwrap() {
        let (wide, narrow, payload) = (of_x(&row[0]), of_x(&row[1]), json!({"x": row[2]}));
        assert!(jsonschema::is_valid(&wide, &payload), "{row}");
        assert!(!jsonschema::is_valid(&narrow, &payload), "{row}");
        let said = compare(&wide, &narrow);
        assert!(said.contains(row[3].as_str().unwrap()), "{row}: {said}");
        // Which of two such large numbers is the greater is lost in rounding.
        if row[2].as_u64().is_none_or(|it| it < 1 << 53) {
            assert_eq!(compare(&narrow, &wide), "", "{row}");
        }
        assert_eq!(compare(&narrow, &narrow), "", "{row}");
    }
}

/// Each row is as above, but neither schema takes all that the other does.
#[test]
fn a_rule_is_found_to_bite_when_only_the_keywords_around_it_have_changed() {
    let rows = json!([
        [
            {"oneOf": [{"maximum": 1}, {"minimum": 5}], "type": "integer"},
            {"oneOf": [{"maximum": 6}, {"minimum": 5}], "type": "integer"}, 5, "two branches"
        ],
        [
            {"prefixItems": [true], "unevaluatedItems": false},
            {"unevaluatedItems": false}, [1], "unevaluatedItems"
        ],
        [
            {"properties": {"a": true}, "unevaluatedProperties": false},
            {"properties": {"a": true}, "allOf": [{"unevaluatedProperties": false}]}, {"a": 1}, "`x.a`"
        ],
        [
            {"patternProperties": {"^a": true}, "additionalProperties": false},
            {"patternProperties": {"^a": true, "b$": {"type": "null"}}, "additionalProperties": false},
            {"ab": 1}, "cannot tell: `x./^a/ and /b$/`"
        ],
    ]);
    for row in rows.as_array().unwrap() {
        let (old, new, payload) = (of_x(&row[0]), of_x(&row[1]), json!({"x": row[2]}));
        assert!(jsonschema::is_valid(&old, &payload) && !jsonschema::is_valid(&new, &payload));
        let said = compare(&old, &new);
        assert!(said.contains(row[3].as_str().unwrap()), "{row}: {said}");
    }
}

#[test]
fn what_a_reference_to_another_document_stands_for_cannot_be_told() {
    let schema = |most| json!({"maxProperties": most, "properties": {"x": {"$ref": "x.json#/a"}}});
    assert!(compare(&schema(1), &schema(2)).starts_with("cannot tell: `x` has a `$ref` to"));
}

#[test]
fn other_words_for_the_same_and_a_new_optional_field_pass() {
    let rows = json!([
        [{"type": "integer", "exclusiveMinimum": 0}, {"type": "integer", "minimum": 1}],
        [{"enum": [1, "a"]}, {"oneOf": [{"const": "a"}, {"const": 1.0}]}],
        [{"type": "boolean"}, {"enum": [true, false]}],
        [{"not": {"const": 1, "title": "a"}, "minimum": 1}, {"not": {"const": 1}, "minimum": 1.0}],
        [{"properties": {"a": true}}, {"properties": {"a": true, "b": {"type": "string"}}}],
    ]);
    for row in rows.as_array().unwrap() {
        assert_eq!(compare(&of_x(&row[0]), &of_x(&row[1])), "", "{row}");
    }
}

#[test]
fn a_narrower_rust_integer_is_found_by_its_format() {
    let integer = |format| of_x(&json!({"type": "integer", "format": format}));
    assert_eq!(
        compare(&integer("uint64"), &integer("uint32")),
        "`x` now has the maximum 4294967295"
    );
    assert_eq!(compare(&integer("uint32"), &integer("int64")), "");
}

#[test]
fn references_are_followed_through_a_type_within_itself_whatever_its_name() {
    let tree = |name: &str, leaf: &str| {
        let node = json!({"$ref": format!("#/$defs/{name}")});
        let fields = json!({"leaf": {"type": leaf}, "children": {"items": node}});
        json!({"properties": {"root": node}, "$defs": {name: {"properties": fields}}})
    };
    assert_eq!(compare(&tree("A", "integer"), &tree("B", "number")), "");
    let said = compare(&tree("A", "number"), &tree("A", "integer"));
    assert!(
        said.contains("`root.leaf` can no longer be of type number"),
        "{said}"
    );
}

#[test]
fn a_schema_that_stands_for_an_endless_one_ends_the_comparison() {
    let both = json!({"anyOf": [{"$ref": "#"}, {"$ref": "#"}]});
    let wide = json!({"allOf": vec![json!({"anyOf": [{}, {}]}); 60]});
    for endless in [json!({"$ref": "#"}), both, wide] {
        assert!(compare(&json!({}), &endless).contains("too complex"));
        assert_eq!(compare(&endless, &endless), "");
    }
}
