//! One name for several servers, as a headless service gives.

use std::fs;

use leasehold_tests::{
    Database, Port, Process, Server, command_with_hosts, leasehold, leasehold_path, run,
};
use tempfile::NamedTempFile;

#[tokio::test]
async fn calls_and_probes_move_on_to_the_names_next_address() {
    let (database, nobody) = (Database::create().await, Port::reserve());
    let without_database = Server::builder(&database.url_via(nobody.address())).spawn().await;
    let port = without_database.address().port();
    let mut serve = leasehold();
    serve.args(["serve", "--database-url", &database.url()]);
    let healthy = Process::spawn(serve.args(["--listen", &format!("127.0.0.3:{port}")]));
    healthy.wait_for_stderr("the database is ready").await;

    // Nothing listens on the second. Only the command sees this file, in a namespace of its own.
    let hosts = NamedTempFile::new().unwrap();
    fs::write(&hosts, "127.0.0.1 locks.test\n127.0.0.2 locks.test\n127.0.0.3 locks.test\n")
        .unwrap();
    for arguments in ["run k -- true", "health"] {
        let mut by_name = command_with_hosts(leasehold_path(), hosts.path());
        by_name.args(arguments.split(' '));
        run(by_name.env("LEASEHOLD_ENDPOINT", format!("locks.test:{port}"))).await.success();
    }
    let metrics = leasehold_tests::http::get(&without_database.url("/metrics")).await.body;
    assert!(metrics.contains(r#"code="UNAVAILABLE",method="Acquire""#), "it was not tried first");
}
