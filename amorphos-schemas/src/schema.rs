//! The one reading of a schema. Whatever draft it was written in, it comes out in draft 2020-12 as a
//! list of types: its root, and each place that it refers to. Every reference is then
//! `#/types/NUMBER`, and no keyword is left that the schema's own draft would have ignored.
//!
//! References are resolved by the validator's own resolver, within the schema. Nothing is fetched.

use std::cell::RefCell;
use std::collections::{HashMap, HashSet, VecDeque};
use std::error::Error;

use referencing::{Draft, Registry, Resolved, Resolver, Retrieve, Uri, uri};
use serde_json::{Value, json};

use crate::budget::{Bounded, Budget, TooComplex};
use crate::keywords::{Holds, Keywords, OLDER, UNRESOLVED, holds};
use crate::pattern::Pattern;

/// Where the validator takes a schema to be, if it has no `$id`.
const BASE: &str = "json-schema:///";
const TYPES: &str = "#/types/";
/// The steps that compiling a pattern counts as, and matching with one.
const COMPILING: usize = 2000;
const MATCHING: usize = 20;
const PATTERN_BYTES: usize = 1 << 20;

#[derive(Default)]
pub(crate) struct Schema {
    types: Vec<Value>,
    /// What each type was called where it was first referred to.
    pub(crate) names: Vec<String>,
    /// The first reference that leads nowhere.
    pub(crate) unresolved: Option<String>,
    /// Those of every `patternProperties`.
    pub(crate) name_patterns: HashSet<String>,
    /// Each pair of a type, and one that it refers to.
    links: HashSet<[usize; 2]>,
    has_alternatives: bool,
    patterns: RefCell<HashMap<String, Pattern>>,
}

impl Schema {
    pub(crate) fn read(source: &Value, budget: &Budget) -> Bounded<Self> {
        let draft = Draft::default().detect(source);
        let registry = Registry::new().retriever(Nothing).draft(draft);
        let registry = registry.add(BASE, draft.create_resource_ref(source));
        // If an `$id` is no URI, the schema can still be read, though no reference is resolved.
        let registry = (registry.and_then(|it| it.prepare()))
            .or_else(|_| Registry::new().prepare())
            .map_err(|_| TooComplex)?;
        let resolver = registry.resolver(uri::from_str(BASE).map_err(|_| TooComplex)?);
        let resolver = resolver
            .lookup("#")
            .map_or(resolver, |it| it.into_inner().1);
        let text = source.to_string();
        let mut reader = Reader {
            read: Self::default(),
            budget,
            is_dynamic: text.contains("$dynamicAnchor") || text.contains("$recursiveAnchor"),
            has_unevaluated: text.contains("\"unevaluated"),
            places: HashMap::new(),
            unread: VecDeque::new(),
        };
        reader.place_of("", (source, resolver, draft))?;
        while let Some((source, resolver, draft)) = reader.unread.pop_front() {
            let read = reader.schema(source, &resolver, draft.detect(source))?;
            reader.read.types.push(read);
        }
        Ok(reader.read)
    }

    /// The root comes first.
    pub(crate) fn types(&self) -> &[Value] {
        &self.types
    }

    pub(crate) fn root(&self) -> &Value {
        &self.types[0]
    }

    /// The whole as one JSON Schema.
    pub(crate) fn into_document(self) -> Value {
        json!({"$ref": format!("{TYPES}0"), "types": self.types})
    }

    /// Which of the types the `$ref` among `keywords` leads to.
    pub(crate) fn place_of_target(keywords: &Keywords) -> Option<usize> {
        let reference = keywords.get("$ref")?.as_str()?;
        reference.strip_prefix(TYPES)?.parse().ok()
    }

    pub(crate) fn target(&self, keywords: &Keywords) -> Option<&Value> {
        self.types.get(Self::place_of_target(keywords)?)
    }

    /// Whether it has alternatives, and a type that leads back to itself.
    pub(crate) fn may_branch(&self) -> bool {
        let mut links = self.links.clone();
        // Strikes out each link to a type that leads nowhere, until only circles are left.
        loop {
            let (before, referring) = (
                links.len(),
                HashSet::<_>::from_iter(links.iter().map(|it| it[0])),
            );
            links.retain(|[_, to]| referring.contains(to));
            if links.len() == before {
                return self.has_alternatives && before > 0;
            }
        }
    }

    /// Whether `text` matches one of its patterns.
    pub(crate) fn matches(&self, pattern: &str, text: &str, budget: &Budget) -> Bounded<bool> {
        budget.spend(MATCHING + pattern.len() + text.len())?;
        let mut patterns = self.patterns.borrow_mut();
        if !patterns.contains_key(pattern) {
            budget.spend(COMPILING)?;
            patterns.insert(pattern.into(), Pattern::new(pattern, Some(PATTERN_BYTES)));
        }
        patterns[pattern].matches(&text.into(), budget)
    }
}

/// Stands in for every other document, so that a reference to one spoils no other reference.
struct Nothing;

impl Retrieve for Nothing {
    fn retrieve(&self, _: &Uri<String>) -> Result<Value, Box<dyn Error + Send + Sync>> {
        Ok(Value::Null)
    }
}

/// A schema as it was written, with what its references are resolved by.
type Source<'a> = (&'a Value, Resolver<'a>, Draft);

struct Reader<'a> {
    read: Schema,
    budget: &'a Budget,
    /// Whether a reference may lead to different places, by the way on which it was reached.
    is_dynamic: bool,
    has_unevaluated: bool,
    /// The place among the types of each source, by the way to it if that matters.
    places: HashMap<(*const Value, Vec<String>), usize>,
    unread: VecDeque<Source<'a>>,
}

impl<'a> Reader<'a> {
    /// The place of `source` among the types. If it is new, it is read later.
    fn place_of(&mut self, reference: &str, source: Source<'a>) -> Bounded<usize> {
        let mut way = Vec::new();
        if self.is_dynamic {
            // Only the first visit to each document counts, so a circle has few ways.
            let (scope, mut seen) = (source.1.dynamic_scope(), HashSet::new());
            way.extend(scope.iter().map(ToString::to_string));
            self.budget
                .spend(way.iter().map(|it: &String| 1 + it.len() / 16).sum())?;
            way.reverse();
            way.push(source.1.base_uri().to_string());
            way.retain(|it| seen.insert(it.clone()));
        }
        let next = self.places.len();
        let place = *self.places.entry((source.0, way)).or_insert(next);
        if place == next {
            let name = reference.rsplit(['/', '#']).find(|it| !it.is_empty());
            self.read.names.push(name.unwrap_or_default().into());
            self.unread.push_back(source);
        }
        Ok(place)
    }

    /// A reference as a keyword of the reading.
    fn reference(&mut self, text: &str, found: Option<Resolved<'a>>) -> Bounded<(&'a str, Value)> {
        let is_schema = |it: &Resolved<'_>| it.contents().is_object() || it.contents().is_boolean();
        let Some(found) = found.filter(is_schema) else {
            self.read.unresolved.get_or_insert_with(|| text.into());
            return Ok((UNRESOLVED, text.into()));
        };
        let place = self.place_of(text, found.into_inner())?;
        self.read.links.insert([self.read.types.len(), place]);
        Ok(("$ref", format!("{TYPES}{place}").into()))
    }

    /// A schema within another, or a list of them.
    fn inner(&mut self, source: &'a Value, outer: &Resolver<'a>, draft: Draft) -> Bounded<Value> {
        if let Value::Array(all) = source {
            return all.iter().map(|it| self.inner(it, outer, draft)).collect();
        }
        let draft = draft.detect(source);
        let resolver = outer.descend_into(draft.create_resource_ref(source));
        self.schema(source, resolver.as_ref().unwrap_or(outer), draft)
    }

    fn named(
        &mut self,
        sources: impl Iterator<Item = (&'a String, &'a Value)>,
        resolver: &Resolver<'a>,
        draft: Draft,
    ) -> Bounded<Value> {
        let read = |(name, source): (&String, _)| {
            self.budget.spend(name.len() / 16)?;
            Ok((name.clone(), self.inner(source, resolver, draft)?))
        };
        sources.map(read).collect::<Bounded<_>>().map(Value::Object)
    }

    fn data(&self, value: Value) -> Bounded<Value> {
        self.budget.spend(value.to_string().len() / 4)?;
        Ok(value)
    }

    fn schema(
        &mut self,
        source: &'a Value,
        resolver: &Resolver<'a>,
        draft: Draft,
    ) -> Bounded<Value> {
        let Value::Object(keywords) = source else {
            self.budget.spend(1)?;
            return Ok((source != false).into());
        };
        self.budget.spend(1 + keywords.len())?;
        let is_only_a_reference = draft <= Draft::Draft7 && keywords.contains_key("$ref");
        let mut read = Vec::new();
        for (keyword, value) in keywords {
            let keyword = keyword.as_str();
            let is_in_force = draft.is_known_keyword(keyword) && !is_only_a_reference;
            if is_in_force || keyword == "$ref" || holds(keyword) == Some(Holds::Note) {
                self.keyword((keyword, value), source, resolver, draft, &mut read)?;
            }
        }
        if !is_only_a_reference && let Some(older) = older_rules(source, draft) {
            read.push((OLDER, self.data(older)?));
        }
        if draft == Draft::Draft201909 && self.has_unevaluated && keywords.contains_key("contains")
        {
            let is_of_contains =
                |it: &mut (&str, Value)| matches!(it.0, "contains" | "minContains" | "maxContains");
            let contains = read.extract_if(.., is_of_contains).collect();
            read.push(evaluating_nothing(contains));
        }
        Ok(joined(read))
    }

    /// Adds what one keyword of `schema` says, in the keywords of draft 2020-12.
    fn keyword(
        &mut self,
        (keyword, value): (&'a str, &'a Value),
        schema: &'a Value,
        resolver: &Resolver<'a>,
        draft: Draft,
        read: &mut Vec<(&'a str, Value)>,
    ) -> Bounded<()> {
        self.read.has_alternatives |= matches!(keyword, "anyOf" | "oneOf");
        if let ("patternProperties", Value::Object(all)) = (keyword, value) {
            self.read.name_patterns.extend(all.keys().cloned());
        }
        let renamed = match (keyword, value) {
            ("items", Value::Array(_)) => "prefixItems",
            ("additionalItems", _) if schema["items"].is_array() => "items",
            // In draft 4, a flag beside a bound says whether the bound itself is ruled out.
            ("minimum", _) if schema["exclusiveMinimum"] == true => "exclusiveMinimum",
            ("maximum", _) if schema["exclusiveMaximum"] == true => "exclusiveMaximum",
            ("exclusiveMinimum" | "exclusiveMaximum", Value::Bool(_)) => return Ok(()),
            _ => keyword,
        };
        let new = match (renamed, holds(renamed), value) {
            // The validator takes an empty one for none.
            ("$ref", _, Value::String(text)) if !text.is_empty() => {
                self.reference(text, resolver.lookup(text).ok())?
            }
            ("$dynamicRef", _, Value::String(text)) => {
                self.reference(text, resolver.lookup_dynamic_ref(text).ok())?
            }
            ("$recursiveRef", _, Value::String(text)) if draft == Draft::Draft201909 => {
                self.reference(text, resolver.lookup_recursive_ref().ok())?
            }
            ("dependencies", _, Value::Object(all)) => {
                let (lists, schemas): (Vec<_>, Vec<_>) = all.iter().partition(|it| it.1.is_array());
                if !lists.is_empty() {
                    let lists = lists.into_iter().map(|(name, it)| (name, it.clone()));
                    read.push(("dependentRequired", self.data(lists.collect())?));
                }
                if schemas.is_empty() {
                    return Ok(());
                }
                let schemas = self.named(schemas.into_iter(), resolver, draft)?;
                match self.has_unevaluated {
                    true => evaluating_nothing(vec![("dependentSchemas", schemas)]),
                    false => ("dependentSchemas", schemas),
                }
            }
            (_, Some(Holds::Schemas), _) => (renamed, self.inner(value, resolver, draft)?),
            (_, Some(Holds::Named), Value::Object(all)) => {
                (renamed, self.named(all.iter(), resolver, draft)?)
            }
            (_, Some(Holds::Rule | Holds::Note), _) => (renamed, self.data(value.clone())?),
            _ => return Ok(()),
        };
        read.push(new);
        Ok(())
    }
}

/// One schema with all of `keywords`. Two old keywords may have become the same new one.
fn joined(keywords: Vec<(&str, Value)>) -> Value {
    let (mut schema, mut more) = (json!({}), Vec::new());
    for (keyword, value) in keywords {
        match schema.get(keyword) {
            None => schema[keyword] = value,
            Some(_) => more.push(json!({keyword: value})),
        }
    }
    if !more.is_empty() {
        more.extend(schema["allOf"].as_array().into_iter().flatten().cloned());
        schema["allOf"] = more.into();
    }
    schema
}

/// One keyword that takes what `keywords` do, but leaves every field and item to `unevaluated…`. So did
/// `dependencies`, and `contains` in draft 2019-09, while their new forms do not.
fn evaluating_nothing(keywords: Vec<(&str, Value)>) -> (&'static str, Value) {
    ("not", json!({"not": joined(keywords)}))
}

/// What older drafts refuse and draft 2020-12 cannot: a string that is not in its `format` or
/// encoding, and in draft 4 an integer that is written as `1.0`.
fn older_rules(schema: &Value, draft: Draft) -> Option<Value> {
    let number = match draft {
        Draft::Draft4 => 4,
        Draft::Draft6 => 6,
        Draft::Draft7 => 7,
        _ => return None,
    };
    let mut rules = Keywords::new();
    for keyword in ["format", "contentEncoding", "contentMediaType"] {
        let is_checked = |name: &&str| match keyword {
            "format" => jsonschema::options().is_known_format(draft, name),
            _ => draft == Draft::Draft7,
        };
        let name = schema[keyword].as_str().filter(is_checked);
        rules.extend(name.map(|name| (keyword.into(), name.into())));
    }
    let types = &schema["type"];
    let has =
        |name: &str| types == name || types.as_array().is_some_and(|it| it.contains(&name.into()));
    if draft == Draft::Draft4 && has("integer") && !has("number") {
        let all = json!(["integer", "string", "boolean", "null", "array", "object"]);
        rules.insert("type".into(), all);
    }
    (!rules.is_empty()).then(|| {
        let name = format!("http://json-schema.org/draft-0{number}/schema#");
        rules.insert("$schema".into(), name.into());
        rules.into()
    })
}
