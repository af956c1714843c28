//! A sending host between two restarts: the real plain state, with the tasks around it left out.

use std::time::Duration;

use tokio::time::Instant;

use super::super::pacing::{Pacing, Step};
use super::super::reports::Report;
use super::rows::Rows;
use crate::base::{Error, Limits};
use crate::peer::dialling::{Breakage, Dialling, Plan};
use crate::peer::packing::{Capacity, Next, Packing, Then};
use crate::peer::queue::Queue;
use crate::peer::queue::tests::outgoing;
use crate::peer::{Kind, LinkId, Outgoing};
use crate::storage::StoredTime;

const TIMEOUT: Duration = Duration::from_secs(10);

pub(super) struct Sender {
    pacing: Pacing,
    queue: Queue,
    dialling: Dialling,
    link: Option<(LinkId, Packing)>,
    pub(super) reports: Vec<Report>,
    pub(super) last_heard: Option<Instant>,
}

impl Sender {
    pub(super) fn start(rows: &mut Rows, time: StoredTime, now: Instant) -> Self {
        rows.recover();
        let reports = rows
            .due(time)
            .into_iter()
            .map(|(service, wait)| Report::Due(service, wait))
            .collect();
        let (queue, dialling) = Default::default();
        Self {
            pacing: Pacing::new("a.example".parse().unwrap(), 4 << 20, now),
            queue,
            dialling,
            link: None,
            reports,
            last_heard: None,
        }
    }

    pub(super) fn notify(&mut self, id: String, now: Instant) {
        self.dialling.urgent = self
            .queue
            .push(outgoing(id, Kind::Notice, now + TIMEOUT), None);
    }

    /// Runs the rounds that are due, and says when the next is. A message is written as its id, and
    /// a run as its own id and those of its messages.
    pub(super) fn pace(
        &mut self,
        rows: &mut Rows,
        time: StoredTime,
        now: Instant,
    ) -> Option<Instant> {
        self.pacing.read(std::mem::take(&mut self.reports), now);
        loop {
            let round = match self.pacing.step(now, self.last_heard, true) {
                Step::Round(round) => round,
                Step::Wait(until) => return Some(until),
                Step::Done => return None,
            };
            let (found, runs) = rows.perform(&round, &self.pacing.outcomes, time);
            self.pacing.committed(&round, &found, now);
            for leased in runs {
                let mut ids: Vec<_> = leased.iter().map(|leased| leased.id.to_string()).collect();
                if ids.len() > 1 {
                    ids.insert(0, format!("run{}", fastrand::u64(..)));
                }
                let (wanted, deadline) = self.pacing.launch(&round, &ids[0], leased, TIMEOUT, now);
                self.dialling.urgent = self.queue.push(
                    outgoing(ids.join(" "), Kind::Stored(wanted), deadline),
                    None,
                );
            }
        }
    }

    /// Dials if that is due, and says when it next is.
    pub(super) fn dial(
        &mut self,
        connect: impl FnOnce() -> Result<(), Error>,
        now: Instant,
    ) -> Option<Instant> {
        let limits = Limits::default();
        match self.dialling.plan(&self.queue, &limits, now) {
            Plan::Wait(until) => return until.filter(|_| self.link.is_none()),
            Plan::Dial { .. } => {}
            _ => return None,
        }
        if let Err(error) = connect() {
            self.dialling.dial_failed(now);
            let requests = self.queue.remove(|_| true);
            self.fail(requests, &error);
        } else {
            self.dialling.dial_succeeded(&limits, now);
            self.dialling.link_opened(true);
            let packing = Packing::new(
                Capacity {
                    bytes: 1 << 20,
                    messages: 4,
                },
                1,
                now,
            );
            self.link = Some((self.queue.links.add(0, true, now).id, packing));
            self.last_heard = Some(now);
        }
        Some(now)
    }

    /// Hands packets to `transmit`, and says when it next wants to.
    pub(super) fn pack(
        &mut self,
        mut transmit: impl FnMut(Vec<String>) -> Result<Duration, Error>,
        now: Instant,
    ) -> Option<Instant> {
        loop {
            let (id, packing) = self.link.as_mut()?;
            let (mut batch, _) = match packing.next(now, |_| false) {
                Next::Pack(room) => self.queue.take(*id, room, now),
                Next::Wait(until) => return until,
            };
            let packet = Capacity {
                bytes: batch.first()?.json.len(),
                messages: batch.len(),
            };
            packing.sent(packet.bytes, now);
            let outcome = transmit(batch.iter().map(|message| message.json.clone()).collect());
            match (packing.ended(packet, &outcome, now), outcome) {
                (Then::PutBack, _) => self.queue.put_back(batch),
                (_, Ok(_)) => {}
                (_, Err(error)) => {
                    let failed = batch
                        .extract_if(.., |message| !message.survives(&error))
                        .collect();
                    self.queue.put_back(batch);
                    self.fail(failed, &error);
                    self.lose_link(error, now);
                    return Some(now);
                }
            }
        }
    }

    fn lose_link(&mut self, error: Error, now: Instant) {
        let slot = self
            .link
            .take()
            .and_then(|(id, _)| self.queue.links.remove(id));
        let breakage = Breakage {
            two_way: true,
            useless: false,
        };
        self.dialling
            .link_ended(&slot.expect("it had a link"), Some(breakage), now);
        self.queue
            .remove(|message| matches!(message.kind, Kind::Stored(_)));
        self.reports.push(Report::LinkLost(error));
    }

    fn fail(&mut self, messages: Vec<Outgoing>, error: &Error) {
        for message in messages {
            if let Kind::Stored(id) = message.kind {
                let report = id
                    .upgrade()
                    .map(|id| Report::Undelivered((*id).into(), error.clone()));
                self.reports.extend(report);
            }
        }
    }
}
