//! The unit that docs/cli.md shows. No systemd runs here: the test signals as its `KillMode` says.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;

use leasehold_tests::{Process, command, leasehold_path, repository, run};
use nix::sys::signal::{Signal, kill};

use super::{NOTES_SIGNALS, Stage};

#[tokio::test]
async fn stopping_the_documented_unit_sends_the_command_one_term() {
    let stage = Stage::new(1).await;
    let page = fs::read_to_string(repository().join("docs/cli.md")).unwrap();
    let unit = page.split_once("```ini\n").unwrap().1.split_once("```").unwrap().0;
    let unit = unit.replace("/usr/local/bin/leasehold", leasehold_path().to_str().unwrap());
    let value = |name| unit.lines().find_map(|line| line.strip_prefix(name));
    stage.write("apply.service", &unit);
    let verified =
        run(command("systemd-analyze").arg("verify").arg(stage.path("apply.service"))).await;
    // A line that it does not understand is only a warning.
    assert!(!verified.stderr.contains("apply.service"), "{}", verified.stderr);
    verified.success();
    stage.write("terraform", format!("#!/bin/sh\necho $$ > pid; {NOTES_SIGNALS}"));
    fs::set_permissions(stage.path("terraform"), Permissions::from_mode(0o755)).unwrap();
    let start = format!("PATH=$PWD:$PATH exec {}", value("ExecStart=").unwrap());
    let mut main = Process::spawn(&mut stage.shell("sh", &start));
    main.wait_for_stdout("started").await;

    main.signal(Signal::SIGTERM);
    main.wait_for_stdout("TERM").await;
    if value("KillMode=") != Some("mixed") {
        kill(stage.pid("pid").await, Signal::SIGTERM).unwrap();
    }

    stage.write("finish", "");
    assert_eq!(main.wait().await.success(), "started\nTERM\n");
}
