//! The `LEASEHOLD_` variables, as a program that uses the client meets them.

use std::fs;

use leasehold_tests::conformance::Driver;
use leasehold_tests::conformance::protocol::{Ask, Error};
use leasehold_tests::{Database, Output, Port, Server, example, run, rust_driver};
use tokio::process::Command;

use crate::serving::api_key;

async fn fails(command: &mut Command) -> String {
    let Output { code, stderr, .. } = run(command).await;
    assert_eq!(code, Some(1), "{stderr}");
    stderr
}

#[tokio::test]
async fn the_variables_name_the_server_namespace_owner_and_key_file() {
    let (database, directory) = (Database::create().await, tempfile::tempdir().unwrap());
    let [callers, key_file] = ["callers.toml", "key"].map(|name| directory.path().join(name));
    let key = api_key(&callers, "ada", &["billing=client"]).await;
    fs::write(&key_file, &key).unwrap();
    let server = Server::builder(&database.url()).setting("callers_file", &callers).start().await;

    let mut program = example("lock");
    program.env("LEASEHOLD_ENDPOINT", server.endpoint()).env("LEASEHOLD_NAMESPACE", "billing");
    program.env("LEASEHOLD_OWNER", "worker-7").env("LEASEHOLD_CA_CERT", "");
    run(program.env("LEASEHOLD_API_KEY_FILE", &key_file).env("LEASEHOLD_API_KEY", "unused"))
        .await
        .success();

    let client = leasehold_client::Client::builder(server.endpoint()).namespace("billing");
    let events = client.api_key(key).build().unwrap().history("", 1).await.unwrap();
    assert_eq!(events[0].lease.as_ref().unwrap().owner, "worker-7");
}

#[tokio::test]
async fn the_timeout_bounds_an_outage_and_a_bad_variable_is_named() {
    let nobody = Port::reserve();
    let with = |name: &str, value: &str| {
        let mut program = example("lock");
        program.env("LEASEHOLD_ENDPOINT", nobody.address().to_string()).env(name, value);
        program
    };
    for (name, value) in
        [("LEASEHOLD_TIMEOUT", "soon"), ("LEASEHOLD_TIMEOUT", "0"), ("LEASEHOLD_CLIENT_KEY", "k")]
    {
        let error = fails(&mut with(name, value)).await;
        assert!(error.contains(name), "{error}");
    }

    // The kernel accepts the connection, and nothing answers on it.
    let silent = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let mut program = rust_driver();
    program.env("LEASEHOLD_TIMEOUT", "200ms");
    let driver = Driver::start(program, &silent.local_addr().unwrap().to_string()).await;
    let ask = Ask { key: "k".into(), ttl: 10.0, wait: Some(0.0), ..Default::default() };
    let error = driver.ask(ask).await.fails_with(Error::Unavailable).await.message;
    assert!(error.contains("no answer within 200.0ms"), "{error}");
}
