//! A model of `roster.sql` and `recovery.sql`, for a database whose roster is never open.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use crate::{
    limits,
    rules::{Revision, ServerId, Time},
    store::Evidence,
};

/// Shorter than the SQL's `vouching_time`, so that a simulation outlasts it.
const VOUCHING_TIME: Duration = Duration::from_secs(8);
const STRUCK_OFF_AFTER: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, PartialEq)]
pub enum Bug {
    AdmitsWithNoSponsor,
    OneWitnessIsEnough,
}

#[derive(Clone, Default)]
struct Row {
    seat: u64,
    admitted: bool,
    seen_by: BTreeSet<i64>,
}

#[derive(Clone, Default)]
pub struct Roster {
    rows: BTreeMap<i64, Row>,
    /// Each server's last heartbeat number, and until when that heartbeat keeps the server alive.
    heartbeats: BTreeMap<i64, (i64, Time)>,
    witnesses: BTreeSet<i64>,
    survived: Revision,
    pub era: i64,
    pub paused_until: Time,
}

pub struct Heartbeat {
    pub server: ServerId,
    pub seat: u64,
    pub evidence: Evidence,
}

pub struct HeartbeatReply {
    pub heartbeat: i64,
    pub era: i64,
    pub found_a_loss: bool,
    pub is_witness: bool,
    pub any_awaits_admission: bool,
}

impl Roster {
    pub fn may_commit(&self, server: ServerId) -> bool {
        self.rows.get(&server.0).is_some_and(|row| row.admitted)
    }

    pub fn strike_off(&mut self, server: ServerId) {
        self.rows.remove(&server.0);
    }

    pub fn notice_restore(&mut self, clock: Time, pause: Duration) {
        self.rows.clear();
        self.era = clock.0;
        self.start_recovery(clock, pause);
    }

    pub fn notice_promotion(&mut self, revision: Revision, clock: Time, pause: Duration) {
        (self.era, self.survived) = (clock.0, revision);
        if !self.witnesses.is_empty()
            || self.paused_until > clock
            || !self.rows.values().any(|row| row.admitted)
            || self.rows.keys().any(|&id| self.silence(id, clock) >= VOUCHING_TIME)
        {
            self.start_recovery(clock, pause);
        } else {
            self.witnesses = self.rows.keys().copied().collect();
            self.paused_until = clock + pause;
        }
    }

    pub fn heartbeat(
        &mut self,
        heartbeat: &Heartbeat,
        clock: Time,
        pause: Duration,
        bug: Option<Bug>,
    ) -> HeartbeatReply {
        let (id, evidence) = (heartbeat.server.0, &heartbeat.evidence);
        let before = self.heartbeats.get(&id).map_or(0, |(number, _)| *number);
        let found_a_loss = evidence.heartbeat > before
            || (evidence.commits.iter())
                .any(|(&(_, era), &revision)| era != self.era && revision > self.survived);
        if found_a_loss {
            self.start_recovery(clock, pause);
        } else if evidence.era == self.era {
            self.bear_witness(id, clock, bug);
        }
        let number = before.max(evidence.heartbeat).max(self.era) + 1;
        self.heartbeats.insert(id, (number, clock + limits::SERVER_LIFE));
        self.keep_roster(
            heartbeat,
            evidence.heartbeat > 0 && number == evidence.heartbeat + 1,
            clock,
            bug,
        );
        HeartbeatReply {
            heartbeat: number,
            era: self.era,
            found_a_loss,
            is_witness: self.witnesses.contains(&id),
            any_awaits_admission: self.rows.values().any(|row| !row.admitted),
        }
    }

    fn start_recovery(&mut self, clock: Time, pause: Duration) {
        self.paused_until = self.paused_until.max(clock + pause);
        self.survived = Revision(clock.0);
        self.witnesses.clear();
    }

    fn bear_witness(&mut self, id: i64, clock: Time, bug: Option<Bug>) {
        if self.witnesses.remove(&id) {
            if self.witnesses.is_empty() || bug == Some(Bug::OneWitnessIsEnough) {
                self.paused_until = self.paused_until.min(clock);
            }
        } else if !self.witnesses.is_empty() && self.paused_until <= clock {
            self.start_recovery(clock, Duration::ZERO);
        }
    }

    fn keep_roster(
        &mut self,
        heartbeat: &Heartbeat,
        got_last_reply: bool,
        clock: Time,
        bug: Option<Bug>,
    ) {
        let id = heartbeat.server.0;
        let has_ended = |row: &Row| heartbeat.evidence.heartbeat == 0 && row.seat == heartbeat.seat;
        let admitted = || self.rows.iter().filter(|(_, row)| row.admitted);
        let needs_no_sponsor = admitted().any(|(_, row)| has_ended(row))
            || admitted().all(|(&other, _)| self.silence(other, clock) >= VOUCHING_TIME)
            || bug == Some(Bug::AdmitsWithNoSponsor);
        let own = self.rows.entry(id).or_insert(Row { seat: heartbeat.seat, ..Row::default() });
        own.admitted |= needs_no_sponsor;
        if !own.admitted {
            return;
        }
        for (other, mut row) in std::mem::take(&mut self.rows) {
            if !row.admitted {
                row.admitted = !row.seen_by.insert(id) && got_last_reply;
            }
            if other == id || !(has_ended(&row) || self.silence(other, clock) > STRUCK_OFF_AFTER) {
                self.rows.insert(other, row);
            }
        }
    }

    fn silence(&self, id: i64, clock: Time) -> Duration {
        clock.since(self.heartbeats[&id].1)
    }
}
