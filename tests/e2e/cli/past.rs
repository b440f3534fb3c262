//! `get --at`, the filters of `history`, and `marks`.

use leasehold_proto::v1::lock_service_server::SERVICE_NAME;
use leasehold_tests::{Port, run};

use super::{Stage, UNTIL_FINISH, assert_exit};

#[tokio::test]
async fn the_questions_after_an_incident_are_answered() {
    let stage = Stage::new(1).await;
    stage.run("run elsewhere -- true").await.success();
    let mut holder = stage.start("run --owner alice a/1", UNTIL_FINISH).await;
    let mut waiter = stage.spawn("run --owner bob --once v1 a/1", "true");
    stage.cluster.servers[0].wait_for_waiters("a/1", 1).await;
    let then = jiff::Timestamp::now();
    stage.write("finish", "");
    holder.wait().await.success();
    waiter.wait().await.success();

    let local = then.in_tz("Asia/Kolkata").unwrap().strftime("%F %T%.f").to_string();
    let shown = run(stage.command("get a/1 --at").arg(local).env("TZ", "Asia/Kolkata")).await;
    assert!(shown.stdout.contains("alice") && !shown.stdout.contains("bob"), "{}", shown.stderr);
    assert_eq!(
        stage.json(&format!("get a/1 --at {then}")).await[0]["holders"][0]["owner"],
        "alice"
    );
    assert!(stage.run("get a/1 --at now").await.success().starts_with("nobody held a/1 at 2"));
    assert_exit(&stage.run("get a/1 --at -2h").await, 1, "reaches back only to");
    assert_exit(&stage.run("get a/1 --at 01/02/2027").await, 2, "A date starts with its year");

    let grants =
        stage.run(&format!("history --prefix a/ --kind acquired --since {then}")).await.success();
    let [_, grant] = Vec::from_iter(grants.lines())[..] else { panic!("{grants}") };
    assert!(grant.contains("bob") && grant.contains("waited "), "{grant}");
    assert_eq!(
        stage.json(&format!("history --kind Released,expired --until {then}")).await.len(),
        1
    );
    assert!(stage.json("history --actor nobody").await.is_empty());
    assert_exit(&stage.run("history --since 2h").await, 0, "events may be missing");
    assert_exit(&stage.run("history --since 2h --limit 1").await, 0, "raise --limit");
    assert_exit(&stage.run("history --since 1h --until 2h").await, 2, "after --until");
    assert_exit(&stage.run("history --kind stolen").await, 2, "acquired, released");

    let marks = stage.run("marks a/").await.success();
    assert!(marks.split_whitespace().eq(["KEY", "MARK", "EXPIRES", "a/1", "v1", "-"]), "{marks}");
    assert!(stage.json("marks b/").await.is_empty());
}

#[tokio::test]
async fn a_server_that_lacks_the_questions_is_not_taken_to_have_answered_them() {
    // As a released server does, it answers Get and History whatever fields they have.
    let answer = |status: &'static str, message: &'static [u8]| {
        move || async move { ([("content-type", "application/grpc"), ("grpc-status", status)], message) }
    };
    let empty = || axum::routing::post(answer("0", &[0; 5]));
    let released = axum::Router::new()
        .route(&format!("/{SERVICE_NAME}/Get"), empty())
        .route(&format!("/{SERVICE_NAME}/History"), empty())
        .fallback(answer("12", &[]));
    let port = Port::reserve();
    let listener = tokio::net::TcpListener::bind(port.address()).await.unwrap();
    tokio::spawn(axum::serve(listener, released).into_future());
    let ask = async |arguments: &str| {
        let mut command = leasehold_tests::leasehold();
        run(command
            .args(arguments.split(' '))
            .env("LEASEHOLD_ENDPOINT", port.address().to_string()))
        .await
    };

    ask("history k").await.success();
    for arguments in ["get k --at 1h", "history --since 1h", "history k --kind revoked", "marks"] {
        let output = ask(arguments).await;
        assert_exit(&output, 1, "upgrade it");
        assert_eq!(output.stdout, "");
    }
}
