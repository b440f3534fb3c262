//! Fault runs: real servers, Postgres and clients, made to fail while every call is recorded.
//!
//! A run is a series of rounds on the same servers and database. Each round has its own namespace
//! and clients, and its history is checked and dropped before the next begins, which bounds memory
//! and checking time however long the run is.

mod backend;
pub mod check;
mod clients;
mod clock;
mod fault;
mod history;
mod keepsakes;
mod nemesis;
mod patroni;
mod picture;
mod plant;
mod procedures;
mod record;
mod report;
mod stage;
mod trials;
pub mod workload;

use std::fs;
use std::path::PathBuf;
use std::time::{Duration, Instant};

pub use backend::Setup;
pub use fault::Fault;
pub use history::{Episode, History};
pub use plant::Plant;
pub use record::{Answer, Call, Kind, Record};
pub use report::Report;
use stage::Stage;
use tokio::time::sleep;
pub use trials::Trial;

/// How long a round of a timed run lasts.
const ROUND: Duration = Duration::from_secs(60);

/// What to run.
#[derive(Clone)]
pub struct Plan {
    pub setup: Setup,
    /// Decides the faults, their victims and lengths, and what the clients ask for.
    pub seed: u64,
    /// How long to go on. Unset: until each of `faults` has happened once.
    pub time: Option<Duration>,
    pub faults: Vec<Fault>,
    pub trials: Vec<Trial>,
    /// The `leasehold` binaries that the servers take in turn. Empty: the one that was just built.
    pub programs: Vec<PathBuf>,
    /// Checks whose violations are counted but do not fail the run, as for an older release.
    pub excused: Vec<check::Promise>,
    /// The servers' `max_ttl`, and their `recovery_pause` too.
    pub max_ttl: Duration,
    /// The longest that a fault is left in place.
    pub longest_fault: Duration,
    /// How long a worker holds a lock, or rests between two. It sets the load.
    pub pace: Duration,
    /// Whether writes to the counter go through the fence.
    pub fence: bool,
    /// Whether Postgres flushes to disk. No fault needs it, but honest latencies do.
    pub fsync: bool,
    pub plant: Option<Plant>,
    /// A run with fewer answered calls fails.
    pub least_operations: u64,
    /// Where the summary and the picture go, and the evidence of a round that fails.
    pub output: PathBuf,
}

/// Carries out a plan. It stops after the first round that shows a violation.
pub async fn run(plan: &Plan) -> Report {
    run_and_keep_last_round(plan).await.0
}

/// Like [`run`], for those who would check the last round's history again.
pub async fn run_and_keep_last_round(plan: &Plan) -> (Report, History) {
    fs::create_dir_all(&plan.output).expect("the output directory");
    let mut stage = Stage::start(plan).await;
    let mut report = Report::new(plan);
    let mut deck = Deck { rng: fastrand::Rng::with_seed(plan.seed), cards: Vec::new() };
    loop {
        let time = plan.time.map(|time| time.saturating_sub(report.time()).min(ROUND));
        // Any harsher fault excuses the loss of a 15 s lease, so some rounds have none.
        let gentle: Vec<_> = plan.faults.iter().copied().filter(|one| one.is_gentle()).collect();
        let history = if report.rounds % 5 == 4 && !gentle.is_empty() {
            let mut deck = Deck { rng: deck.rng.fork(), cards: Vec::new() };
            round(&mut stage, report.rounds, &mut deck, &gentle, time).await
        } else {
            round(&mut stage, report.rounds, &mut deck, &plan.faults, time).await
        };
        report.add(&history, check::check(&history));
        let failed = !report.violations.is_empty();
        if failed {
            history.save(&plan.output);
            stage.save_logs(&plan.output);
        }
        let over = failed || plan.time.is_none_or(|time| report.time() >= time);
        if over {
            report.require_enough_work();
        }
        fs::write(plan.output.join("summary.txt"), report.to_string()).expect("the summary");
        fs::write(plan.output.join("run.svg"), report.picture()).expect("the picture");
        if over {
            return (report, history);
        }
        let (time, operations) = (report.time().as_secs(), report.operations());
        eprintln!("{time} s: {operations} operations, no violation");
    }
}

async fn round(
    stage: &mut Stage,
    number: u32,
    deck: &mut Deck,
    faults: &[Fault],
    time: Option<Duration>,
) -> History {
    let mut history = stage.begin_round(number, deck.rng.u64(..)).await;
    let began = Instant::now();
    while history.troubles.is_empty() {
        // The order of service can be judged only while nothing is failing.
        sleep(Duration::from_secs(1)).await;
        let over = time.map_or(history.episodes.len() == faults.len(), |t| began.elapsed() >= t);
        if over {
            break;
        }
        let Some(fault) = deck.draw(faults) else { continue };
        // Each fault has its own generator, so that timing cannot change the later ones.
        match nemesis::inflict(stage, fault, &mut deck.rng.fork()).await {
            Ok(episode) => history.episodes.push(episode),
            Err(trouble) => history.troubles.push(format!("after {fault}: {trouble}")),
        }
    }
    stage.end_round(&mut history).await;
    history
}

/// Deals every fault once before it deals any again.
struct Deck {
    rng: fastrand::Rng,
    cards: Vec<Fault>,
}

impl Deck {
    fn draw(&mut self, faults: &[Fault]) -> Option<Fault> {
        if self.cards.is_empty() {
            self.cards = faults.to_vec();
            self.rng.shuffle(&mut self.cards);
        }
        self.cards.pop()
    }
}
