//! Holds payloads to a schema, off the runtime's threads and at a bounded cost.
//!
//! Every check first gets a small budget for its patterns, which nearly all are content with. The
//! rest start again with a large one, one at a time, so they wait only for each other.

use std::sync::Arc;

use amorphos::Payload;
use amorphos::describe::{check_json, check_schema};
use jsonschema::error::ValidationErrorKind as Kind;
use jsonschema::{Keyword, PatternOptions, ValidationError, Validator};
use serde_json::Value;
use tokio::sync::Semaphore;

use crate::budget::{Bounded, Budget, TooComplex};
use crate::keywords::OLDER;
use crate::pattern::{Pattern, steps_for_a_pass};
use crate::schema::Schema;

const READING_STEPS: usize = 20_000_000;
const EXPLAINED_DEPTH: usize = 4;
const EXPLAINED_CHARS: usize = 1000;
/// For the patterns of `patternProperties`, which the validator matches itself.
const BACKTRACKS_FOR_A_NAME: usize = 256;

/// A budget, and how many checks may be using one like it.
struct Lane {
    steps: usize,
    permits: Semaphore,
}

static LANES: [Lane; 2] = [
    Lane {
        steps: 1 << 15,
        permits: Semaphore::const_new(4),
    },
    Lane {
        steps: 1 << 23,
        permits: Semaphore::const_new(1),
    },
];

thread_local! {
    /// That of the check which this thread is making. The validator passes nothing to a keyword.
    static BUDGET: Budget = const { Budget::new(0) };
}

/// A schema that payloads can be held to.
#[derive(Clone, Debug)]
pub struct Checker {
    validator: Arc<Validator>,
    /// The causes of a misfit may multiply with each level of the payload.
    may_branch: bool,
    /// Whether the names of fields are matched with a pattern that backtracks.
    has_costly_names: bool,
}

impl Checker {
    /// Reads `source`, which may be of draft 4 or any later one, or says what is wrong with it.
    pub fn new(source: &Value) -> Result<Self, String> {
        check_schema(source).map_err(|error| error.to_string())?;
        if source["type"].as_str().is_some_and(|kind| kind != "object") {
            return Err(format!(
                "a payload is always an object, so its `type` must be \"object\", not {}",
                source["type"]
            ));
        }
        // Mistakes are looked for in the schema as it was written, so that their places are the author's.
        let options = || jsonschema::options().offline();
        options().build(source).map_err(mistake)?;
        let schema = Schema::read(source, &Budget::new(READING_STEPS))
            .map_err(|TooComplex| "its references are too complex to follow")?;
        let may_branch = schema.may_branch();
        let has_costly_names =
            (schema.name_patterns.iter()).any(|it| Pattern::new(it, None).backtracks());
        let validator = options()
            .with_pattern_options(
                PatternOptions::fancy_regex().backtrack_limit(BACKTRACKS_FOR_A_NAME),
            )
            .with_keyword("pattern", |_, source, _| Ok(pattern(source)))
            .with_keyword(OLDER, |_, source, _| older(source))
            .build(&schema.into_document());
        Ok(Self {
            validator: Arc::new(validator.map_err(mistake)?),
            may_branch,
            has_costly_names,
        })
    }

    /// Why `payload` does not fit, if it does not. This names the field, and does not quote its
    /// value, which may be a password.
    pub async fn misfit(&self, payload: &Payload) -> Option<String> {
        for lane in &LANES {
            let permit = lane.permits.acquire().await;
            let (checker, payload) = (self.clone(), payload.clone());
            let check = tokio::task::spawn_blocking(move || {
                // The check runs on if its caller stops waiting, so it keeps the permit itself.
                let _permit = permit;
                checker.check(payload.as_str(), lane.steps)
            });
            if let Ok(Ok(outcome)) = check.await {
                return outcome;
            }
        }
        Some("the payload has too much text to be matched with the schema's patterns".into())
    }

    pub(crate) fn check(&self, payload: &str, steps: usize) -> Bounded<Option<String>> {
        let payload = check_json(payload)
            .map_err(|error| error.to_string())
            .and_then(|()| serde_json::from_str(payload).map_err(|error| error.to_string()));
        let payload = match payload {
            Ok(payload) => payload,
            Err(problem) => return Ok(Some(problem)),
        };
        BUDGET.with(|budget| budget.renew(steps));
        if self.has_costly_names {
            BUDGET.with(|budget| pay_for_names(&payload, budget))?;
        }
        let fits = self.validator.is_valid(&payload);
        // A match that was given up decides nothing, either way.
        BUDGET.with(|budget| budget.spend(0))?;
        if fits {
            return Ok(None);
        } else if self.may_branch && depth(&payload) > EXPLAINED_DEPTH {
            let why = "the payload does not fit the schema, and is too deep to say where";
            return Ok(Some(why.into()));
        }
        BUDGET.with(|budget| budget.renew(steps));
        let error = self.validator.validate(&payload).err().ok_or(TooComplex)?;
        Ok(Some(
            explain(&error).chars().take(EXPLAINED_CHARS).collect(),
        ))
    }
}

fn mistake(error: ValidationError<'_>) -> String {
    match error.kind() {
        Kind::Referencing(_) => {
            format!(
                "{error}; a `$ref` can lead only to a place in the same schema, like #/$defs/NAME"
            )
        }
        _ => format!(
            "it is not a JSON Schema: at #{}: {error}",
            error.instance_path()
        ),
    }
}

/// A keyword that we check ourselves, by a function that says what is wrong with a value.
struct Rule<F>(F);

type BoxedRule = Box<dyn for<'i> Keyword<'i>>;

impl<'i, F: Fn(&Value) -> Option<String> + Send + Sync> Keyword<'i> for Rule<F> {
    fn validate(&self, value: &'i Value) -> Result<(), ValidationError<'i>> {
        self.0(value).map_or(Ok(()), |why| Err(ValidationError::custom(why)))
    }

    fn is_valid(&self, value: &'i Value) -> bool {
        self.0(value).is_none()
    }
}

fn pattern(source: &Value) -> BoxedRule {
    let pattern = Pattern::new(source.as_str().unwrap_or_default(), None);
    let why = format!(
        "the value does not match \"{}\"",
        source.as_str().unwrap_or_default()
    );
    Box::new(Rule(move |value: &Value| {
        BUDGET.with(|budget| match pattern.matches(value, budget) {
            Ok(matches) => (!matches).then(|| why.clone()),
            // Empties the budget, by which the check as a whole learns of it.
            Err(TooComplex) => budget.spend(usize::MAX).err().map(|_| why.clone()),
        })
    }))
}

fn older(source: &Value) -> Result<BoxedRule, ValidationError<'static>> {
    let validator = jsonschema::options().offline().build(source)?;
    Ok(Box::new(Rule(move |value: &Value| {
        let error = validator.validate(value).err()?;
        Some(match error.kind() {
            Kind::Type { .. } => "the value is not of type \"integer\"".into(),
            _ => error.masked_with("the value").to_string(),
        })
    })))
}

fn children(value: &Value) -> impl Iterator<Item = &Value> {
    let members = value.as_object().into_iter().flat_map(|it| it.values());
    members.chain(value.as_array().into_iter().flatten())
}

fn depth(value: &Value) -> usize {
    children(value).map(|it| depth(it) + 1).max().unwrap_or(0)
}

/// The validator does not count what it spends on names, so their worst case is paid for first.
fn pay_for_names(value: &Value, budget: &Budget) -> Bounded<()> {
    for name in value.as_object().into_iter().flat_map(|it| it.keys()) {
        let passes = name.len().max(BACKTRACKS_FOR_A_NAME);
        budget.spend(steps_for_a_pass(name.len()).saturating_mul(passes))?;
    }
    children(value).try_for_each(|child| pay_for_names(child, budget))
}

/// With why each alternative was no good, since often only that names the field.
fn explain(error: &ValidationError<'_>) -> String {
    let mut said = match error.instance_path().as_str().strip_prefix('/') {
        Some(field) => format!("field `{field}`: {}", error.masked_with("the value")),
        None => error.masked_with("the payload").to_string(),
    };
    if let Kind::AnyOf { context } | Kind::OneOfNotValid { context } = error.kind() {
        let causes = context.iter().filter_map(|errors| errors.first());
        said.extend(causes.map(|cause| format!("; {}", explain(cause))));
    }
    said
}

#[cfg(test)]
mod tests;
