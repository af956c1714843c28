//! The outbox's table in memory, with the rules of its statements.

use std::time::Duration;

use super::super::message::ServiceName;
use super::super::outcomes::Outcomes;
use super::super::pacing::{Claim, Committed, LEASE, Leased, Round};
use super::super::throttle::RETRY;
use crate::base::clock;
use crate::storage::StoredTime;

struct Row {
    id: String,
    key: Option<u8>,
    service: ServiceName,
    is_held: bool,
    due: i64,
    expires: i64,
    attempts: u32,
}

impl Row {
    fn lease(&mut self, now: StoredTime) -> Leased {
        (self.due, self.attempts) = (now.steady + clock::as_millis(LEASE), self.attempts + 1);
        Leased {
            id: self.id.as_str().into(),
            service: self.service.clone(),
            attempts: self.attempts,
            bytes: 100,
        }
    }
}

/// The pending messages, in the order stored.
#[derive(Default)]
pub(super) struct Rows(Vec<Row>);

impl Rows {
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn insert(
        &mut self,
        id: String,
        key: Option<u8>,
        service: ServiceName,
        now: StoredTime,
    ) {
        let expires = now.running() + clock::as_millis(3 * clock::DAY);
        self.0.push(Row {
            id,
            key,
            service,
            is_held: true,
            due: now.steady,
            expires,
            attempts: 0,
        });
        self.release();
    }

    fn release(&mut self) {
        let mut seen = [false; 256];
        for row in &mut self.0 {
            row.is_held = row
                .key
                .is_some_and(|key| std::mem::replace(&mut seen[usize::from(key)], true));
        }
    }

    pub(super) fn recover(&mut self) {
        self.0.iter_mut().for_each(|row| row.due = 0);
    }

    pub(super) fn due(&self, now: StoredTime) -> Vec<(ServiceName, Duration)> {
        let mut due = std::collections::BTreeMap::new();
        for row in self.0.iter().filter(|row| !row.is_held) {
            let first = due.entry(&row.service).or_insert(row.due);
            *first = row.due.min(*first);
        }
        let wait = |(service, due): (&ServiceName, i64)| {
            (service.clone(), clock::from_millis(due - now.steady))
        };
        due.into_iter().map(wait).collect()
    }

    fn remove(&mut self, picks: impl Fn(&Row) -> bool) -> Vec<String> {
        self.0
            .extract_if(.., |row| picks(row))
            .map(|row| row.id)
            .collect()
    }

    fn each<'a>(&'a mut self, ids: &'a [String]) -> impl Iterator<Item = &'a mut Row> {
        self.0.iter_mut().filter(|row| ids.contains(&row.id))
    }

    pub(super) fn perform(
        &mut self,
        round: &Round,
        outcomes: &Outcomes,
        now: StoredTime,
    ) -> (Committed, Vec<Vec<Leased>>) {
        let answered = self.remove(|row| outcomes.answered.contains(&row.id));
        let is_dead = |row: &Row| outcomes.dead.values().any(|ids| ids.contains(&row.id));
        for held in self.0.iter_mut().filter(|row| row.is_held) {
            held.expires = now.running() + clock::as_millis(3 * clock::DAY);
        }
        let dead =
            self.remove(|row| is_dead(row) || (round.expire && row.expires <= now.running()));
        for ((_, attempts), ids) in &outcomes.again {
            let due = attempts.map_or(0, |attempts| {
                now.steady + clock::as_millis(RETRY.after(attempts))
            });
            self.each(ids).for_each(|row| row.due = due);
        }
        self.each(&outcomes.untried)
            .for_each(|row| (row.due, row.attempts) = (0, row.attempts - 1));
        self.release();
        let renew = |row: &mut Row| {
            row.due = now.steady + clock::as_millis(LEASE);
            row.id.clone()
        };
        let renewed = self.each(&round.renew).map(renew).collect();
        let runs: Vec<_> = round
            .claims
            .iter()
            .flat_map(|claim| self.claim(claim, now))
            .collect();
        let (due, has_claimed) = (self.due(now), !runs.is_empty());
        (
            Committed {
                answered,
                dead,
                more_expired: false,
                renewed,
                due,
                has_claimed,
            },
            runs,
        )
    }

    fn claim(&mut self, claim: &Claim, now: StoredTime) -> Vec<Vec<Leased>> {
        let is_due =
            |row: &&mut Row| !row.is_held && row.service == claim.service && row.due <= now.steady;
        let heads = self.0.iter_mut().filter(is_due).take(claim.messages);
        let heads: Vec<_> = heads.map(|row| (row.key, row.lease(now))).collect();
        let more = ((claim.messages - heads.len()) / heads.len().max(1)).min(claim.run_length - 1);
        let run = |(key, head)| {
            let held = self
                .0
                .iter_mut()
                .filter(|row| row.is_held && row.key == key)
                .take(more);
            [head]
                .into_iter()
                .chain(held.map(|row| row.lease(now)))
                .collect()
        };
        heads.into_iter().map(run).collect()
    }
}
