//! The limit `requests-per-second`. Given the time; it reads no clock. A request that is refused
//! uses none of the allowance.
//!
//! Calls go ahead of stored messages, which can wait. A call is refused only if calls alone have used
//! the allowance, and stored messages then wait until what it took is paid back.

use std::collections::HashMap;
use std::time::Duration;

use amorphos_core::{Failure, HostName, HostPattern};
use compact_str::CompactString;
use tokio::time::Instant;

use crate::base::{Limits, ids};

const SECOND: Duration = Duration::from_secs(1);

const WARN_EVERY: Duration = Duration::from_secs(10);

/// When an allowance is whole again.
struct WholeAt {
    after_all: Instant,
    after_calls: Instant,
}

pub(super) struct Rates {
    usual: Option<u32>,
    /// Narrowest first.
    overrides: Vec<(HostPattern, Option<u32>)>,
    by_domain: bool,
    /// Each allowance, by its place in `overrides` and its name or domain.
    whole_at: HashMap<(Option<usize>, CompactString), WholeAt>,
    /// How many of those there may be before the whole ones are forgotten.
    most: usize,
    warned_at: Option<Instant>,
}

impl Rates {
    /// `None` if no peer has a limit.
    pub(super) fn new(limits: &Limits) -> Option<Self> {
        let mut overrides = limits.requests_per_second_for.clone();
        overrides.sort_by(|(a, _), (b, _)| b.cmp(a));
        let is_on = limits.requests_per_second.is_some()
            || overrides.iter().any(|(_, rate)| rate.is_some());
        is_on.then(|| Self {
            usual: limits.requests_per_second,
            overrides,
            by_domain: limits.requests_by_domain,
            whole_at: HashMap::new(),
            most: 0,
            warned_at: None,
        })
    }

    /// Counts the request `id` of `peer`, if it has one left.
    pub(super) fn take(&mut self, peer: &HostName, id: &str, now: Instant) -> Result<(), Failure> {
        let rule = self
            .overrides
            .iter()
            .position(|(pattern, _)| pattern.covers(peer));
        let Some(rate) = rule.map_or(self.usual, |rule| self.overrides[rule].1) else {
            return Ok(());
        };
        let owner = match self.by_domain {
            true if peer.ip().is_some() => peer.host(),
            true => psl::domain_str(peer.host()).unwrap_or(peer.host()),
            false => peer.as_str(),
        };
        if self.whole_at.len() > self.most {
            self.whole_at.retain(|_, at| at.after_all > now);
            self.most = 2 * self.whole_at.len() + 64;
        }
        let whole_at = self
            .whole_at
            .entry((rule, owner.into()))
            .or_insert(WholeAt {
                after_all: now,
                after_calls: now,
            });
        let (is_call, next) = (!ids::is_stored(id), |at| now.max(at) + SECOND / rate);
        let used = if is_call {
            whole_at.after_calls
        } else {
            whole_at.after_all
        };
        if next(used) > now + SECOND {
            if self.warned_at.is_none_or(|at| now - at >= WARN_EVERY) {
                self.warned_at = Some(now);
                tracing::warn!(%peer, rate, "a peer is over the limit requests-per-second");
            }
            // A sender's outbox reads the rate from these words.
            return Err(Failure::overloaded(format!(
                "the limit requests-per-second of {rate} is reached for {owner}"
            )));
        }
        whole_at.after_all = next(whole_at.after_all);
        if is_call {
            whole_at.after_calls = next(used);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rates(by_domain: bool, overrides: &[(&str, Option<u32>)]) -> Rates {
        let overrides = overrides
            .iter()
            .map(|(pattern, rate)| (pattern.parse().unwrap(), *rate));
        let limits = Limits {
            requests_per_second: Some(10),
            requests_per_second_for: overrides.collect(),
            requests_by_domain: by_domain,
            ..Limits::default()
        };
        Rates::new(&limits).unwrap()
    }

    /// How many of 100 requests pass.
    fn passing(rates: &mut Rates, peer: &str, now: Instant) -> usize {
        passing_with_id(rates, peer, "call", now)
    }

    fn passing_with_id(rates: &mut Rates, peer: &str, id: &str, now: Instant) -> usize {
        let peer = peer.parse().unwrap();
        (0..100)
            .filter(|_| rates.take(&peer, id, now).is_ok())
            .count()
    }

    #[test]
    fn calls_pass_when_sends_have_used_the_allowance_and_sends_make_up_for_it() {
        let (mut rates, now) = (rates(false, &[]), Instant::now());
        let send = format!("s{:023}", 1);
        let passed = [(&*send, 0), ("call", 0), (&send, 1), (&send, 2)].map(|(id, seconds)| {
            passing_with_id(&mut rates, "b.example", id, now + seconds * SECOND)
        });
        assert_eq!(passed, [10, 10, 0, 10]);
    }

    #[test]
    fn an_allowance_refills_evenly_and_holds_one_second_at_most() {
        let (mut rates, now) = (rates(false, &[]), Instant::now());
        assert_eq!(passing(&mut rates, "b.example", now), 10);
        assert_eq!(passing(&mut rates, "x.b.example", now), 10);
        assert_eq!(passing(&mut rates, "b.example", now + SECOND / 2), 5);
        assert_eq!(passing(&mut rates, "b.example", now + 60 * SECOND), 10);
    }

    #[test]
    fn the_narrowest_pattern_counts_and_has_an_allowance_of_its_own() {
        let (mut rates, now) = (
            rates(true, &[("*.b.example", Some(3)), ("x.b.example", None)]),
            Instant::now(),
        );
        let passed = ["y.b.example", "z.b.example", "x.b.example", "b.example"]
            .map(|peer| passing(&mut rates, peer, now));
        assert_eq!(passed, [3, 0, 100, 10]);
    }

    #[test]
    fn made_up_subdomains_and_ports_gain_nothing_but_a_public_suffix_is_not_shared() {
        let (mut rates, now) = (rates(true, &[]), Instant::now());
        let peers = [
            "a.one.co.uk",
            "b.one.co.uk",
            "one.co.uk:8443",
            "two.co.uk",
            "10.0.0.1",
            "10.1.0.1",
            "10.0.0.1:9",
        ];
        assert_eq!(
            peers.map(|peer| passing(&mut rates, peer, now)),
            [10, 0, 0, 10, 10, 10, 0]
        );
    }

    #[test]
    fn quiet_peers_are_forgotten() {
        let (mut rates, now) = (rates(false, &[]), Instant::now());
        for n in 0..1000 {
            passing(&mut rates, &format!("{n}.example"), now + n * SECOND);
        }
        assert!(rates.whole_at.len() < 100);
    }
}
