//! All the evidence of one round.

use std::fs;
use std::path::Path;

use leasehold_proto::v1::Event;

use super::clock::{self, Micros, SECOND};
use super::{Call, Fault, Plan, Record, Setup};

#[derive(Clone)]
pub struct History {
    pub began: Micros,
    /// When the clients were told to finish.
    pub ended: Micros,
    /// Added to a time of the run, it gives the database's.
    pub database_lead: Micros,
    /// Whether replication is asynchronous, so that a failover may lose commits.
    pub forgetful: bool,
    /// That of the leases which are held throughout.
    pub steady_ttl: Micros,
    pub episodes: Vec<Episode>,
    /// What the clients saw, each process's in its own order.
    pub records: Vec<Record>,
    /// What the service says happened, oldest first.
    pub events: Vec<Event>,
    /// The counter's last value.
    pub counter: i64,
    /// What got stuck or ended when it should not have.
    pub troubles: Vec<String>,
}

/// One fault.
#[derive(Clone, Debug)]
pub struct Episode {
    pub fault: Fault,
    pub began: Micros,
    /// When the fault was lifted, the process was started again, or a new primary was seen.
    pub healed: Micros,
    /// When everything was seen to work again.
    pub recovered: Micros,
    /// The clients that it stopped.
    pub victims: Vec<usize>,
    /// When all of it was in place, and when the healing began.
    pub in_force: (Micros, Micros),
}

impl Episode {
    /// Whether a 15 s lease must outlast it. A move takes as long as its dump and restore do.
    pub fn is_gentle(&self) -> bool {
        let is_short = self.recovered - self.began < 8 * SECOND;
        self.fault.is_gentle()
            || (is_short && matches!(self.fault, Fault::Move | Fault::StandbyAway))
    }

    pub fn overlaps(&self, from: Micros, until: Micros) -> bool {
        self.began <= until && from <= self.recovered
    }
}

impl History {
    pub(super) fn begin(plan: &Plan) -> Self {
        // Being preempted between the two readings makes one too small.
        let leads = (0..10).map(|_| clock::wall() - clock::now());
        Self {
            began: clock::now(),
            ended: 0,
            database_lead: leads.max().expect("ten readings"),
            forgetful: plan.setup == Setup::PatroniAsync,
            steady_ttl: plan.max_ttl.as_micros() as Micros,
            episodes: Vec::new(),
            records: Vec::new(),
            events: Vec::new(),
            counter: 0,
            troubles: Vec::new(),
        }
    }

    pub fn calls(&self) -> impl Iterator<Item = &Call> {
        self.records.iter().filter_map(|record| match record {
            Record::Call(call) => Some(call),
            _ => None,
        })
    }

    /// Whether no fault could have cost a waiter its place within this time.
    pub fn is_calm(&self, from: Micros, until: Micros) -> bool {
        !self.episodes.iter().any(|one| !one.fault.keeps_places() && one.overlaps(from, until))
    }

    pub(super) fn save(&self, directory: &Path) {
        fn lines<T>(items: &[T], show: impl Fn(&T) -> String) -> String {
            items.iter().map(|item| show(item) + "\n").collect()
        }
        let clocks = format!("The database's clock is these times plus {}.\n", self.database_lead);
        for (name, text) in [
            ("calls.jsonl", lines(&self.records, |one| serde_json::to_string(one).expect("JSON"))),
            ("events.txt", lines(&self.events, |event| format!("{event:?}"))),
            ("faults.txt", clocks + &lines(&self.episodes, |episode| format!("{episode:?}"))),
        ] {
            fs::write(directory.join(name), text).expect("saved evidence");
        }
    }
}
