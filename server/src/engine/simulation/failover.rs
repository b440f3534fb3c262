//! Promotions of standbys that lag by any amount, and the check that no pause ends too early.

use std::time::Duration;

use super::{SERVERS, Simulation, database::Database};
use crate::rules::{Revision, Time};

/// The commits that callers were answered from.
#[derive(Default)]
pub struct Answered {
    all: Vec<(Revision, Time)>,
    /// The time of the latest answered commit that the database now lacks.
    last_lost: Time,
}

impl Answered {
    pub fn add(&mut self, database: &Database, base: Revision, clock: Time) {
        self.all.push((base, clock));
        if !database.has_commit(base) {
            self.last_lost = self.last_lost.max(clock);
        }
    }

    fn find_losses(&mut self, database: &Database) {
        let lost = self.all.iter().filter(|(base, _)| !database.has_commit(*base));
        self.last_lost = lost.map(|(_, clock)| *clock).max().unwrap_or_default();
    }

    /// A lease from a lost commit may be believed in for as long as the pause.
    pub fn assert_covered(&self, database: &Database, clock: Time, pause: Duration) {
        let grants_from = database.tables.roster.paused_until.max(clock);
        let lost = self.last_lost;
        assert!(grants_from >= lost + pause, "grants resume though the commit of {lost:?} is lost");
    }
}

impl Simulation {
    /// A standby stops following now, and is promoted later. A new server may start in between. The
    /// other servers may be cut off along with the standby, so that none of their commits is lost.
    pub(super) fn fail_over(&mut self) {
        let newcomer = self.rng.usize(..SERVERS);
        if self.rng.bool() {
            self.database.tables.roster.strike_off(self.servers[newcomer].id);
            self.crash(newcomer);
        }
        let lag = match self.rng.u32(..8) {
            0..2 => Duration::ZERO,
            2..4 => self.millis(0..30),
            4..7 => self.millis(0..3000),
            _ => self.millis(0..15_000),
        };
        if self.rng.bool() {
            (0..SERVERS).filter(|&at| at != newcomer).for_each(|at| self.cut_off(at, lag));
        }
        let (standby, restores) = (self.database.tables.clone(), self.database.restores);
        self.after(lag, move |this| {
            // The standbys of a database that has been replaced are gone with it.
            if this.faulty && this.database.restores == restores {
                this.database.promote(standby, this.clock(), this.pause);
                this.answered.find_losses(&this.database);
                let delay = if this.rng.bool() { this.millis(0..4000) } else { Duration::ZERO };
                this.cut_off(newcomer, delay);
            }
        });
    }

    fn cut_off(&mut self, at: usize, span: Duration) {
        let until = &mut self.servers[at].cut_off_until;
        *until = (self.elapsed + span).max(*until);
    }
}
