//! Blocking Python can isolate a run's work, which then ends even if it ignores every signal.

use leasehold_tests::conformance::protocol::Offer;
use leasehold_tests::conformance::{Ledger, STEP};
use leasehold_tests::{Cluster, Signal};

use super::python;
use super::runs::{JOB, Operator, each_second};
use super::stage::SHORT;

#[derive(PartialEq)]
enum Mishap {
    Stop,
    TimeLimit,
    Runner(Signal),
}

async fn the_work_ends_before_the_next_run(mishap: Mishap) {
    let (cluster, ledger, client) = (Cluster::start(1).await, Ledger::default(), python());
    let (operator, endpoint) = (Operator(&cluster.servers[0]), cluster.endpoints());
    let (runner, standby) = tokio::join!(client.start(&endpoint), client.start(&endpoint));
    let max_hold = (mishap == Mishap::TimeLimit).then_some(6.0);
    let stubborn = each_second(SHORT, ledger.work("w").stubborn());
    let offer = Offer { isolated: true, max_hold, ..stubborn };
    runner.serve(offer.clone()).await;
    let first = ledger.begun(JOB, 0).await;
    standby.serve(offer).await;
    operator.wait_for_runners(2).await;

    match mishap {
        Mishap::Stop => operator.stop(&first).await,
        Mishap::TimeLimit => {}
        Mishap::Runner(signal) => runner.process.signal(signal),
    }

    let next = ledger.begun(JOB, 1).await;
    runner.process.signal(Signal::SIGCONT);
    ledger.goes_on_for(&next, 25 * STEP).await;
    ledger.assert_in_turn(JOB);
    assert_eq!(operator.ended_run(&first).await.timed_out, mishap == Mishap::TimeLimit);
}

#[tokio::test]
async fn a_stop_ends_isolated_work() {
    the_work_ends_before_the_next_run(Mishap::Stop).await;
}

#[tokio::test]
async fn a_time_limit_ends_isolated_work() {
    the_work_ends_before_the_next_run(Mishap::TimeLimit).await;
}

#[tokio::test]
async fn isolated_work_ends_with_a_killed_runner() {
    the_work_ends_before_the_next_run(Mishap::Runner(Signal::SIGKILL)).await;
}

#[tokio::test]
async fn isolated_work_ends_while_its_runner_is_frozen() {
    the_work_ends_before_the_next_run(Mishap::Runner(Signal::SIGSTOP)).await;
}
