//! `job --drain`.

use leasehold_tests::{Process, eventually};
use nix::sys::signal::Signal::{SIGINT, SIGTERM, SIGUSR1};

use super::jobs::{job, runner, runs};
use super::{NOTES_SIGNALS, Stage};

/// A runner that has been sent TERM during a run.
async fn draining(stage: &Stage, options: &[&str]) -> Process {
    let runner = runner(stage, "old", options, NOTES_SIGNALS).await;
    // A schedule may have started the run already.
    stage.run("trigger report").await;
    runner.wait_for_stdout("started").await;
    runner.signal(SIGTERM);
    runner.wait_for_stderr("draining").await;
    runner
}

#[tokio::test]
async fn a_draining_runner_finishes_its_run_undisturbed_and_is_not_available_for_another() {
    let stage = Stage::new(1).await;
    let mut old = draining(&stage, &["--drain", "1h", "--cron", "* * * * * *"]).await;

    eventually("it to leave", async || job(&stage).await["runners"][0].is_null()).await;
    old.signal(SIGUSR1);
    old.wait_for_stdout("USR1").await;
    assert_eq!(runs(&stage, "RUNNING").await.len(), 1);
    stage.write("finish", "");

    assert_eq!(old.wait().await.success(), "started\nUSR1\n");
    assert_eq!(runs(&stage, "SUCCEEDED").await[0]["runner"], "old");
}

#[tokio::test]
async fn a_run_gets_one_signal_when_the_drain_is_over_or_a_second_signal_ends_it() {
    for (drain, second, got) in
        [("1s", None, "TERM"), ("1h", Some(SIGTERM), "TERM"), ("1h", Some(SIGINT), "INT")]
    {
        let stage = Stage::new(1).await;
        let mut old = draining(&stage, &["--drain", drain]).await;

        second.into_iter().for_each(|signal| old.signal(signal));

        old.wait_for_stdout(got).await;
        assert!(!stage.is_free("report").await);
        stage.write("finish", "");
        assert_eq!(old.wait().await.success(), format!("started\n{got}\n"));
    }
}

#[tokio::test]
async fn an_idle_runner_has_nothing_to_drain() {
    let stage = Stage::new(1).await;
    let mut idle = runner(&stage, "pod", &["--drain", "1h"], "true").await;

    idle.signal(SIGTERM);

    idle.wait().await.success();
}

#[tokio::test]
async fn an_operator_can_stop_a_run_that_is_being_drained() {
    let stage = Stage::new(1).await;
    let mut old = draining(&stage, &["--drain", "1h"]).await;
    eventually("it to leave", async || job(&stage).await["runners"][0].is_null()).await;

    stage.run("stop report").await.success();

    assert_eq!(old.wait().await.success(), "started\nTERM\n");
}
