//! A run's arguments, output and progress, as the runner gives them and as whoever triggers it sees them.

use leasehold_proto::v1::Progress;
use leasehold_tests::conformance::protocol::{Error, Event, Offer, Trigger, Work};
use leasehold_tests::conformance::{Call, Ledger};

use crate::conformance::runs::{JOB, Operator, on_demand};
use crate::conformance::stage::{Client, LONG, Stage};

/// Text that a shell, a page or a careless encoder would change.
const CUSTOMER: &str = "42; $(x) <b>\"é🙂\\";

fn reporting(work: Work) -> Offer {
    let params = [("customer".into(), None), ("depth".into(), Some("1".into()))].into();
    Offer { params, keep_output: true, ..on_demand(LONG, Work { report: true, ..work }) }
}

fn press(name: &str) -> Trigger {
    let args = [(name.into(), CUSTOMER.into())].into();
    Trigger { job: JOB.into(), args, on_behalf_of: Some("alice".into()) }
}

fn arguments_as_output() -> String {
    format!("customer={CUSTOMER}\ndepth=1\n")
}

/// What a follower has been told so far.
#[derive(Debug, Default)]
struct Seen {
    output: String,
    is_halfway: bool,
    succeeded: Option<bool>,
}

impl Seen {
    async fn until(&mut self, call: &Call<'_>, is_enough: impl Fn(&Self) -> bool) {
        while !is_enough(self) {
            assert!(self.succeeded.is_none(), "the following ended early: {self:?}");
            match call.next().await {
                Event::Output { text } => self.output += &text,
                Event::Progress { fraction, message } => {
                    self.is_halfway = (fraction, message.as_str()) == (Some(0.5), "halfway");
                }
                Event::Finished { succeeded } => self.succeeded = Some(succeeded),
                other => panic!("expected news of the run, not {other:?}"),
            }
        }
    }
}

pub async fn a_run_gets_its_arguments_in_each_attempt_and_is_followed_to_its_end(client: &Client) {
    let (stage, ledger) = (Stage::start(client).await, Ledger::default());
    let operator = Operator(&stage.server);
    stage.driver.serve(Offer { retries: Some(1), ..reporting(ledger.work("w")) }).await;
    operator.wait_for_runners(1).await;
    stage.driver.trigger(press("custom")).await.fails_with(Error::Invalid).await;

    let (call, mut seen) = (stage.driver.trigger(press("customer")).await, Seen::default());

    seen.until(&call, |seen| seen.is_halfway && seen.output == arguments_as_output()).await;
    ledger.fail(&ledger.begun(JOB, 0).await);
    let retry = ledger.begun(JOB, 1).await;
    ledger.finish(&retry);
    seen.until(&call, |seen| seen.succeeded.is_some()).await;
    assert_eq!(seen.succeeded, Some(true));
    // A client may end a failed attempt's output with the failure's traceback.
    let parts: Vec<&str> = seen.output.split(arguments_as_output().as_str()).collect();
    let ["", trace, ""] = parts[..] else { panic!("not the output of two attempts: {seen:?}") };
    assert!(trace.is_empty() || trace.contains("planned failure"), "{seen:?}");
    let run = operator.ended_run(&retry).await;
    assert_eq!(run.on_behalf_of, "alice");
    assert!(!["", "alice"].contains(&run.triggered_by.as_str()), "{run:?}");
}

pub async fn the_last_output_and_progress_of_a_short_run_are_kept(client: &Client) {
    let (stage, ledger) = (Stage::start(client).await, Ledger::default());
    let operator = Operator(&stage.server);
    stage.driver.serve(reporting(ledger.work("w").of_steps(1))).await;
    operator.wait_for_runners(1).await;

    let (call, mut seen) = (stage.driver.trigger(press("customer")).await, Seen::default());

    seen.until(&call, |seen| seen.succeeded.is_some()).await;
    assert_eq!((seen.succeeded, seen.output), (Some(true), arguments_as_output()));
    let halfway = Progress { message: "halfway".into(), fraction: Some(0.5) };
    assert_eq!(operator.job().await.runs[0].progress, Some(halfway));
}
