//! Which warnings are logged, as plain state that is given `now`. The first of a kind is logged at
//! once, and its repeats only as a count.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::time::{Duration, Instant};

/// When the first count of a kind is due, and how often later ones are.
const FIRST_COUNT: Duration = Duration::from_secs(10);
const LATER_COUNTS: Duration = Duration::from_secs(60);
/// How many different warnings one statement may have at a time. The rest share a count.
const MOST_KINDS: usize = 32;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Warning {
    pub(super) is_error: bool,
    pub(super) message: String,
    pub(super) fields: String,
}

struct Count {
    /// One of those counted.
    sample: Warning,
    repeats: u64,
    due: Instant,
}

/// By the statement that logs them, and then by kind. `None` stands for all further kinds.
#[derive(Default)]
pub(super) struct Repeats(HashMap<&'static str, HashMap<Option<Warning>, Count>>);

impl Repeats {
    /// Whether to log `warning`. If not, it has been counted.
    pub(super) fn admit(
        &mut self,
        statement: &'static str,
        warning: Warning,
        now: Instant,
    ) -> bool {
        let kinds = self.0.entry(statement).or_default();
        let kind = Some(warning.clone());
        let has_place = kinds.len() < MOST_KINDS || kinds.contains_key(&kind);
        match kinds.entry(kind.filter(|_| has_place)) {
            Entry::Occupied(mut known) => {
                known.get_mut().repeats += 1;
                false
            }
            Entry::Vacant(new) => {
                new.insert(Count {
                    sample: warning,
                    repeats: u64::from(!has_place),
                    due: now + FIRST_COUNT,
                });
                has_place
            }
        }
    }

    /// The counts that are due, or all of them if `now` is `None`. A kind that has not come again
    /// is forgotten.
    pub(super) fn take_counts(&mut self, now: Option<Instant>) -> Vec<(Warning, u64)> {
        let mut counts = Vec::new();
        for kinds in self.0.values_mut() {
            kinds.retain(|kind, count| {
                if now.is_some_and(|now| now < count.due) {
                    return true;
                }
                count.due = now.unwrap_or(count.due) + LATER_COUNTS;
                let repeats = std::mem::take(&mut count.repeats);
                if repeats > 0 {
                    let mut warning = count.sample.clone();
                    if kind.is_none() {
                        warning.fields += " and others";
                    }
                    counts.push((warning, repeats));
                }
                repeats > 0
            });
        }
        counts
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn about(peer: usize) -> Warning {
        Warning {
            is_error: false,
            message: "down".into(),
            fields: format!("peer={peer}"),
        }
    }

    #[test]
    fn a_warning_is_logged_once_then_counted_and_is_new_again_after_quiet() {
        let (mut repeats, start) = (Repeats::default(), Instant::now());
        let logged = (0..500).filter(|_| repeats.admit("here", about(1), start));
        assert_eq!(logged.count(), 1);
        assert!(repeats.admit("here", about(2), start));
        assert_eq!(repeats.take_counts(Some(start + FIRST_COUNT / 2)), []);
        let first = start + FIRST_COUNT;
        assert_eq!(repeats.take_counts(Some(first)), [(about(1), 499)]);
        assert!(!repeats.admit("here", about(1), first));
        assert_eq!(repeats.take_counts(Some(first + FIRST_COUNT)), []);
        assert_eq!(
            repeats.take_counts(Some(first + LATER_COUNTS)),
            [(about(1), 1)]
        );
        assert_eq!(repeats.take_counts(Some(first + 2 * LATER_COUNTS)), []);
        assert!(repeats.admit("here", about(1), first + 2 * LATER_COUNTS));
    }

    #[test]
    fn one_statement_with_many_values_is_bounded_and_hides_no_other() {
        let (mut repeats, now) = (Repeats::default(), Instant::now());
        let logged = (0..10_000).filter(|peer| repeats.admit("here", about(*peer), now));
        assert_eq!(logged.count(), MOST_KINDS);
        assert!(repeats.admit("there", about(0), now));
        let counts = repeats.take_counts(None);
        assert!(matches!(&counts[..], [(sample, 9968)] if sample.fields == "peer=32 and others"));
    }
}
