//! `job --catch-up` and `--retries`, `stop` and `delete`.

use std::time::Duration;

use jiff::Timestamp;
use leasehold_tests::{PATIENCE, Process, eventually, eventually_within};
use nix::sys::signal::Signal;

use super::jobs::{job, runner, runs};
use super::{Stage, UNTIL_FINISH, assert_exit};

#[tokio::test]
async fn a_time_missed_for_want_of_a_runner_runs_once_when_one_returns() {
    let stage = Stage::new(1).await;
    let due = Timestamp::from_second(Timestamp::now().as_second() + 10).unwrap();
    let daily = due.strftime("%S %M %H * * *").to_string();
    let options = ["--cron", &daily, "--catch-up", "1h"];
    let script = "echo $LEASEHOLD_SCHEDULED_TIME >> log";
    let mut away = runner(&stage, "old", &options, script).await;
    away.signal(Signal::SIGTERM);
    away.wait().await.success();
    // The time lapses 30 s after it has come.
    let lapsed = async || !runs(&stage, "LAPSED").await.is_empty();
    eventually_within(Duration::from_secs(40) + PATIENCE, "the lapse", lapsed).await;
    assert_eq!(job(&stage).await["overdue"], true);

    let _back =
        tokio::join!(runner(&stage, "a", &options, script), runner(&stage, "b", &options, script));

    eventually("the late run", async || !runs(&stage, "SUCCEEDED").await.is_empty()).await;
    assert_eq!(stage.read("log"), format!("{due}\n"));
    assert_eq!(job(&stage).await["overdue"], false);
    assert!(stage.run("jobs report").await.success().contains("catch-up"));
}

#[tokio::test]
async fn a_job_stays_overdue_however_often_it_is_tried_by_hand() {
    let stage = Stage::new(1).await;
    let due = Timestamp::from_second(Timestamp::now().as_second() + 10).unwrap();
    let daily = due.strftime("%S %M %H * * *").to_string();
    let _runner = runner(&stage, "pod", &["--cron", &daily], "test -e mended").await;
    eventually("the failure", async || job(&stage).await["overdue"] == true).await;

    for _ in 0..21 {
        assert_eq!(stage.run("trigger report --wait").await.code, Some(1));
    }

    assert_eq!(job(&stage).await["overdue"], true);
    stage.write("mended", "");
    stage.run("trigger report --wait").await.success();
    assert_eq!(job(&stage).await["overdue"], false);
}

#[tokio::test]
async fn a_lost_run_is_tried_again_on_another_runner_and_trigger_follows_it() {
    let stage = Stage::new(2).await;
    let options = ["--retries", "1", "--keep-output", "--ttl", "4s"];
    let doomed = runner(&stage, "doomed", &options, UNTIL_FINISH).await;
    let mut press = Process::spawn(&mut stage.command("trigger report --wait"));
    press.wait_for_stdout("started").await;
    let _spare = runner(&stage, "spare", &options, "echo attempt $LEASEHOLD_ATTEMPT").await;

    doomed.signal(Signal::SIGKILL);

    let pressed = press.wait().await;
    assert_exit(&pressed, 0, "attempt 1 did not succeed");
    assert_eq!(pressed.stdout, "started\nattempt 2\nsucceeded, attempt 2, exit code 0\n");
    let run = &runs(&stage, "SUCCEEDED").await[0];
    let earlier = &run["earlierAttempts"][0];
    assert!(earlier["runner"] == "doomed" && earlier["state"] == "RUN_STATE_LOST", "{run}");
    assert_eq!(stage.run("logs report --attempt 1").await.success(), "started\n");
    assert!(stage.run("jobs report").await.success().contains("attempt 1, its lease expired"));
}

#[tokio::test]
async fn a_stopped_run_ends_and_is_not_tried_again() {
    let stage = Stage::new(1).await;
    let script = format!("trap 'echo bye; exit 1' TERM; {UNTIL_FINISH}");
    let options = ["--retries", "5", "--keep-output", "--ttl", "6s"];
    let _runner = runner(&stage, "pod", &options, &script).await;
    assert_exit(&stage.run("stop report").await, 1, "no run to stop");
    let mut press = Process::spawn(&mut stage.command("trigger report --wait"));
    press.wait_for_stdout("started").await;

    let stopped = stage.json("stop report --reason stuck").await.remove(0);

    let pressed = press.wait().await;
    assert_eq!(pressed.code, Some(74));
    assert!(
        pressed.stdout.contains("bye\n")
            && pressed.stdout.ends_with("stopped, by 127.0.0.1: stuck\n")
    );
    assert_eq!(stopped["stopping"], true);
    let ended = runs(&stage, "LOST").await.remove(0);
    stage.write("finish", "");
    stage.run("trigger report --wait").await.success();
    let repeat = format!("stop report {}", stopped["runId"].as_str().unwrap());
    assert_eq!(stage.json(&repeat).await[0], ended);
}

#[tokio::test]
async fn a_job_is_deleted_once_its_runners_have_gone() {
    let stage = Stage::new(1).await;
    let mut runner = runner(&stage, "pod", &["--cron", "@daily", "--keep-output"], "echo hi").await;
    stage.run("trigger report --wait").await.success();
    assert_exit(&stage.run("delete report").await, 75, "runner");
    runner.signal(Signal::SIGTERM);
    runner.wait().await.success();

    stage.run("delete report --reason retired").await.success();

    assert!(stage.json("jobs").await.is_empty());
    assert_exit(&stage.run("delete report").await, 1, "no job");
    assert_exit(&stage.run("logs report").await, 1, "no runner has offered");
    let event = &stage.json("history report").await[0];
    assert!(event["kind"] == "EVENT_KIND_DELETED" && event["message"] == "retired", "{event}");
}

#[tokio::test]
async fn the_next_times_show_their_weekday_in_the_jobs_own_zone() {
    let stage = Stage::new(1).await;
    let _runner = runner(&stage, "pod", &["--cron", "TZ=Asia/Tokyo 0 7 * * Monday"], "true").await;

    let shown = stage.run("jobs report").await.success();

    let is_time = |line: &&str| line.starts_with("Mon ") && line.contains("07:00:00 JST");
    assert_eq!(shown.lines().filter(is_time).count(), 5, "{shown}");
}
