//! `revoke`, `disable`, `enable`, `forget` and `recovery`.

use leasehold_tests::{Cluster, Process, Proxy, eventually, request};

use super::{Stage, UNTIL_FINISH, assert_exit};

#[tokio::test]
async fn a_revoked_command_is_dead_before_the_key_passes_on() {
    let stage = Stage::new(1).await;
    let script = format!("trap '' TERM; echo $$ > pid; {UNTIL_FINISH}");
    let mut holder = stage.start("run --ttl 3s k", &script).await;
    let token = stage.token("k").await;

    assert_eq!(stage.run(&format!("revoke k {}", token + 1)).await.code, Some(1));
    stage.run(&format!("revoke k {token} --reason stuck")).await.success();

    assert_eq!(stage.run(&format!("check k {token}")).await.code, Some(1));
    stage.run_script("run k", "! kill -0 $(cat pid)").await.success();
    assert_exit(&holder.wait().await, 74, "lost");
    let history = stage.run("history k").await.success();
    assert!(history.lines().any(|row| row.contains("revoked") && row.contains("stuck")));
}

#[tokio::test]
async fn an_act_that_changes_nothing_says_so() {
    let stage = Stage::new(1).await;
    stage.cluster.servers[0].locks().acquire(request::acquire("k", "holder")).await.unwrap();
    let revoke = format!("revoke k {}", stage.token("k").await);

    for (act, first, second) in [
        (revoke.as_str(), "revoked", "nothing changed"),
        ("disable k", "disabled", "already disabled"),
        ("enable k", "enabled", "already enabled"),
    ] {
        for start in [first, second] {
            let said = stage.run(act).await.success();
            assert!(said.starts_with(start), "{act}: {said}");
        }
    }
}

#[tokio::test]
async fn a_long_grace_is_cut_short_once_the_lease_has_ended() {
    let stage = Stage::new(1).await;
    let script = format!("trap 'echo caught' TERM; {UNTIL_FINISH}");
    let mut holder = stage.start("run --ttl 10m --grace 2m k", &script).await;

    stage.run(&format!("revoke k {} --immediate", stage.token("k").await)).await.success();

    holder.wait_for_stdout("caught").await;
    assert_exit(&holder.wait().await, 74, "lost");
}

#[tokio::test]
async fn an_immediate_revocation_frees_the_key_at_once() {
    let stage = Stage::new(1).await;
    stage.cluster.servers[0].locks().acquire(request::acquire("k", "dead")).await.unwrap();
    let token = stage.token("k").await;

    let revoked = stage.json(&format!("revoke k {token} --immediate")).await;

    assert_eq!(revoked[0]["owner"], "dead");
    stage.run("run -n k -- true").await.success();
}

#[tokio::test]
async fn a_revocation_whose_reply_was_lost_does_not_claim_to_have_done_nothing() {
    let stage = Stage::new(1).await;
    let server = &stage.cluster.servers[0];
    let token = request::token(&server.calls().take("k", "dead").await);
    let link = Proxy::start(server.address()).await;
    link.swallow_replies();
    let arguments = format!("revoke k {token} --immediate --endpoint {}", link.endpoint());
    let mut revoke = Process::spawn(&mut stage.command(&arguments));

    eventually("the revocation", async || stage.is_free("k").await).await;
    link.heal();

    assert_exit(&revoke.wait().await, 69, "perhaps");
}

#[tokio::test]
async fn a_command_that_ends_just_after_its_revocation_is_no_success() {
    let stage = Stage::new(1).await;
    let mut holder = stage.start("run --ttl 1h k", UNTIL_FINISH).await;
    stage.run(&format!("revoke k {} --immediate", stage.token("k").await)).await.success();

    stage.write("finish", "");

    assert_exit(&holder.wait().await, 74, "lost");
}

#[tokio::test]
async fn disable_turns_away_waiters_and_newcomers_but_not_the_holder() {
    let stage = Stage::new(1).await;
    let mut holder = stage.start("run k", UNTIL_FINISH).await;
    let mut waiter = stage.spawn("run k", "true");
    stage.cluster.servers[0].wait_for_waiters("k", 1).await;

    stage.run("disable k --reason maintenance").await.success();

    assert_exit(&waiter.wait().await, 75, "maintenance");
    assert_exit(&stage.run("run -E 3 k -- true").await, 3, "maintenance");
    assert!(stage.run("get k").await.success().contains("maintenance"));
    stage.write("finish", "");
    holder.wait().await.success();
    assert_eq!(stage.json("enable k").await[0]["disabled"], false);
    stage.run("run -n k -- true").await.success();
}

#[tokio::test]
async fn forget_lets_done_work_run_again() {
    let stage = Stage::new(1).await;
    stage.run("run --once v1 k -- true").await.success();

    assert_eq!(stage.run("forget k v2").await.code, Some(1));
    assert_eq!(stage.run("run --once v1 k -- echo ran").await.success(), "");
    stage.run("forget k v1").await.success();

    assert_eq!(stage.run("run --once v1 k -- echo ran").await.success(), "ran\n");
}

#[tokio::test]
async fn recovery_pauses_grants_until_it_is_ended() {
    let stage = Stage::new(1).await;
    assert_eq!(stage.json("recovery status").await[0]["paused"], false);

    stage.run("recovery start --pause 1h --reason restored").await.success();

    let status = stage.run("recovery status").await.success();
    assert!(status.contains("paused until") && status.contains("restored"), "{status}");
    assert_exit(&stage.run("run -n --timeout 1s k -- true").await, 69, "paused");
    let mut waiter = stage.spawn("run --timeout 1s k", "echo ran");
    waiter.wait_for_stderr("paused").await;
    assert_eq!(stage.json("recovery end").await[0]["paused"], false);
    assert_eq!(waiter.wait().await.success(), "ran\n");
}

#[tokio::test]
async fn a_recovery_that_pauses_nothing_says_why() {
    let cluster = Cluster::with_settings(1, &[("recovery_pause", "0")]).await;
    let stage = Stage { cluster, directory: tempfile::TempDir::new().unwrap() };
    assert_exit(&stage.run("recovery start").await, 0, "give --pause");
}
