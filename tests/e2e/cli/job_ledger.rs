//! Whatever befalls a runner, no two runs of its job are at work together. The judge is a file to
//! which the work itself writes.

use futures_util::future::join_all;
use leasehold_tests::{Process, eventually};
use nix::sys::signal::Signal;

use super::Stage;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Mishap {
    Killed,
    Frozen,
    Stopped,
    TimedOut,
}

/// A child of the command appends the run's token to a file named for the job, again and again.
const WORK: &str = "while :; do echo $LEASEHOLD_FENCING_TOKEN >> $LEASEHOLD_KEY; sleep 0.05; done &
    wait";

async fn runs_never_overlap(stage: &Stage, mishap: Mishap, prelude: &str) {
    let name = format!("{mishap:?}");
    let ledger = || -> Vec<i64> { stage.read(&name).lines().flat_map(str::parse).collect() };
    let limit = if mishap == Mishap::TimedOut { "--max-hold 4s" } else { "" };
    let runner = || {
        let mut command = stage.command(&format!("job {name} --ttl 4s {limit} --cron"));
        Process::spawn(command.args(["@every 1s", "--", "sh", "-c", &format!("{prelude}{WORK}")]))
    };
    let first = runner();
    eventually("the first run", async || !ledger().is_empty()).await;
    let _second = runner();
    eventually("the second runner", async || {
        !stage.json(&format!("jobs {name}")).await[0]["runners"][1].is_null()
    })
    .await;
    let interrupted = *ledger().last().unwrap();

    match mishap {
        Mishap::Killed => first.signal(Signal::SIGKILL),
        Mishap::Frozen => first.signal(Signal::SIGSTOP),
        Mishap::Stopped => drop(stage.run(&format!("stop {name}")).await.success()),
        Mishap::TimedOut => {}
    }

    let later_steps = || ledger().into_iter().filter(|token| *token > interrupted).count();
    eventually("the next run", async || later_steps() > 0).await;
    first.signal(Signal::SIGCONT);
    eventually("more of the next run", async || later_steps() > 15).await;
    let runs = stage.json(&format!("jobs {name}")).await.remove(0)["runs"].to_string();
    assert_eq!(runs.contains(r#""timedOut":true"#), mishap == Mishap::TimedOut, "{runs}");
    let ledger = ledger();
    assert!(ledger.is_sorted(), "{mishap:?}: an earlier run wrote during a later one: {ledger:?}");
}

async fn each_mishap(prelude: &str) {
    let stage = Stage::new(1).await;
    let mishaps = [Mishap::Killed, Mishap::Frozen, Mishap::Stopped, Mishap::TimedOut];
    join_all(mishaps.map(|mishap| runs_never_overlap(&stage, mishap, prelude))).await;
}

#[tokio::test]
async fn a_killed_frozen_stopped_or_timed_out_runner_never_works_beside_the_next() {
    each_mishap("").await;
}

#[tokio::test]
async fn a_command_that_ignores_term_never_works_beside_the_next_run() {
    each_mishap("trap '' TERM; ").await;
}
