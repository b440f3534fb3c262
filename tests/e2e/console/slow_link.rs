//! The console over a link that stalls, loses answers and breaks.

use leasehold_proto::v1::{AcquireRequest, GetRequest};
use leasehold_tests::{Cluster, Proxy, eventually, request, seconds};

use super::browser::Browser;

#[tokio::test]
async fn over_a_bad_link_no_page_outlives_its_address_and_every_answer_is_told() {
    let cluster = Cluster::start(1).await;
    let server = &cluster.servers[0];
    for key in ["stuck", "invoices/120"] {
        let lasting = AcquireRequest { ttl: seconds(600), ..request::acquire(key, "pod-a") };
        server.locks().acquire(lasting).await.unwrap();
    }
    let link = Proxy::start(server.address()).await;
    let url = |address: &str| format!("{}/#/{address}", link.endpoint());
    let browser = Browser::open(&url("key?key=stuck")).await;
    browser.sees("main button", "Disable…").await;

    link.silence();
    let buttons_after_leaving = "new Promise(tell => {
        onhashchange = () => tell(document.querySelectorAll('main button').length);
        location.hash = '/key?key=stuck&namespace=staging' })";
    assert_eq!(browser.evaluate(buttons_after_leaving).await, 0);
    link.heal();

    browser.press("Disable…").await;
    browser.sees("dialog", "In the namespace staging").await;
    browser.fill("[name=reason]", "a drill").await;
    link.silence();
    browser.press("Disable").await;
    browser.press("Close").await;
    link.heal();
    browser.is_told("Done. stuck is disabled").await;
    let get = GetRequest { namespace: "staging".into(), key: "stuck".into() };
    assert!(server.locks().get(get).await.unwrap().into_inner().lock.unwrap().disabled);
    assert!(!server.lock("stuck").await.disabled);

    browser.go(&url("key?key=stuck")).await;
    browser.press("Revoke…").await;
    browser.click("[name=immediate]").await;
    link.swallow_replies();
    browser.confirm("it is dead").await;
    server.wait_until_free("stuck").await;
    link.cut();
    browser.sees("dialog", "It may or may not have happened").await;
    link.heal();
    browser.press("Revoke").await;
    browser.is_told("Done by an earlier try").await;

    browser.press("Locks").await;
    browser.sees("tbody", "invoices/120").await;
    link.cut();
    browser.sees("#notices", "Lost contact").await;
    browser.fill("#filter", " invoices/12 ").await;
    browser.sees("main[aria-busy=true]", "invoices/120").await;
    browser.click("h1").await;
    let before = link.connections();
    eventually("more calls to fail", async || link.connections() > before + 2).await;
    browser.sees("main.stale tbody", "invoices/120").await;
    let typed = browser.evaluate("document.querySelector('#filter').value.trim()").await;
    assert_eq!(typed, "invoices/12");

    link.heal();
    browser.sees("main[aria-busy=false] tbody", "invoices/120").await;
    browser.press("Open key").await;
    browser.sees(".heading", "Free").await;
    assert_eq!(browser.texts("h1").await, ["invoices/12"]);
    browser.go(&url("key?key=+invoices/120+")).await;
    browser.sees(".holders", "pod-a").await;
    browser.assert_no_errors().await;
}
