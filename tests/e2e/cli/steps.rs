//! `acquire`, `renew` and `release`.

use std::os::unix::fs::PermissionsExt;

use leasehold_tests::{Process, Proxy, eventually, run};
use nix::sys::signal::Signal;

use super::{Stage, assert_exit, is_alive};

#[tokio::test]
async fn a_lease_outlives_acquire_until_it_is_released() {
    let stage = Stage::new(2).await;
    stage.write("lease", stage.run("acquire deploy --ttl 30m --namespace shop").await.success());
    let expiry = async || {
        stage.json("get deploy --namespace shop").await[0]["holders"][0]["expireTime"].to_string()
    };
    let first = expiry().await;
    stage.sh(". ./lease; leasehold check deploy $LEASEHOLD_FENCING_TOKEN").await.success();

    stage.sh(". ./lease; leasehold renew --ttl 2h").await.success();
    assert!(expiry().await[..15] > first[..15]);

    stage.sh(". ./lease; leasehold release --exit-code 3").await.success();
    let released = &stage.json("history deploy --namespace shop").await[0];
    assert!(released["outcome"] == "OUTCOME_FAILED" && released["exitCode"] == 3, "{released}");
    assert_exit(&stage.sh(". ./lease; leasehold renew").await, 74, "lost");
}

#[tokio::test]
async fn any_key_is_safe_to_eval_and_survives_the_file() {
    let stage = Stage::new(1).await;
    let script = r#"set -e; eval "$(leasehold acquire -- "$K")"; printf %s "$LEASEHOLD_KEY"
        leasehold release
        leasehold acquire --lease-file lease -- "$K" >/dev/null; leasehold release --lease-file lease"#;
    for key in ["a'; touch ran; '", r#"$(touch ran) `touch ran` "!x"  * \"#, r"-n '\'' नमस्ते';"]
    {
        for shell in ["sh", "bash"] {
            assert_eq!(run(stage.shell(shell, script).env("K", key)).await.success(), key);
        }
    }
    assert!(!stage.path("ran").exists());
}

#[tokio::test]
async fn a_failed_acquire_fails_its_eval_with_the_same_code() {
    let stage = Stage::new(1).await;
    stage.run("acquire k --ttl 1h --owner alice").await.success();
    for (options, code, cause) in [
        ("-n", 75, "alice"),
        ("-w 0.2 -E 9", 9, "alice"),
        ("--ttl soon", 2, "duration"),
        ("--ttl 1ms", 2, "ttl"),
    ] {
        assert_exit(&stage.run(&format!("acquire k {options}")).await, code, cause);
        let output =
            stage.sh(&format!("set -e; eval \"$(leasehold acquire k {options})\"; :")).await;
        assert_exit(&output, code, cause);
    }
    let misplaced = stage.sh(r#"eval "$(leasehold --namespace shop acquire k)""#).await;
    assert_exit(&misplaced, 2, "--namespace");
}

#[tokio::test]
async fn the_file_is_private_and_keeps_the_lease_id_out_of_the_output() {
    let stage = Stage::new(1).await;
    stage.write("lease", "");
    let acquired = stage.run("acquire k --ttl 1h --namespace shop --lease-file lease").await;
    assert_eq!(stage.path("lease").metadata().unwrap().permissions().mode() & 0o777, 0o600);
    let id = stage.sh(". ./lease; printf %s $LEASEHOLD_LEASE_ID").await.success();
    assert!(acquired.stdout.contains("LEASEHOLD_FENCING_TOKEN"));

    let renewed = stage.run("renew --lease-file lease --json").await;
    let released = stage.run("release --lease-file lease").await;

    for output in [acquired, renewed, released] {
        assert!(!output.stderr.contains(&id) && !output.success().contains(&id));
    }
    assert!(!stage.path("lease").exists());
    stage.run("run -n --namespace shop k -- true").await.success();
}

#[tokio::test]
async fn a_second_lease_does_not_overwrite_the_file_of_a_live_lease() {
    let stage = Stage::new(1).await;
    stage.run("acquire a --ttl 1h --lease-file lease").await.success();
    let first = stage.read("lease");

    assert_exit(&stage.run("acquire b --lease-file lease").await, 2, r#"a lease on "a""#);
    assert_exit(
        &stage.run("acquire a --namespace shop --lease-file lease").await,
        2,
        "still holds",
    );
    assert_exit(&stage.run("acquire a --lease-file lease").await, 2, "its own file");

    assert!(stage.is_free("b").await);
    stage.run("release --lease-file lease").await.success();
    stage.write("lease", first);
    stage.run("acquire b --lease-file lease").await.success();
}

#[tokio::test]
async fn a_file_that_was_written_during_the_wait_is_not_overwritten() {
    let stage = Stage::new(1).await;
    stage.run("acquire a --ttl 1h --lease-file other").await.success();
    let mut late = Process::spawn(&mut stage.command("acquire a --ttl 1h --lease-file lease"));
    stage.cluster.servers[0].wait_for_waiters("a", 1).await;
    stage.run("acquire b --ttl 1h --lease-file lease").await.success();

    stage.run("release --lease-file other").await.success();

    assert_exit(&late.wait().await, 2, "wrote it meanwhile");
    assert!(stage.is_free("a").await);
    stage.run("release --lease-file lease").await.success();
    assert!(stage.is_free("b").await);
}

#[tokio::test]
async fn a_release_leaves_the_file_that_the_next_holder_has_written() {
    let stage = Stage::new(1).await;
    let link = Proxy::start(stage.cluster.servers[0].address()).await;
    stage.run("acquire k --ttl 1h --lease-file lease").await.success();
    link.silence();
    let release = format!("release --lease-file lease --timeout 1m --endpoint {}", link.endpoint());
    let mut slow = Process::spawn(&mut stage.command(&release));
    eventually("its connection", async || link.connections() > 0).await;
    stage.run("release --lease-file lease").await.success();
    stage.run("acquire k --ttl 1h --lease-file lease").await.success();

    link.heal();

    slow.wait().await;
    stage.run("renew --lease-file lease").await.success();
}

#[tokio::test]
async fn a_lease_is_not_called_lost_because_run_has_replaced_its_variables() {
    let stage = Stage::new(1).await;
    stage.write("lease", stage.run("acquire deploy --ttl 1h").await.success());

    for verb in ["renew", "release"] {
        let nested = stage.sh(&format!(". ./lease; leasehold run step -- leasehold {verb}")).await;
        assert_exit(&nested, 2, "--lease-file");
    }
    stage.sh("leasehold run step -- leasehold renew --lease-file lease").await.success();
    stage.sh("leasehold run step -- sh -c '. ./lease; leasehold release'").await.success();
}

#[tokio::test]
async fn nothing_renews_between_the_steps() {
    let stage = Stage::new(1).await;
    stage.run("acquire k --ttl 2s --lease-file lease").await.success();

    eventually("the expiry", async || stage.is_free("k").await).await;

    assert_exit(&stage.run("renew --lease-file lease").await, 74, "lost");
    assert_exit(&stage.run("release --lease-file lease").await, 74, "lost");
}

#[tokio::test]
async fn a_lease_that_cannot_be_handed_over_is_not_left_held() {
    let stage = Stage::new(1).await;
    stage.write("notes", "mine");
    std::os::unix::fs::symlink("notes", stage.path("link")).unwrap();
    for file in ["notes", "link", ".", "absent/lease"] {
        assert_exit(&stage.run(&format!("acquire k --lease-file {file}")).await, 2, file);
    }
    assert_eq!(stage.read("notes"), "mine");
    let full = stage.sh("leasehold acquire k --ttl 1h --min-hold 1h >/dev/full").await;
    assert_exit(&full, 1, "stdout");
    assert!(stage.is_free("k").await);

    assert_exit(&stage.run("renew").await, 2, "no lease was given");
    assert_exit(&stage.run("release --lease-file notes").await, 2, "did not write it");
}

#[tokio::test]
async fn acquire_waits_in_line_and_leaves_it_when_it_is_stopped() {
    let stage = Stage::new(1).await;
    let server = &stage.cluster.servers[0];
    stage.run("acquire k --ttl 1h --lease-file first").await.success();
    let mut stopped = Process::spawn(&mut stage.command("acquire k --ttl 1h --lease-file stopped"));
    server.wait_for_waiters("k", 1).await;
    let mut next = Process::spawn(&mut stage.command("acquire k --ttl 1h --owner next"));
    server.wait_for_waiters("k", 2).await;

    stopped.signal(Signal::SIGTERM);
    assert_eq!(stopped.wait().await.code, Some(143));
    stage.run("release --lease-file first").await.success();

    next.wait().await.success();
    assert_eq!(server.lock("k").await.holders[0].owner, "next");
    assert_eq!(std::fs::read_dir(&stage.directory).unwrap().count(), 0);
}

#[tokio::test]
async fn a_waiting_acquire_does_not_outlive_its_shell() {
    let stage = Stage::new(1).await;
    let server = &stage.cluster.servers[0];
    stage.run("acquire k --ttl 1h --lease-file first").await.success();
    let acquire = "sh -c 'echo $$ > pid; exec leasehold acquire k --ttl 30m'";
    for step in [format!("LEASEHOLD_LEASE_FILE=f {acquire}; :"), format!("eval \"$({acquire})\"")] {
        let shell = Process::spawn(&mut stage.shell("bash", &step));
        server.wait_for_waiters("k", 1).await;
        let orphan = stage.pid("pid").await;

        shell.signal(Signal::SIGKILL);

        eventually("the orphan's end", async || !is_alive(orphan)).await;
        assert!(shell.stderr().contains("started this one has ended"), "{}", shell.stderr());
        server.wait_for_waiters("k", 0).await;
    }
    stage.run("release --lease-file first").await.success();
    assert!(stage.is_free("k").await && !stage.path("f").exists());
}

#[tokio::test]
async fn an_earlier_leases_id_is_not_sent_for_a_key_whose_lease_is_in_a_file() {
    let stage = Stage::new(1).await;
    let script = r#"eval "$(leasehold acquire a)"; eval "$(leasehold acquire b --lease-file f)"
        leasehold release"#;
    assert_exit(&stage.sh(script).await, 2, "pass --lease-file");
}
