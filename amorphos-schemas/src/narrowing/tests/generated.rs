//! Seeded runs over generated schemas of every draft, with the validator as the judge. It is given
//! each schema as it was written, so it owes nothing to our reading.

use fastrand::Rng;
use serde_json::{Value, json};

use crate::Checker;
use crate::budget::Budget;
use crate::narrowing::{failures, narrowings};

const DRAFTS: [&str; 5] = [
    "http://json-schema.org/draft-04/schema#",
    "http://json-schema.org/draft-07/schema#",
    "https://json-schema.org/draft/2019-09/schema",
    "https://json-schema.org/draft/2020-12/schema",
    "https://json-schema.org/draft/2020-12/schema",
];
const NAMES: [&str; 3] = ["a", "b", "ab"];

/// `SCHEMA_SEEDS` asks for a longer run.
fn seeds() -> std::ops::Range<u64> {
    0..std::env::var("SCHEMA_SEEDS").map_or(1500, |count| count.parse().unwrap())
}

fn pick(rng: &mut Rng, all: Value) -> Value {
    rng.choice(all.as_array().unwrap()).unwrap().clone()
}

fn value(rng: &mut Rng, depth: usize) -> Value {
    match rng.usize(..if depth == 0 { 2 } else { 4 }) {
        0 => pick(rng, json!([0, 1, 1.0, 1.5, 2, 3, 4])),
        1 => pick(
            rng,
            json!([null, true, false, "", "a", "ab", "b", "a@b.example"]),
        ),
        2 => (0..rng.usize(..3)).map(|_| value(rng, depth - 1)).collect(),
        _ => {
            let names = NAMES.into_iter().filter(|_| rng.bool()).collect::<Vec<_>>();
            names
                .into_iter()
                .map(|name| (name, value(rng, depth - 1)))
                .collect()
        }
    }
}

/// Draws schemas. Two that have the same seed draw the same, but for the one keyword that is `changed`.
struct Author {
    draft: usize,
    keywords: usize,
    changed: Option<usize>,
}

impl Author {
    fn document(&mut self, seed: u64) -> Value {
        let mut rng = Rng::with_seed(seed);
        let id = if self.draft == 0 { "id" } else { "$id" };
        // It comes back to itself only by a step into the value.
        let named = json!({id: "Named", "allOf": [self.schema(rng.u64(..), 1, false)], "items": {"$ref": "Named"}});
        let field = self.schema(rng.u64(..), 2, true);
        json!({"$schema": DRAFTS[self.draft], "definitions": {"named": named}, "properties": {"x": field}})
    }

    fn schema(&mut self, seed: u64, depth: usize, may_refer: bool) -> Value {
        let (mut rng, mut schema) = (Rng::with_seed(seed), json!({}));
        for _ in 0..rng.usize(1..4) {
            let (mut kind, mut seed) = (rng.usize(..if depth == 0 { 12 } else { 28 }), rng.u64(..));
            self.keywords += 1;
            if self.changed == Some(self.keywords) {
                seed = !seed;
                match seed % 4 {
                    0 => continue,
                    1 => kind = (seed / 4 % (kind as u64 + 1)) as usize,
                    _ => {}
                }
            }
            let keywords = self.keywords(kind, &mut Rng::with_seed(seed), depth, may_refer);
            schema
                .as_object_mut()
                .unwrap()
                .extend(keywords.as_object().unwrap().clone());
        }
        schema
    }

    fn keywords(&mut self, kind: usize, rng: &mut Rng, depth: usize, may_refer: bool) -> Value {
        let (draft, number, flag) = (self.draft, rng.u8(..4), rng.bool());
        let (name, other) = (NAMES[rng.usize(..3)], NAMES[rng.usize(..3)]);
        let either = |one, other| if flag { one } else { other };
        let seeds: [u64; 2] = [rng.u64(..), rng.u64(..)];
        let mut inner = |which: usize| self.schema(seeds[which], depth - 1, may_refer);
        let mut or_false = || if number < 2 { json!(false) } else { inner(0) };
        match kind {
            0 | 1 => {
                json!({"type": pick(rng, json!(["integer", "number", "string", "object", "array", ["integer", "null"], ["string", "object"]]))})
            }
            2 => json!({"enum": [value(rng, 1), "other"]}),
            3 => json!({"const": value(rng, 1)}),
            4 => json!({either("minimum", "maximum"): number}),
            5 if draft == 0 => json!({"maximum": 2, "exclusiveMaximum": flag}),
            5 => json!({either("exclusiveMinimum", "exclusiveMaximum"): number}),
            6 => pick(
                rng,
                json!([{"multipleOf": 2}, {"multipleOf": 0.5}, {"uniqueItems": true}, {"format": "email"}, {"format": "uuid"}]),
            ),
            7 => {
                json!({pick(rng, json!(["minLength", "maxLength", "minItems", "maxItems", "minProperties", "maxProperties"])).as_str().unwrap(): number})
            }
            8 => json!({"pattern": pick(rng, json!(["^a", "b$", "^(?!b)"]))}),
            9 => json!({"required": [name]}),
            10 => json!({either("dependencies", "dependentRequired"): {name: [other]}}),
            11 if may_refer => json!({"$ref": either("Named", "#/definitions/named")}),
            11 => json!({}),
            12 => json!({"additionalProperties": or_false()}),
            13 => json!({"unevaluatedProperties": or_false()}),
            14 => json!({either("unevaluatedItems", "propertyNames"): or_false()}),
            15..=17 => json!({"properties": {name: inner(0), other: inner(1)}}),
            18 => json!({"patternProperties": {either("^a", "b$"): inner(0)}}),
            19 => json!({"items": inner(0)}),
            20 if draft < 3 => json!({"items": [inner(0)], "additionalItems": inner(1)}),
            20 => json!({"prefixItems": [inner(0)]}),
            21 => json!({"allOf": [inner(0), inner(1)]}),
            22 => json!({"anyOf": [inner(0), inner(1)]}),
            23 | 24 => json!({"oneOf": [inner(0), inner(1)]}),
            25 => json!({either("not", "contains"): inner(0)}),
            26 => json!({"if": inner(0), either("then", "else"): inner(1)}),
            _ => json!({either("dependencies", "dependentSchemas"): {name: inner(0)}}),
        }
    }
}

/// A schema, and another that differs in one keyword or in its draft.
fn pair(rng: &mut Rng) -> [Value; 2] {
    let (seed, draft) = (rng.u64(..), rng.usize(..DRAFTS.len()));
    let author = |draft, changed| Author {
        draft,
        keywords: 0,
        changed,
    };
    let mut first = author(draft, None);
    let one = first.document(seed);
    let mut second = match rng.u8(..8) {
        0 => author(rng.usize(..DRAFTS.len()), None),
        _ => author(draft, Some(rng.usize(1..=first.keywords))),
    };
    let mut both = [one, second.document(seed)];
    rng.shuffle(&mut both);
    both
}

fn requests(rng: &mut Rng) -> impl Iterator<Item = Value> {
    (0..80).map(|_| json!({"x": value(rng, 2)}))
}

#[test]
fn whenever_a_check_passes_the_new_schema_takes_every_request_that_the_old_one_did() {
    let (mut passed, mut tried) = (0, 0);
    for seed in seeds() {
        let rng = &mut Rng::with_seed(seed);
        let [old, new] = pair(rng);
        let found = narrowings(&old, &new, &Budget::new(1_000_000));
        if old == new || failures(&found) > 0 {
            continue;
        }
        // A field that the check reports as new is taken not to be sent.
        let is_new = |name: &&str| {
            found
                .iter()
                .any(|it| it.1.contains(&format!(".{name}` is new")))
        };
        let unsent: Vec<_> = NAMES
            .into_iter()
            .filter(is_new)
            .map(|it| format!("\"{it}\":"))
            .collect();
        let [before, now] = [&old, &new].map(|it| jsonschema::validator_for(it).unwrap());
        passed += 1;
        for request in requests(rng).filter(|it| before.is_valid(it)) {
            if !unsent.iter().any(|name| request.to_string().contains(name)) {
                tried += 1;
                assert!(
                    now.is_valid(&request),
                    "seed {seed}: {request}\n{old}\n{new}"
                );
            }
        }
    }
    assert!(
        passed > seeds().end / 5 && tried > passed * 20,
        "{passed} pairs, {tried} requests"
    );
}

#[test]
fn a_schema_takes_the_same_requests_once_it_has_been_read() {
    for seed in seeds().step_by(2) {
        let rng = &mut Rng::with_seed(seed);
        let [schema, _] = pair(rng);
        let (written, read) = (
            jsonschema::validator_for(&schema).unwrap(),
            Checker::new(&schema).unwrap(),
        );
        for request in requests(rng) {
            let fits = read.check(&request.to_string(), 100_000).unwrap().is_none();
            assert_eq!(
                fits,
                written.is_valid(&request),
                "seed {seed}: {request}\n{schema}"
            );
        }
    }
}
