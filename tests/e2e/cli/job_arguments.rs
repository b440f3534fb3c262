//! A job's parameters, the person who asked for a run, its progress, and the alert for a long one.

use leasehold_tests::{Process, eventually, eventually_some, http, run};
use serde_json::json;

use super::jobs::{job, runner, runs};
use super::{Stage, UNTIL_FINISH, assert_exit};

const PARAMETERS: &[&str] = &["--param", "customer", "--param", "depth=a=1"];

#[tokio::test]
async fn the_command_gets_its_own_arguments_as_variables_and_in_no_other_way() {
    let stage = Stage::new(1).await;
    let script = r#"env -0 | grep -z ^LEASEHOLD_ARG_ | sort -z > given; echo "$#" >> given"#;
    let mut command = stage.wrap(&format!("job report {}", PARAMETERS.join(" ")), script);
    command.env("LEASEHOLD_ARG_STALE", "x").env("LEASEHOLD_ARG_DEPTH", "x");
    let _runner = Process::spawn(&mut command);
    eventually("the runner", async || job(&stage).await["runners"][0].is_object()).await;
    let value = "4 2; $(touch broken)\n\u{1b}[2J=é";

    let mut press = stage.command("trigger report --wait --on-behalf-of alice --arg");
    run(press.arg(format!("customer={value}"))).await.success();

    let given = format!("LEASEHOLD_ARG_CUSTOMER={value}\0LEASEHOLD_ARG_DEPTH=a=1\0{}\n", 0);
    assert_eq!(stage.read("given"), given);
    assert!(!stage.path("broken").exists());
    let shown = stage.run("jobs report").await.success();
    for part in ["127.0.0.1", " on behalf of alice", "customer (required), depth=", "4 2; $(touch"]
    {
        assert!(shown.contains(part) && !shown.contains('\u{1b}'), "{shown}");
    }
    let history = stage.run("history report").await.success();
    assert!(history.contains("on behalf of alice") && !history.contains("touch"), "{history}");
}

#[tokio::test]
async fn parameters_and_arguments_that_cannot_work_are_refused_with_the_cause() {
    let stage = Stage::new(1).await;
    let long = "x".repeat(2048);
    for (options, cause) in [
        ("--param Customer", "a-z 0-9 _"),
        ("--param dry-run=no", "a-z 0-9 _"),
        ("--param a --param a=1", "twice"),
        ("--param a --cron @daily", "no default"),
        (&format!("--param a={long}"), "the limit is 2048"),
    ] {
        assert_exit(&stage.run_script(&format!("job report {options}"), "true").await, 2, cause);
    }
    let _runner = runner(&stage, "pod", PARAMETERS, "true").await;
    for (options, cause) in [
        ("", "lacks \"customer\""),
        ("--arg customer=1 --arg dept=2", "unknown name \"dept\""),
        ("--arg customer=1 --arg customer=2", "twice"),
        ("--arg customer", "NAME=VALUE"),
        (&format!("--arg customer={long}"), "the limit is 2048"),
    ] {
        assert_exit(&stage.run(&format!("trigger report {options}")).await, 2, cause);
    }
    assert!(job(&stage).await["runs"][0].is_null());
}

#[tokio::test]
async fn no_run_gets_arguments_while_a_server_that_would_drop_them_is_alive() {
    let stage = Stage::new(1).await;
    let _runner = runner(&stage, "pod", PARAMETERS, "true").await;
    let database = &stage.cluster.database;
    let minute = 60_000_000;
    let heartbeat_of_0_1_1 = format!(
        "SELECT leasehold.heartbeat(7, 0, '[]', false, {minute}, leasehold.clock() + {minute}, false, 0)"
    );
    database.execute(&heartbeat_of_0_1_1).await;

    assert_exit(&stage.run("trigger report --arg customer=42").await, 2, "every server is 0.1.2");

    database.execute("UPDATE leasehold.servers SET alive_until = 0 WHERE id = 7").await;
    stage.run("trigger report --arg customer=42 --wait").await.success();
}

#[tokio::test]
async fn arguments_are_not_sent_to_a_server_that_shows_no_parameters() {
    let stage = Stage::new(1).await;
    assert_exit(&stage.run("trigger report --arg a=1").await, 69, "no runner");
    let _runner = runner(&stage, "pod", &[], "true").await;

    assert_exit(&stage.run("trigger report --arg a=1").await, 2, "older than 0.1.2");

    assert!(job(&stage).await["runs"][0].is_null());
}

#[tokio::test]
async fn a_long_run_shows_its_progress_and_raises_an_alert_until_it_ends() {
    let stage = Stage::new(1).await;
    let script = format!(
        r#"echo "2/5 copying" > "$LEASEHOLD_PROGRESS_FILE"; {UNTIL_FINISH}
        echo "90% checking" >> "$LEASEHOLD_PROGRESS_FILE"; exit 1"#
    );
    let _runner = runner(&stage, "pod", &["--alert-after", "1s"], &script).await;
    let has_too_long = async |count: u8| {
        let metrics = http::send("GET", &stage.cluster.servers[0].url("/metrics"), &[], "").await;
        metrics.body.contains(&format!("leasehold_jobs_too_long {count}\n"))
    };

    stage.run("trigger report").await.success();

    eventually("the alert", async || has_too_long(1).await).await;
    eventually("the progress", async || {
        let shown = stage.run("jobs report").await.success();
        shown.contains("at 40%, copying, has gone on too long")
            && shown.contains("report  too long")
    })
    .await;
    stage.write("finish", "");
    let failed = eventually_some("the end", async || runs(&stage, "FAILED").await.pop()).await;
    assert_eq!(failed["progress"], json!({"fraction": 0.9, "message": "checking"}));
    eventually("the alert to end", async || has_too_long(0).await).await;
}
