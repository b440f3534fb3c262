//! What an operator is told about a change.

use std::fs;

use leasehold_proto::v1::{AcquireRequest, EnableRequest};
use leasehold_tests::{Cluster, request, seconds};

use super::{browser::Browser, runner};

#[tokio::test]
async fn a_dialog_says_when_nothing_changed_and_gives_the_focus_back() {
    let cluster = Cluster::start(1).await;
    let (server, calls) = (&cluster.servers[0], cluster.servers[0].calls());
    let failing = "until [ -e finish ]; do sleep 0.1; done; exit 3";
    let (_runner, folder) = runner(&cluster, &[], failing);
    let cooling = AcquireRequest { min_hold: seconds(600), ..request::acquire("k", "pod-a") };
    calls.release(&calls.acquire(cooling).await.unwrap()).await;
    let browser = Browser::open(&server.url("/#/key?key=k")).await;

    browser.press("Revoke…").await;
    browser.confirm("it is in the way").await;
    browser.is_told("Nothing changed. The lease has ended and is cooling").await;
    assert_eq!(browser.focused("button").await, "Revoke…");

    browser.press("Disable…").await;
    browser.confirm("a drill").await;
    browser.sees_no("dialog").await;
    browser.press("Enable…").await;
    server.admin().enable(EnableRequest { key: "k".into(), ..Default::default() }).await.unwrap();
    browser.confirm("it is over").await;
    browser.is_told("Nothing changed. k was already enabled").await;
    browser.sees("main button:focus", "Disable…").await;

    browser.press("Revoke…").await;
    browser.click("[name=immediate]").await;
    browser.confirm("it cannot wait").await;
    browser.sees_no(".holders, dialog").await;
    browser.focused("main").await;

    browser.press("Jobs").await;
    browser.press("Run now").await;
    browser.sees(".runs", "Running").await;
    browser.press("Stop…").await;
    fs::write(folder.path().join("finish"), "").unwrap();
    browser.sees(".runs", "Failed").await;
    browser.confirm("too late").await;
    browser.is_told("Nothing changed. The run had already ended").await;
    assert_eq!(browser.focused("button").await, "Stop…");
    assert_eq!(browser.texts(".job h2 .badge").await, ["Last run failed"]);
    browser.assert_no_errors().await;
}
