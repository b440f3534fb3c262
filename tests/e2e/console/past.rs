//! The filters of the history, a key's past holders, and the marks.

use leasehold_proto::v1::{AcquireRequest, DisableRequest, Outcome, ReleaseRequest};
use leasehold_tests::request::{acquire, lease, release, wait_for};
use leasehold_tests::{Cluster, eventually};

use super::browser::{Browser, ENTER};

/// What keys a date field takes depends on the browser's locale.
async fn pick(browser: &Browser, name: &str, time: &str) {
    let script = format!(
        "((field) => {{ field.value = '{time}'; field.dispatchEvent(new Event('change')) }})
         (document.querySelector('[name={name}]'))"
    );
    browser.evaluate(&script).await;
}

#[tokio::test]
async fn the_console_tells_who_held_a_key_what_happened_and_what_is_done() {
    let cluster = Cluster::start(1).await;
    let (server, calls) = (&cluster.servers[0], cluster.servers[0].calls());
    calls.acquire(acquire("elsewhere", "eve")).await.unwrap();
    let first = calls.take("a/1", "ada").await;
    let waiter = calls.begin(AcquireRequest { once: "v1".into(), ..wait_for("a/1", "bob") });
    server.wait_for_waiters("a/1", 1).await;
    calls.release(&first).await;
    let done = release(&waiter.granted().await);
    calls
        .raw()
        .release(ReleaseRequest { outcome: Outcome::Succeeded.into(), ..done })
        .await
        .unwrap();

    let then = lease(&first).acquire_time.unwrap();
    let browser = Browser::open(&server.url(&format!("/#/key?key=a/1&at={then}"))).await;
    browser.sees("table.past", "ada").await;
    pick(&browser, "at", "2020-01-01T03:12").await;
    browser.sees("main .notice", "reaches back only to").await;
    assert!(!browser.texts("main").await[0].contains("Nobody"));
    browser.go(&server.url(&format!("/#/key?key=a/2&at={then}"))).await;
    browser.sees("main", "Nobody held this key").await;

    let rows_are = async |count| {
        let rows = async || browser.texts("table.events tbody tr").await.len() == count;
        eventually(&format!("{count} events"), rows).await;
    };
    browser.press("History").await;
    rows_are(5).await;
    browser.fill("[name=prefix]", &format!("a/{ENTER}")).await;
    rows_are(4).await;
    browser.click("[name=kind] option:nth-child(2)").await;
    rows_are(2).await;
    browser.reload().await;
    browser.sees("tbody tr:first-child", "waited").await;
    rows_are(2).await;
    pick(&browser, "until", "2020-01-01T03:12").await;
    browser.sees("main", "No event matches").await;
    browser.sees("main .notice", "Events may be missing").await;

    browser.press("Marks").await;
    browser.sees("table.marks", "v1").await;

    // Fifty events follow the grant, so it is alone on the second page.
    let long = calls.take("long", "ada").await;
    for reason in 1..50 {
        let disable =
            DisableRequest { key: "long".into(), reason: reason.to_string(), ..Default::default() };
        server.admin().disable(disable).await.unwrap();
    }
    calls.release(&long).await;
    let length = "document.querySelector('.hold').title.split(' for ')[1]";
    browser.go(&server.url("/#/key?key=long")).await;
    rows_are(50).await;
    let true_length = browser.evaluate(length).await;
    browser.press("Older").await;
    rows_are(1).await;
    assert_eq!(browser.evaluate(length).await, true_length);
    browser.assert_no_errors().await;
}
