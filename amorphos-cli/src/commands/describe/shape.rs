//! A schema as a list of alternatives, each with its `$ref`, `allOf`, `anyOf` and `oneOf` worked out.
//! A small schema can stand for an endless one, so every step is paid for from a [`Budget`].

use std::cell::{Cell, RefCell};
use std::collections::{BTreeSet, HashMap};

use jsonschema::{PatternOptions, Validator};
use serde_json::{Value, json};

use super::keywords::{Keywords, target};

const DEEPEST: usize = 64;
/// The steps that compiling a pattern counts as, and matching with one.
const COMPILING: usize = 2000;
const MATCHING: usize = 20;

#[derive(Debug)]
pub(super) struct TooComplex;

pub(super) type Bounded<T> = Result<T, TooComplex>;

pub(super) struct Budget {
    steps: Cell<usize>,
    patterns: RefCell<HashMap<String, Option<Validator>>>,
}

impl Budget {
    pub(super) fn new(steps: usize) -> Self {
        Self {
            steps: Cell::new(steps),
            patterns: RefCell::default(),
        }
    }

    pub(super) fn spend(&self, steps: usize) -> Bounded<()> {
        let left = self.steps.get().checked_sub(steps);
        self.steps.set(left.unwrap_or(0));
        left.map(drop).ok_or(TooComplex)
    }

    /// A pattern that cannot be compiled within bounds matches nothing.
    pub(super) fn matches(&self, pattern: &str, text: &str) -> Bounded<bool> {
        self.spend(MATCHING + pattern.len() + text.len())?;
        let mut patterns = self.patterns.borrow_mut();
        if !patterns.contains_key(pattern) {
            self.spend(COMPILING)?;
            let engine = PatternOptions::fancy_regex()
                .backtrack_limit(10_000)
                .size_limit(1 << 20);
            let options = jsonschema::options().offline().with_pattern_options(engine);
            let compiled = options.build(&json!({"pattern": pattern}));
            patterns.insert(pattern.into(), compiled.ok());
        }
        Ok(patterns[pattern]
            .as_ref()
            .is_some_and(|it| it.is_valid(&text.into())))
    }
}

/// JSON's types, with numbers in two so that none overlap.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Kind {
    Object,
    Array,
    String,
    Integer,
    Fraction,
    Boolean,
    Null,
}

impl Kind {
    pub(super) const ALL: [Self; 7] = [
        Self::Object,
        Self::Array,
        Self::String,
        Self::Integer,
        Self::Fraction,
        Self::Boolean,
        Self::Null,
    ];

    pub(super) fn of(value: &Value) -> Self {
        match value {
            Value::Object(_) => Self::Object,
            Value::Array(_) => Self::Array,
            Value::String(_) => Self::String,
            Value::Number(_) if value.as_f64().is_some_and(|it| it.fract() == 0.0) => Self::Integer,
            Value::Number(_) => Self::Fraction,
            Value::Bool(_) => Self::Boolean,
            Value::Null => Self::Null,
        }
    }

    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Object => "object",
            Self::Array => "array",
            Self::String => "string",
            Self::Integer => "integer",
            Self::Fraction => "number",
            Self::Boolean => "boolean",
            Self::Null => "null",
        }
    }

    fn is_named_by(self, name: &Value) -> bool {
        match name {
            Value::Array(names) => names.iter().any(|name| self.is_named_by(name)),
            name => name == self.name() || self == Self::Integer && name == "number",
        }
    }
}

/// One alternative: the values that fit all its parts.
#[derive(Clone, Default)]
pub(super) struct Shape<'a> {
    pub(super) parts: Vec<&'a Keywords>,
    /// Which branch it has taken of each `oneOf`.
    branches: Vec<(&'a Value, usize)>,
}

/// The alternatives of a value that must fit all of `schemas`, which are within `root`.
pub(super) fn shapes<'a>(
    root: &'a Value,
    schemas: &[&'a Value],
    budget: &Budget,
) -> Bounded<Vec<Shape<'a>>> {
    let add = |shapes, schema: &&'a Value| expand(root, schema, shapes, 0, budget);
    schemas.iter().try_fold(vec![Shape::default()], add)
}

fn expand<'a>(
    root: &'a Value,
    schema: &'a Value,
    mut shapes: Vec<Shape<'a>>,
    depth: usize,
    budget: &Budget,
) -> Bounded<Vec<Shape<'a>>> {
    budget.spend(1 + shapes.iter().map(|it| it.parts.len()).sum::<usize>())?;
    let keywords = match schema {
        _ if depth > DEEPEST => return Err(TooComplex),
        Value::Object(keywords) => keywords,
        Value::Bool(false) => return Ok(Vec::new()),
        _ => return Ok(shapes),
    };
    // For whoever goes through these lists later.
    let lists = ["enum", "type", "required"].map(|key| schema[key].as_array().map_or(0, Vec::len));
    let names = schema["properties"].as_object().map_or(0, Keywords::len);
    budget.spend(shapes.len() * (names + lists.iter().sum::<usize>()))?;
    shapes
        .iter_mut()
        .for_each(|shape| shape.parts.push(keywords));
    let all_of = schema["allOf"].as_array().into_iter().flatten();
    for part in target(root, keywords).into_iter().chain(all_of) {
        shapes = expand(root, part, shapes, depth + 1, budget)?;
    }
    for keyword in ["anyOf", "oneOf"] {
        let Some(branches) = schema[keyword].as_array() else {
            continue;
        };
        let before = std::mem::take(&mut shapes);
        for (index, branch) in branches.iter().enumerate() {
            let mut taken = before.clone();
            for shape in taken.iter_mut().filter(|_| keyword == "oneOf") {
                shape.branches.push((schema, index));
            }
            shapes.extend(expand(root, branch, taken, depth + 1, budget)?);
        }
    }
    Ok(shapes)
}

/// Equal as JSON Schema has it, where 1 is 1.0.
pub(super) fn is_equal(a: &Value, b: &Value) -> bool {
    a == b || (a.is_f64() || b.is_f64()) && a.as_f64() == b.as_f64()
}

impl<'a> Shape<'a> {
    /// What its parts have under `keyword`.
    pub(super) fn all<'s>(&'s self, keyword: &'s str) -> impl Iterator<Item = &'a Value> + 's {
        self.parts.iter().filter_map(move |part| part.get(keyword))
    }

    pub(super) fn takes(&self, kind: Kind) -> bool {
        self.all("type").all(|name| kind.is_named_by(name))
            && self
                .lists()
                .all(|values| values.iter().any(|it| Kind::of(it) == kind))
    }

    /// Each `const` and `enum`.
    pub(super) fn lists(&self) -> impl Iterator<Item = &'a [Value]> {
        let enums = self
            .all("enum")
            .filter_map(Value::as_array)
            .map(Vec::as_slice);
        self.all("const").map(std::slice::from_ref).chain(enums)
    }

    /// Whether a value that fits both would fit two branches of one `oneOf`.
    pub(super) fn excludes(&self, other: &Self) -> bool {
        self.branches.iter().any(|(of, ours)| {
            let mut theirs = other.branches.iter();
            theirs.any(|(their_of, theirs)| std::ptr::eq(*of, *their_of) && ours != theirs)
        })
    }

    pub(super) fn required(&self) -> BTreeSet<&'a str> {
        let lists = self.all("required").filter_map(Value::as_array);
        lists.flatten().filter_map(Value::as_str).collect()
    }

    /// The fields that it names.
    pub(super) fn names(&self) -> BTreeSet<&'a str> {
        let properties = self.all("properties").filter_map(Value::as_object);
        let names = properties.flat_map(Keywords::keys).map(String::as_str);
        names.chain(self.required()).collect()
    }

    pub(super) fn patterns(&self) -> impl Iterator<Item = (&'a String, &'a Value)> {
        self.all("patternProperties")
            .filter_map(Value::as_object)
            .flatten()
    }

    /// The schemas of the field `name`.
    pub(super) fn field(&self, name: &str, budget: &Budget) -> Bounded<Vec<&'a Value>> {
        budget.spend(self.parts.len())?;
        let mut schemas = Vec::new();
        for part in &self.parts {
            let before = schemas.len();
            schemas.extend(part.get("properties").and_then(|all| all.get(name)));
            let patterns = part.get("patternProperties").and_then(Value::as_object);
            for (pattern, schema) in patterns.into_iter().flatten() {
                schemas.extend(budget.matches(pattern, name)?.then_some(schema));
            }
            if schemas.len() == before {
                schemas.extend(part.get("additionalProperties"));
            }
        }
        if schemas.is_empty() {
            schemas.extend(self.all("unevaluatedProperties"));
        }
        Ok(schemas)
    }

    /// The schemas of a field that it neither names nor has a pattern for.
    pub(super) fn other_fields(&self) -> Vec<&'a Value> {
        let additional: Vec<_> = self.all("additionalProperties").collect();
        match additional.is_empty() {
            true => self.all("unevaluatedProperties").collect(),
            false => additional,
        }
    }

    /// How many items have a schema for their own place.
    pub(super) fn places(&self) -> usize {
        let lists = self.all("prefixItems").chain(self.all("items"));
        lists
            .filter_map(Value::as_array)
            .map(Vec::len)
            .max()
            .unwrap_or(0)
    }

    /// The schemas of the item at `place`. Before 2020, `items` could be what `prefixItems` is now.
    pub(super) fn item(&self, place: usize) -> Vec<&'a Value> {
        let of_part = |part: &&'a Keywords| {
            let (first, rest) = match part.get("items") {
                Some(Value::Array(_)) => ("items", "additionalItems"),
                _ => ("prefixItems", "items"),
            };
            part.get(first)
                .and_then(|all| all.get(place))
                .or(part.get(rest))
        };
        self.parts.iter().filter_map(of_part).collect()
    }
}
