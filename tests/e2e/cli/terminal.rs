//! Wrapped commands on a pseudo-terminal.

use std::fs::File;
use std::io::{Read, Write};
use std::sync::{Arc, Mutex};

use leasehold_tests::{command, eventually, leasehold_path, within};

use super::jobs::runner;
use super::{Stage, UNTIL_FINISH};

/// A program that leads a session on a terminal, with a person at its keyboard.
struct Session {
    keyboard: File,
    screen: Arc<Mutex<String>>,
    leader: tokio::process::Child,
}

impl Session {
    fn open(stage: &Stage, program: &[&str]) -> Self {
        let pty = nix::pty::openpty(None, None).unwrap();
        let leader = command("setsid")
            .arg("--ctty")
            .args(program)
            .current_dir(&stage.directory)
            .env("LEASEHOLD_ENDPOINT", stage.cluster.endpoints())
            .env("LH", leasehold_path())
            .env("HISTFILE", "")
            .stdin(pty.slave.try_clone().unwrap())
            .stdout(pty.slave.try_clone().unwrap())
            .stderr(pty.slave)
            .kill_on_drop(true)
            .spawn()
            .unwrap();
        let keyboard = File::from(pty.master);
        let screen = Arc::new(Mutex::new(String::new()));
        let (mut display, shown) = (keyboard.try_clone().unwrap(), screen.clone());
        std::thread::spawn(move || {
            let mut bytes = [0; 4096];
            while let Ok(count @ 1..) = display.read(&mut bytes) {
                let text = String::from_utf8_lossy(&bytes[..count]);
                print!("{text}");
                shown.lock().unwrap().push_str(&text);
            }
        });
        Self { keyboard, screen, leader }
    }

    /// Types, then waits for a text that the echo of the typing does not contain.
    async fn enter(&mut self, keys: &str, answer: &str) {
        self.keyboard.write_all(keys.as_bytes()).unwrap();
        eventually(answer, async || self.screen.lock().unwrap().contains(answer)).await;
    }
}

#[tokio::test]
async fn trigger_wait_draws_a_bar_on_a_terminal_and_none_in_a_pipe() {
    let stage = Stage::new(1).await;
    let script =
        format!(r#"printf '40%% \033]0;copying' > "$LEASEHOLD_PROGRESS_FILE"; {UNTIL_FINISH}"#);
    let _runner = runner(&stage, "pod", &[], &script).await;
    let mut session = Session::open(&stage, &["env", "TERM=xterm", "bash", "--norc", "-i"]);

    session
        .enter("$LH trigger report --wait\n", r"=>                 ]  40% \u{1b}]0;copying")
        .await;

    stage.write("finish", "");
    session.enter("", "succeeded").await;
    let piped = stage.run("trigger report --wait").await;
    assert!(!piped.stderr.contains("40%") && !piped.stdout.contains("40%"), "{piped:?}");
}

#[tokio::test]
async fn an_interactive_shell_works_with_ctrl_c() {
    let stage = Stage::new(1).await;
    let mut session = Session::open(&stage, &["env", "PS1=outer($?)", "bash", "--norc", "-i"]);

    session.enter("PS1='inner($?)' $LH run k -- bash --norc -i\n", "inner(0)").await;
    session.enter("echo key=$LEASEHOLD_KEY\n", "key=k").await;
    session.enter("sh -c 'echo asleep-$((1+1)); exec sleep 60'\n", "asleep-2").await;
    session.enter("\x03", "inner(130)").await;
    assert!(!stage.is_free("k").await);

    session.enter("exit 7\n", "outer(7)").await;
    assert!(stage.is_free("k").await);
}

#[tokio::test]
async fn ctrl_c_ends_a_plain_command_and_ctrl_z_does_not_suspend_it() {
    let stage = Stage::new(1).await;
    let mut session = Session::open(&stage, &["env", "PS1=outer($?)", "bash", "--norc", "-i"]);

    session.enter("$LH run k -- sed s/ping/pong/\n", "outer(0)").await;
    session.enter("ping 1\n", "pong 1").await;
    session.enter("\x1aping 2\n", "pong 2").await;
    session.enter("\x03", "outer(130)").await;

    assert!(stage.is_free("k").await);
}

#[tokio::test]
async fn a_script_lends_its_terminal_to_the_command_and_gets_it_back() {
    let stage = Stage::new(1).await;
    let script = "$LH run k -- sh -c 'read a; echo first=$a'; read b; echo second=$b";
    let mut session = Session::open(&stage, &["sh", "-c", script]);

    session.enter("one\n", "first=one").await;
    session.enter("two\n", "second=two").await;

    assert!(within("the script's end", session.leader.wait()).await.unwrap().success());
}

#[tokio::test]
async fn ctrl_c_reaches_a_command_that_has_moved_to_a_group_or_session_of_its_own() {
    let stage = Stage::new(1).await;
    for mover in ["timeout 60", "setsid"] {
        let mut session = Session::open(&stage, &["env", "PS1=outer($?)", "bash", "--norc", "-i"]);
        session.enter(&format!("$LH run k -- {mover} sed s/ping/pong/\n"), "outer(0)").await;
        session.enter("ping\n", "pong\r").await;
        eventually("the terminal to be with a group that has members", async || {
            let group = nix::unistd::tcgetpgrp(&session.keyboard).unwrap();
            nix::sys::signal::killpg(group, None).is_ok()
        })
        .await;

        session.enter("\x03", "outer(130)").await;
    }
}

#[tokio::test]
async fn kept_output_does_not_suspend_a_runner_whose_command_has_the_terminal() {
    let stage = Stage::new(1).await;
    let mut session = Session::open(&stage, &["env", "PS1=outer($?)", "bash", "--norc", "-i"]);
    let job = "stty tostop; $LH job report --keep-output -- sed -u s/ping/pong/; echo end-$?\n";
    session.enter(job, "offering to run").await;
    eventually("a run", async || stage.run("trigger report").await.code == Some(0)).await;

    session.enter("ping\n", "pong\r").await;
    session.enter("\x04", "succeeded").await;
    session.enter("\x03", "end-0").await;
}
