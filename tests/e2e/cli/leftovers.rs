//! Work that a command leaves in the background, and that is cut short, is not taken for done.

use leasehold_tests::run;

use super::jobs::{runner, runs};
use super::{Stage, assert_exit};

const SAID: &str = "left processes running";

#[tokio::test]
async fn work_that_sh_puts_in_the_background_is_reported_and_not_marked_done() {
    let stage = Stage::new(1).await;
    stage.write("keys", "k\n");
    stage.write("load.sh", "test -e quick || sleep 60; echo loaded");
    for wrapper in ["run -q k", "claim --count 1 --keys-from keys"] {
        let arguments = format!("{wrapper} --once {} --", &wrapper[..3]);
        let load = async |shell| {
            run(stage.command(&arguments).args([shell, "-c", "sh load.sh &>> log"])).await
        };

        assert_exit(&load("dash").await, 0, SAID);

        let event = &stage.json("history k").await[0];
        assert_eq!(event["outcome"], "OUTCOME_FAILED");
        assert!(event["message"].as_str().unwrap().contains(SAID), "{event}");
        stage.write("quick", "");
        assert_eq!(load("bash").await.stderr, "");
        load("bash").await;
        assert_eq!(stage.read("log"), "loaded\n");
        stage.sh("rm quick log").await.success();
    }
}

#[tokio::test]
async fn a_jobs_run_whose_leftovers_were_stopped_has_failed() {
    let stage = Stage::new(1).await;
    let runner = runner(&stage, "pod", &[], "sleep 60 &").await;

    let pressed = stage.run("trigger report --wait").await;

    assert!(pressed.code == Some(1) && pressed.stdout.contains(SAID), "{pressed:?}");
    assert_eq!(runs(&stage, "FAILED").await.len(), 1);
    runner.wait_for_stderr(SAID).await;
}

#[tokio::test]
async fn a_process_that_ends_just_after_the_command_is_no_leftover() {
    let stage = Stage::new(1).await;
    // It waits for the command's end, and needs no new process, which could be slow to start.
    let script = r#"exec > >(read -r -d '' text; printf %s "$text" >> log); echo done"#;
    for _ in 0..2 {
        let output = run(stage.command("run -q --once m k -- bash -c").arg(script)).await;
        assert_eq!((output.code, &*output.stderr), (Some(0), ""));
    }
    assert_eq!(stage.read("log"), "done");
}
