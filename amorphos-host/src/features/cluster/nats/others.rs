//! Which of the other replicas can be heard. One is missed only if the database shows, round after
//! round, that it is running and has a working connection, while none of its pings arrive.
//!
//! This is plain state, with no clock: a replica that is frozen or dead just stops counting.

use std::collections::{HashMap, HashSet};

/// How many rounds it takes to be missed, and to count as stopped.
const ROUNDS: u32 = 3;

#[derive(Default)]
pub(super) struct Others {
    /// Since the last round.
    heard: HashSet<String>,
    pub(super) heard_ourselves: bool,
    known: HashMap<String, Other>,
    pub(super) count: Count,
}

struct Other {
    stamp: i64,
    /// Rounds since its stamp last changed.
    still: u32,
    /// Changes of its stamp since it was last heard.
    unheard: u32,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Count {
    pub(super) running: usize,
    pub(super) missed: usize,
}

impl Count {
    /// Whether ours is not the larger part. That part carries on, so one stray replica stops nobody.
    pub(super) fn is_cut_off(self) -> bool {
        2 * self.missed > self.running
    }

    pub(super) fn cause(self) -> String {
        format!(
            "NATS brings nothing from {} of the {} other replicas; check that their servers have a \
             route between them, and that all use one account",
            self.missed, self.running
        )
    }
}

impl Others {
    pub(super) fn hear(&mut self, replica: String) {
        self.heard.insert(replica);
    }

    /// Ends a round, given the stamp that each other replica last wrote.
    pub(super) fn round(&mut self, stamps: Vec<(String, i64)>) {
        let mut before = std::mem::take(&mut self.known);
        self.count = Count::default();
        for (replica, stamp) in stamps {
            let mut other = before.remove(&replica).unwrap_or(Other {
                stamp,
                still: ROUNDS,
                unheard: 0,
            });
            if other.stamp == stamp {
                other.still = other.still.saturating_add(1);
            } else {
                (other.stamp, other.still) = (stamp, 0);
                other.unheard = other.unheard.saturating_add(1);
            }
            if self.heard.contains(&replica) {
                other.unheard = 0;
            }
            if other.still < ROUNDS {
                self.count.running += 1;
                self.count.missed += usize::from(other.unheard >= ROUNDS);
            }
            self.known.insert(replica, other);
        }
        self.heard.clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn round(others: &mut Others, stamp: i64, heard: bool) -> bool {
        if heard {
            others.hear("b".into());
        }
        others.round(vec![("b".into(), stamp), ("long dead".into(), 1)]);
        others.count.is_cut_off()
    }

    #[test]
    fn only_a_replica_that_keeps_running_unheard_is_missed() {
        let mut others = Others::default();
        let verdicts = [0, 1, 2, 3].map(|stamp| round(&mut others, stamp, false));
        assert_eq!(verdicts, [false, false, false, true]);
        assert!(!round(&mut others, 4, true));
        // It freezes just after a ping was lost.
        assert!((0..10).all(|_| !round(&mut others, 5, false)));
    }
}
