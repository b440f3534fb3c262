//! A job's work through a Stop, a time limit, a retry and its runner's end, judged by the ledger.

use std::time::Duration;

use leasehold_proto::v1::{Run, RunState};
use leasehold_tests::conformance::protocol::{Error, Event, Kind, Offer, Op, Task};
use leasehold_tests::conformance::{Driver, Ledger, STEP, Spell};
use leasehold_tests::{Server, Signal, eventually, eventually_within, leasehold, run};

use crate::conformance::runs::{JOB, Operator, each_second, on_demand};
use crate::conformance::stage::{Client, LONG, SHORT, Stage, task};

/// A run under way on the stage's driver, and a second runner that stands by.
struct Running {
    stage: Stage,
    ledger: Ledger,
    first: Spell,
    standby: Driver,
}

impl Running {
    async fn start(client: &Client, offer: impl Fn(&Ledger) -> Offer) -> Self {
        let (stage, ledger) = (Stage::start(client).await, Ledger::default());
        let standby = client.start(&stage.server.endpoint()).await;
        let (offer, operator) = (offer(&ledger), Operator(&stage.server));
        stage.driver.serve(offer.clone()).await;
        if offer.cron.is_none() {
            operator.trigger().await;
        }
        let first = ledger.begun(JOB, 0).await;
        standby.serve(Offer { work: ledger.work("standby"), ..offer }).await;
        operator.wait_for_runners(2).await;
        Self { stage, ledger, first, standby }
    }

    fn operator(&self) -> Operator<'_> {
        Operator(&self.stage.server)
    }

    /// Waits until the next run is well under way, and asserts that the first did not overlap it.
    async fn next_in_turn(&self) -> Spell {
        let next = self.ledger.begun(JOB, 1).await;
        self.ledger.goes_on_for(&next, 5 * STEP).await;
        self.ledger.assert_in_turn(JOB);
        next
    }

    /// Lets work that was told to stop go on for longer than its lease could have lasted.
    async fn outlast_the_lease(&self) -> Run {
        self.ledger.told(&self.first).await;
        self.ledger.goes_on_for(&self.first, SHORT + Duration::from_secs(2)).await;
        self.ledger.assert_in_turn(JOB);
        let run = self.operator().run(&self.first, |_| true).await;
        assert!(run.stopping && run.state() == RunState::Running, "not stopping: {run:?}");
        self.ledger.finish(&self.first);
        let run = self.operator().ended_run(&self.first).await;
        self.next_in_turn().await;
        run
    }
}

fn with_retry(offer: Offer) -> Offer {
    Offer { retries: Some(1), ..offer }
}

fn with_limit(offer: Offer) -> Offer {
    Offer { max_hold: Some(3.0), ..offer }
}

pub async fn a_stop_tells_the_work_at_once_and_the_run_is_not_tried_again(client: &Client) {
    let (stage, ledger) = (Stage::start(client).await, Ledger::default());
    let operator = Operator(&stage.server);
    stage.driver.serve(with_retry(on_demand(LONG, ledger.work("w")))).await;
    operator.trigger().await;
    let spell = ledger.begun(JOB, 0).await;

    operator.stop(&spell).await;

    // The first renewal would bring the news only after 9 s.
    let is_told = async || ledger.latest(&spell).was_told;
    eventually_within(Duration::from_secs(7), "the work to be told at once", is_told).await;
    let run = operator.ended_run(&spell).await;
    assert!(ledger.latest(&spell).has_ended, "the run ended before its work");
    assert!(!run.stopped_by.is_empty() && run.retry_time.is_none() && !run.timed_out, "{run:?}");
    stage.server.wait_until_free(JOB).await;
}

pub async fn a_time_limit_tells_the_work_and_the_run_says_so(client: &Client) {
    let job = Running::start(client, |ledger| with_limit(on_demand(LONG, ledger.work("w")))).await;
    let run = job.operator().ended_run(&job.first).await;
    assert!(run.timed_out && run.state() == RunState::Failed, "{run:?}");
    assert!(run.message.contains("time limit"), "{run:?}");
    job.ledger.told(&job.first).await;
    job.operator().trigger().await;
    job.next_in_turn().await;
}

pub async fn no_run_starts_beside_work_that_ignores_a_stop(client: &Client) {
    let job =
        Running::start(client, |ledger| each_second(SHORT, ledger.work("w").stubborn())).await;
    job.operator().stop(&job.first).await;
    let run = job.outlast_the_lease().await;
    assert!(!run.stopped_by.is_empty() && run.state() != RunState::Succeeded, "{run:?}");
}

pub async fn no_run_starts_beside_work_that_ignores_its_time_limit(client: &Client) {
    let offer = |ledger: &Ledger| with_limit(each_second(SHORT, ledger.work("w").stubborn()));
    let run = Running::start(client, offer).await.outlast_the_lease().await;
    assert!(run.timed_out && run.state() == RunState::Failed, "{run:?}");
}

pub async fn an_operator_can_free_the_key_of_work_that_will_not_stop(client: &Client) {
    let job = Running::start(client, |ledger| each_second(LONG, ledger.work("w").stubborn())).await;
    job.operator().stop(&job.first).await;
    job.ledger.told(&job.first).await;

    job.stage.revoke(job.stage.holder(JOB).await, true).await;

    let next = job.ledger.begun(JOB, 1).await;
    assert!(next.name == "standby" && next.token > job.first.token, "{next:?}");
    // The end of the old work must not disturb the new run.
    job.ledger.finish(&job.first);
    job.ledger.ended(&job.first).await;
    job.ledger.finish(&next);
    assert_eq!(job.operator().ended_run(&next).await.state(), RunState::Succeeded);
}

pub async fn a_failed_run_is_tried_again_after_its_work_has_ended(client: &Client) {
    let job = Running::start(client, |ledger| with_retry(on_demand(LONG, ledger.work("w")))).await;
    job.ledger.fail(&job.first);
    let retry = job.next_in_turn().await;
    job.ledger.finish(&retry);
    let run = job.operator().ended_run(&retry).await;
    assert_eq!((run.state(), run.attempt), (RunState::Succeeded, 2));
    let failed = &run.earlier_attempts[0];
    assert_eq!((failed.state(), failed.token), (RunState::Failed, job.first.token));
    assert!(failed.message.contains("planned failure"), "{failed:?}");
}

pub async fn the_run_of_a_killed_runner_is_tried_again_by_another(client: &Client) {
    let job = Running::start(client, |ledger| with_retry(on_demand(SHORT, ledger.work("w")))).await;
    job.stage.driver.process.signal(Signal::SIGKILL);
    let retry = job.next_in_turn().await;
    let run = job.operator().run(&retry, |_| true).await;
    assert_eq!((&*retry.name, run.earlier_attempts[0].state()), ("standby", RunState::Lost));
}

pub async fn a_frozen_runner_stops_its_work_as_it_wakes(client: &Client) {
    let job = Running::start(client, |ledger| each_second(SHORT, ledger.work("w"))).await;
    job.stage.driver.process.signal(Signal::SIGSTOP);
    let next = job.next_in_turn().await;

    job.stage.driver.process.signal(Signal::SIGCONT);

    job.ledger.ended(&job.first).await;
    // Only a fence can stop the step that it was frozen in.
    let late_steps = job.ledger.latest(&job.first).steps_after(&next);
    assert!(late_steps <= 1, "it took {late_steps} steps beside the next run");
    job.ledger.goes_on_for(&next, 5 * STEP).await;
}

pub async fn a_runner_that_is_cut_off_stops_its_work_and_comes_back(client: &Client) {
    let job = Running::start(client, |ledger| each_second(SHORT, ledger.work("w"))).await;
    job.stage.link.cut();
    let next = job.next_in_turn().await;
    job.ledger.told(&job.first).await;
    assert_eq!(job.operator().ended_run(&job.first).await.state(), RunState::Lost);

    job.stage.link.heal();
    job.standby.process.signal(Signal::SIGKILL);
    let later = job.ledger.begun(JOB, 2).await;
    assert_eq!([&*next.name, &*later.name], ["standby", "w"]);
    job.ledger.assert_in_turn(JOB);
}

pub async fn a_runner_finishes_its_run_before_it_leaves(client: &Client) {
    let (stage, ledger) = (Stage::start(client).await, Ledger::default());
    let operator = Operator(&stage.server);
    let runner = stage.driver.serve(on_demand(LONG, ledger.work("w"))).await;
    operator.trigger().await;
    let spell = ledger.begun(JOB, 0).await;

    runner.send(Op::Cancel).await;

    ledger.goes_on_for(&spell, 25 * STEP).await;
    ledger.finish(&spell);
    assert_eq!(runner.next().await, Event::Served);
    assert!(!ledger.latest(&spell).was_told);
    let job = operator.job().await;
    assert_eq!((job.runs[0].state(), job.runners.len()), (RunState::Succeeded, 0));
}

pub async fn a_brief_denial_ends_no_established_runner_or_candidate(client: &Client) {
    let (stage, ledger) = (Stage::start(client).await, Ledger::default());
    let directory = tempfile::tempdir().unwrap();
    let callers = directory.path().join("callers.toml");
    let mut make_key = leasehold();
    make_key.args(["api-key", "someone", "--role", "else=client", "--callers-file"]).arg(&callers);
    run(&mut make_key).await.success();
    let denier = Server::builder(&stage.cluster.database.url()).setting("callers_file", &callers);
    let denier = denier.start().await;

    let offer = on_demand(SHORT, ledger.work("runner").of_steps(1));
    let candidacy = task(Kind::Elect, &["k"], SHORT, ledger.work("leader"));
    let runner = stage.driver.serve(offer.clone()).await;
    let candidate = stage.driver.work(candidacy.clone()).await;
    let term = ledger.begun("k", 0).await;
    Operator(&stage.server).trigger().await;
    Operator(&stage.server).ended_run(&ledger.begun(JOB, 0).await).await;

    stage.link.redirect(denier.address());
    stage.driver.serve(Offer { job: "new".into(), ..offer }).await.fails_with(Error::Denied).await;
    let newcomer = Task { keys: vec!["new".into()], ..candidacy };
    stage.driver.work(newcomer).await.fails_with(Error::Denied).await;
    ledger.ended(&term).await;
    let enough = stage.link.requests() + 6;
    eventually("more denials", async || {
        assert_eq!([runner.unread(), candidate.unread()], [None, None], "it gave up");
        stage.link.requests() >= enough
    })
    .await;
    stage.link.redirect(stage.server.address());

    ledger.begun("k", 1).await;
    Operator(&stage.server).trigger().await;
    ledger.begun(JOB, 1).await;
}
