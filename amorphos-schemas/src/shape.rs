//! A schema as a list of alternatives, each with its `$ref`, `allOf`, `anyOf` and `oneOf` worked out.

use std::collections::BTreeSet;
use std::ops::Range;

use serde_json::Value;

use crate::budget::{Bounded, Budget, TooComplex};
use crate::keywords::{Keywords, UNRESOLVED};
use crate::schema::Schema;

const DEEPEST: usize = 64;

/// JSON's types, with numbers in two so that none overlap.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Kind {
    Object,
    Array,
    String,
    Integer,
    Fraction,
    Boolean,
    Null,
}

impl Kind {
    pub(crate) const ALL: [Self; 7] = [
        Self::Object,
        Self::Array,
        Self::String,
        Self::Integer,
        Self::Fraction,
        Self::Boolean,
        Self::Null,
    ];

    pub(crate) fn of(value: &Value) -> Self {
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

    pub(crate) fn name(self) -> &'static str {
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
#[derive(Clone)]
pub(crate) struct Shape<'a> {
    /// The schema that its parts are within.
    pub(crate) root: &'a Schema,
    pub(crate) parts: Vec<&'a Keywords>,
    /// The branches of each `oneOf`, and which of them it has taken.
    branches: Vec<(&'a [Value], usize)>,
    /// Each `unevaluatedProperties`, inner ones first, with the parts whose fields it leaves alone.
    unevaluated: Vec<(&'a Value, Range<usize>)>,
    /// Whether it also has one that is left out, since the fields that it covers depend on the value.
    pub(crate) has_unclear_fields: bool,
}

/// The alternatives of a value that must fit all of `schemas`, which are within `root`.
pub(crate) fn shapes<'a>(
    root: &'a Schema,
    schemas: &[&'a Value],
    budget: &Budget,
) -> Bounded<Vec<Shape<'a>>> {
    let add = |shapes, schema: &&'a Value| expand(root, schema, shapes, 0, budget);
    let any = Shape {
        root,
        parts: Vec::new(),
        branches: Vec::new(),
        unevaluated: Vec::new(),
        has_unclear_fields: false,
    };
    schemas.iter().try_fold(vec![any], add)
}

fn expand<'a>(
    root: &'a Schema,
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
    for part in root.target(keywords).into_iter().chain(all_of) {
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
                shape.branches.push((branches, index));
            }
            shapes.extend(expand(root, branch, taken, depth + 1, budget)?);
        }
    }
    if let Some(rest) = keywords.get("unevaluatedProperties") {
        shapes
            .iter_mut()
            .for_each(|shape| shape.close(keywords, rest));
    }
    Ok(shapes)
}

impl<'a> Shape<'a> {
    /// Notes the `unevaluatedProperties` of the part `owner`, whose inner parts have just been added.
    fn close(&mut self, owner: &Keywords, rest: &'a Value) {
        let is_owner = |part: &&Keywords| std::ptr::eq(*part, owner);
        let first = self.parts.iter().rposition(is_owner).unwrap_or(0);
        let has = |keyword: &&str| {
            self.parts[first..]
                .iter()
                .any(|it| it.contains_key(*keyword))
        };
        match ["anyOf", "if", "dependentSchemas", UNRESOLVED]
            .iter()
            .any(has)
        {
            true => self.has_unclear_fields = true,
            false => self.unevaluated.push((rest, first..self.parts.len())),
        }
    }

    /// What its parts have under `keyword`.
    pub(crate) fn all<'s>(&'s self, keyword: &'s str) -> impl Iterator<Item = &'a Value> + 's {
        self.parts.iter().filter_map(move |part| part.get(keyword))
    }

    pub(crate) fn takes(&self, kind: Kind) -> bool {
        self.all("type").all(|name| kind.is_named_by(name))
            && self
                .lists()
                .all(|values| values.iter().any(|it| Kind::of(it) == kind))
    }

    /// Each `const` and `enum`.
    pub(crate) fn lists(&self) -> impl Iterator<Item = &'a [Value]> {
        let enums = self
            .all("enum")
            .filter_map(Value::as_array)
            .map(Vec::as_slice);
        self.all("const").map(std::slice::from_ref).chain(enums)
    }

    /// The branches that it must not fit, as it has taken another of their `oneOf`.
    pub(crate) fn excluded(&self) -> impl Iterator<Item = &'a Value> {
        let others =
            |(all, taken): &(&'a [Value], usize)| all[..*taken].iter().chain(&all[taken + 1..]);
        self.branches.iter().flat_map(others)
    }

    /// The branches that `other` has taken where this has taken another.
    pub(crate) fn conflicts(&self, other: &Self) -> Vec<&'a Value> {
        let differs = |(all, theirs): &&(&[Value], usize)| {
            let mut ours = self.branches.iter();
            ours.any(|(of, ours)| std::ptr::eq(*of, *all) && ours != theirs)
        };
        let taken = other.branches.iter().filter(differs);
        taken.map(|(all, taken)| &all[*taken]).collect()
    }

    pub(crate) fn required(&self) -> BTreeSet<&'a str> {
        let lists = self.all("required").filter_map(Value::as_array);
        lists.flatten().filter_map(Value::as_str).collect()
    }

    /// The fields that it names.
    pub(crate) fn names(&self) -> BTreeSet<&'a str> {
        let properties = self.all("properties").filter_map(Value::as_object);
        let names = properties.flat_map(Keywords::keys).map(String::as_str);
        names.chain(self.required()).collect()
    }

    /// The patterns that it has for the names of fields.
    pub(crate) fn patterns(&self) -> impl Iterator<Item = &'a str> {
        let patterns = self.all("patternProperties").filter_map(Value::as_object);
        patterns.flat_map(Keywords::keys).map(String::as_str)
    }

    /// The schemas of the field `name`.
    pub(crate) fn field(&self, name: &str, budget: &Budget) -> Bounded<Vec<&'a Value>> {
        budget.spend(self.parts.len())?;
        let mut matching = Vec::new();
        for pattern in self.patterns() {
            matching.extend(self.root.matches(pattern, name, budget)?.then_some(pattern));
        }
        Ok(self.field_matching(Some(name), &matching))
    }

    /// The schemas of a field whose name matches just these `patterns`. `None` is a name that the
    /// shape does not know.
    pub(crate) fn field_matching(&self, name: Option<&str>, patterns: &[&str]) -> Vec<&'a Value> {
        let of_part = |part: &&'a Keywords| {
            let named = name.and_then(|name| part.get("properties")?.get(name));
            let by_pattern = |pattern: &&str| part.get("patternProperties")?.get(pattern);
            let mut schemas: Vec<_> = patterns
                .iter()
                .filter_map(by_pattern)
                .chain(named)
                .collect();
            if schemas.is_empty() {
                schemas.extend(part.get("additionalProperties"));
            }
            schemas
        };
        let mut by_part: Vec<_> = self.parts.iter().map(of_part).collect();
        for (rest, parts) in &self.unevaluated {
            if by_part[parts.clone()].iter().all(Vec::is_empty) {
                by_part[parts.start].push(rest);
            }
        }
        by_part.concat()
    }

    /// How many items have a schema for their own place.
    pub(crate) fn places(&self) -> usize {
        let lists = self.all("prefixItems").filter_map(Value::as_array);
        lists.map(Vec::len).max().unwrap_or(0)
    }

    /// The schemas of the item at `place`.
    pub(crate) fn item(&self, place: usize) -> Vec<&'a Value> {
        let of_part = |part: &&'a Keywords| {
            let own = part.get("prefixItems").and_then(|all| all.get(place));
            own.or(part.get("items"))
        };
        self.parts.iter().filter_map(of_part).collect()
    }
}
