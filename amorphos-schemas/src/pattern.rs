//! Matches a schema's `pattern` at a bounded cost.
//!
//! Most patterns are matched in one pass. One that looks around, as password rules do, needs an
//! engine that backtracks, and may read the whole text again each time that it does. So it gets a
//! few backtracks, and then more and more for as long as the budget can pay for the worst case.

use std::sync::OnceLock;

use jsonschema::error::ValidationErrorKind;
use jsonschema::{PatternOptions, Validator};
use serde_json::{Value, json};

use crate::budget::{Bounded, Budget, TooComplex};

const FREE_BACKTRACKS: usize = 16;
/// Each attempt allows four times the backtracks of the one before, and the last about a million.
const ATTEMPTS: usize = 9;

pub(crate) struct Pattern {
    schema: Value,
    most_bytes: Option<usize>,
    in_one_pass: Option<Validator>,
    attempts: [OnceLock<Option<Validator>>; ATTEMPTS],
    looks_around_in_a_loop: bool,
}

impl Pattern {
    /// `most_bytes` bounds the compiled form of a pattern that a stranger wrote.
    pub(crate) fn new(source: &str, most_bytes: Option<usize>) -> Self {
        let (schema, engine) = (json!({"pattern": source}), PatternOptions::regex());
        let engine = most_bytes
            .into_iter()
            .fold(engine, |it, most| it.size_limit(most));
        let options = jsonschema::options().with_pattern_options(engine);
        Self {
            in_one_pass: options.build(&schema).ok(),
            schema,
            most_bytes,
            attempts: Default::default(),
            looks_around_in_a_loop: looks_around_in_a_loop(source),
        }
    }

    pub(crate) fn backtracks(&self) -> bool {
        self.in_one_pass.is_none()
    }

    /// Whatever is not a string matches.
    pub(crate) fn matches(&self, value: &Value, budget: &Budget) -> Bounded<bool> {
        if let Some(validator) = &self.in_one_pass {
            return Ok(validator.is_valid(value));
        }
        let bytes = value.as_str().map_or(0, str::len);
        let one_pass = steps_for_a_pass(bytes);
        if self.looks_around_in_a_loop {
            budget.spend(one_pass.saturating_mul(bytes))?;
        }
        for (attempt, validator) in self.attempts.iter().enumerate() {
            let backtracks = FREE_BACKTRACKS << (2 * attempt);
            budget.spend(one_pass.saturating_mul(backtracks - FREE_BACKTRACKS))?;
            let validator = validator.get_or_init(|| self.compile(backtracks));
            let Err(error) = validator.as_ref().ok_or(TooComplex)?.validate(value) else {
                return Ok(true);
            };
            if !matches!(
                error.kind(),
                ValidationErrorKind::BacktrackLimitExceeded { .. }
            ) {
                return Ok(false);
            }
        }
        Err(TooComplex)
    }

    fn compile(&self, backtracks: usize) -> Option<Validator> {
        let engine = PatternOptions::fancy_regex().backtrack_limit(backtracks);
        let engine = self
            .most_bytes
            .into_iter()
            .fold(engine, |it, most| it.size_limit(most));
        let options = jsonschema::options().with_pattern_options(engine);
        options.build(&self.schema).ok()
    }
}

pub(crate) fn steps_for_a_pass(bytes: usize) -> usize {
    2 + bytes / 16
}

/// Whether a repeated group holds `(?=` or `(?<=`. That may read the whole text for each character
/// without ever backtracking, so the engine's own count would miss it.
fn looks_around_in_a_loop(source: &str) -> bool {
    // For each open group, whether it looks around.
    let mut groups = Vec::new();
    let (mut characters, mut in_class) = (source.chars(), false);
    while let Some(character) = characters.next() {
        let rest = characters.as_str();
        match character {
            '\\' => _ = characters.next(),
            '[' | ']' => in_class = character == '[',
            '(' if !in_class => groups.push(rest.starts_with("?=") || rest.starts_with("?<=")),
            ')' if !in_class && groups.pop() == Some(true) => {
                if rest.starts_with(['*', '+', '{']) {
                    return true;
                } else if let Some(outer) = groups.last_mut() {
                    *outer = true;
                }
            }
            _ => {}
        }
    }
    false
}

#[cfg(test)]
mod tests {
    use super::*;

    fn matches(source: &str, text: String) -> Option<bool> {
        let budget = Budget::new(10_000);
        Pattern::new(source, None)
            .matches(&text.into(), &budget)
            .ok()
    }

    #[test]
    fn a_long_text_is_matched_if_that_takes_few_passes() {
        let long = "a".repeat(50_000);
        for (source, expected) in [
            (r"\bb\b", false),
            ("^[a-z]{1,100000}$", true),
            (r"^(?!\s*$).+", true),
            (r"^(?=.*[a-z])(?=.*\d).{8,}$", false),
            (r"^(?=.{9,}$)([a-z(?=]+\.?)+$", true),
        ] {
            assert_eq!(matches(source, long.clone()), Some(expected), "{source}");
        }
    }

    #[test]
    fn a_pattern_that_reads_the_text_again_and_again_is_matched_only_on_a_short_one() {
        for (source, expected) in [
            (r"(?=.*\d)(?=.*[A-Z]).{8,}", false),
            ("^(?:(?!.*x).)*$", true),
            ("^(?:(?=.*a).)*$", true),
        ] {
            assert_eq!(matches(source, "a".repeat(100)), Some(expected), "{source}");
            assert_eq!(matches(source, "a".repeat(5000)), None, "{source}");
        }
    }
}
