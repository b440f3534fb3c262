//! What a run found, added up over its rounds.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use super::check::{Promise, Verdict, Violation};
use super::clock::{Micros, SECOND};
use super::picture::Picture;
use super::stage::CLIENTS;
use super::{Answer, Episode, Fault, History, Kind, Plan};

/// How many violations of one promise the summary shows.
const SHOWN: usize = 5;

pub struct Report {
    plan: Plan,
    pub rounds: u32,
    pub violations: Vec<Violation>,
    /// Violations of the checks that the plan excuses.
    excused: Vec<Violation>,
    /// Answered grants that restores and asynchronous failovers lost, as they may.
    pub forgotten_grants: u64,
    /// Stale reads and writes that the fence refused.
    pub fenced: u64,
    cases: BTreeMap<Promise, u64>,
    tallies: BTreeMap<Kind, Tally>,
    recoveries: BTreeMap<Fault, Vec<Recovery>>,
    picture: Picture,
}

#[derive(Clone, Copy, Default)]
struct Tally {
    answered: u64,
    unknown: u64,
    grants: u64,
}

/// How one fault felt to the client that it hit hardest, by that client's probes.
struct Recovery {
    /// From the healing to the next grant.
    time: Micros,
    /// The longest time with no grant, for a client that was not itself stopped.
    stall: Micros,
}

impl Report {
    pub(super) fn new(plan: &Plan) -> Self {
        Self {
            plan: plan.clone(),
            rounds: 0,
            violations: Vec::new(),
            excused: Vec::new(),
            forgotten_grants: 0,
            fenced: 0,
            cases: BTreeMap::new(),
            tallies: Kind::ALL.into_iter().map(|kind| (kind, Tally::default())).collect(),
            recoveries: BTreeMap::new(),
            picture: Picture::default(),
        }
    }

    /// The time spent under load.
    pub fn time(&self) -> Duration {
        Duration::from_secs_f64(self.picture.seconds)
    }

    /// Calls with a definite answer. Renewals and Watch events are not counted.
    pub fn operations(&self) -> u64 {
        self.tallies.values().map(|tally| tally.answered).sum()
    }

    pub fn breaks(&self, promise: Promise) -> bool {
        self.violations.iter().any(|violation| violation.promise == promise)
    }

    /// Whether any case of the promise was judged.
    pub fn judged(&self, promise: Promise) -> bool {
        self.cases.contains_key(&promise)
    }

    pub(super) fn picture(&self) -> String {
        self.picture.svg(&self.title())
    }

    pub(super) fn add(&mut self, history: &History, verdict: Verdict) {
        self.rounds += 1;
        self.note(verdict.violations);
        self.forgotten_grants += verdict.forgotten_grants;
        self.fenced += verdict.fenced;
        for (promise, cases) in verdict.cases {
            *self.cases.entry(promise).or_default() += cases;
        }
        let mut probes = vec![Vec::new(); CLIENTS];
        for call in history.calls() {
            let tally = self.tallies.entry(call.kind).or_default();
            match call.answer.is_definite() {
                true => tally.answered += 1,
                false => tally.unknown += 1,
            }
            if let Answer::Granted { leases, .. } = &call.answer {
                tally.grants += leases.len() as u64;
                probes[call.client].extend((call.kind == Kind::Probe).then_some(call.answered));
            }
        }
        for episode in &history.episodes {
            self.recoveries.entry(episode.fault).or_default().push(recovery(episode, &probes));
        }
        self.picture.add(history);
    }

    /// A check that had nothing to judge proves nothing.
    pub(super) fn require_enough_work(&mut self) {
        use Promise::*;
        let mut lacks = Vec::new();
        let (operations, least) = (self.operations(), self.plan.least_operations);
        if operations < least {
            lacks.push(format!("{operations} operations, of the {least} required"));
        }
        let idle = self
            .tallies
            .iter()
            .filter(|(kind, tally)| Kind::ALL.contains(kind) && tally.grants == 0);
        lacks.extend(idle.map(|(kind, _)| format!("no {kind:?} lock was granted")));
        let mut needed = vec![Exclusion, SemaphoreLimit, HolderKnowsFirst, TokensRise, AllOrNone];
        needed.extend([Durability, OrderOfService, ExactWatch, OneSuccess, NoLostUpdate]);
        needed.extend([Linearizable, MarksLast, JobsLast, Operators]);
        needed.retain(|promise| !self.judged(*promise));
        lacks.extend(needed.iter().map(|promise| format!("no case of {promise:?} was judged")));
        if self.recoveries.is_empty() && !self.plan.faults.is_empty() {
            lacks.push("no fault happened".into());
        }
        let violation = |evidence| Violation { promise: EnoughWork, evidence };
        self.note(lacks.into_iter().map(violation));
    }

    fn note(&mut self, violations: impl IntoIterator<Item = Violation>) {
        for violation in violations {
            match self.plan.excused.contains(&violation.promise) {
                true => self.excused.push(violation),
                false => self.violations.push(violation),
            }
        }
    }

    fn title(&self) -> String {
        let plant = self.plan.plant.map(|plant| format!(", planted bug {plant:?}"));
        let fence = if self.plan.fence { "" } else { ", no fence" };
        let (setup, seed, plant) = (self.plan.setup, self.plan.seed, plant.unwrap_or_default());
        format!("Fault run: {setup}, seed {seed}{fence}{plant}")
    }
}

fn recovery(episode: &Episode, probes: &[Vec<Micros>]) -> Recovery {
    let mut worst = Recovery { time: 0, stall: 0 };
    for (client, grants) in probes.iter().enumerate() {
        let next = grants.iter().find(|&&at| at >= episode.healed);
        worst.time = worst.time.max(next.unwrap_or(&episode.recovered) - episode.healed);
        if !episode.victims.contains(&client) {
            let gaps = grants.windows(2).filter(|gap| episode.overlaps(gap[0], gap[1]));
            worst.stall = gaps.map(|gap| gap[1] - gap[0]).fold(worst.stall, Micros::max);
        }
    }
    worst
}

/// The median and the greatest, in seconds.
fn spread(times: impl Iterator<Item = Micros>) -> String {
    let mut times: Vec<_> = times.map(|time| time as f64 / SECOND as f64).collect();
    times.sort_by(f64::total_cmp);
    format!("{:>9.2}{:>8.2}", times[times.len() / 2], times[times.len() - 1])
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let faults: usize = self.recoveries.values().map(Vec::len).sum();
        writeln!(f, "{}", self.title())?;
        for program in &self.plan.programs {
            writeln!(f, "server      {}", program.display())?;
        }
        writeln!(f, "time        {} s, rounds: {}", self.time().as_secs(), self.rounds)?;
        writeln!(f, "operations  {}", self.operations())?;
        writeln!(f, "faults      {faults}")?;
        writeln!(f, "violations  {}", self.violations.len())?;
        writeln!(f, "stale accesses that the fence refused: {}", self.fenced)?;
        writeln!(
            f,
            "grants forgotten in restores and asynchronous failovers: {}",
            self.forgotten_grants
        )?;
        writeln!(f, "linearizability also checked by porcupine: {}", {
            if cfg!(feature = "porcupine") { "yes" } else { "no" }
        })?;

        writeln!(f, "\n{:<24}{:>8}{:>10}{:>10}", "worker", "answered", "unknown", "grants")?;
        for (kind, Tally { answered, unknown, grants }) in &self.tallies {
            writeln!(f, "{:<24}{answered:>8}{unknown:>10}{grants:>10}", format!("{kind:?}"))?;
        }

        writeln!(f, "\n{:<32}{:>17}{:>17}", "", "recovery, s", "stall, s")?;
        writeln!(f, "{:<22}{:>10}{}", "fault", "count", "   median   worst".repeat(2))?;
        for (fault, all) in &self.recoveries {
            let time = spread(all.iter().map(|one| one.time));
            let stall = spread(all.iter().map(|one| one.stall));
            writeln!(f, "{fault:<22}{:>10}{time}{stall}", all.len())?;
        }

        let mut broken = BTreeMap::<_, Vec<_>>::new();
        for violation in self.violations.iter().chain(&self.excused) {
            broken.entry(violation.promise).or_default().push(&violation.evidence);
        }
        writeln!(f, "\n{:<22}{:>10}{:>12}", "check", "cases", "violations")?;
        for (promise, cases) in &self.cases {
            let violations = broken.get(promise).map_or(0, Vec::len);
            writeln!(f, "{:<22}{cases:>10}{violations:>12}", format!("{promise:?}"))?;
        }
        for (promise, evidence) in broken {
            let verdict = if self.breaks(promise) { "VIOLATED" } else { "EXCUSED" };
            writeln!(f, "\n{verdict}: {promise:?}")?;
            evidence.iter().take(SHOWN).try_for_each(|evidence| writeln!(f, "  {evidence}"))?;
        }
        Ok(())
    }
}
