//! The list of locks, and the page of one key.

use leasehold_proto::v1::{
    AcquireRequest, ClaimRequest, DisableRequest, EventKind, HistoryRequest, ReleaseRequest,
    StartRecoveryRequest,
};
use leasehold_tests::{Cluster, eventually, reason, request, seconds};

use super::browser::Browser;

#[tokio::test]
async fn a_lock_appears_gains_a_waiter_and_expires_without_a_reload() {
    let cluster = Cluster::start(2).await;
    let mut locks = cluster.servers[1].locks();
    let browser = Browser::open(&cluster.servers[0].url("/")).await;
    browser.sees("main", "Nothing is locked").await;
    browser.evaluate("window.firstLoad = true").await;

    // It lasts as long as it is renewed, so a slow browser cannot miss it.
    let brief = AcquireRequest { ttl: seconds(5), ..request::acquire("nightly", "pod-a") };
    let grant = locks.acquire(brief).await.unwrap().into_inner();
    let renewal = request::renew(&grant);
    let mut waiter = locks.clone();
    let renew = async {
        loop {
            locks.renew(renewal.clone()).await.unwrap();
            tokio::time::sleep(std::time::Duration::from_millis(200)).await;
        }
    };
    let look = async {
        browser.sees("tbody tr", "pod-a").await;
        browser.sees("tbody tr", &request::token(&grant).to_string()).await;
        tokio::select! {
            granted = waiter.acquire(request::wait_for("nightly", "pod-b")) => panic!("{granted:?}"),
            () = browser.sees("td[data-label=Waiting]", "pod-b") => {}
        }
    };
    tokio::select! { () = renew => {}, () = look => {} }

    browser.sees("main", "Nothing is locked").await;
    browser.press("History").await;
    browser.sees("tbody tr:first-child", "Expired").await;
    browser.press("nightly").await;
    browser.sees(".timeline", "pod-a").await;
    assert_eq!(browser.texts(".hold[data-tone=warn]").await.len(), 1);
    assert_eq!(browser.evaluate("window.firstLoad").await, true);
    browser.assert_no_errors().await;
}

#[tokio::test]
async fn a_tab_watches_only_when_that_needs_no_snapshot() {
    let cluster = Cluster::start(1).await;
    let server = &cluster.servers[0];
    let watches_after_two_refreshes = async || {
        let before = server.answered("List").await;
        eventually("two refreshes", async || server.answered("List").await >= before + 2).await;
        server.answered("Watch").await
    };
    let browser = Browser::open(&server.url("/")).await;
    assert_eq!(watches_after_two_refreshes().await, 0);

    server.calls().take("k", "pod-a").await;
    browser.sees("tbody tr", "pod-a").await;
    eventually("a Watch", async || server.answered("Watch").await == 1).await;

    server.admin().start_recovery(StartRecoveryRequest::default()).await.unwrap();
    browser.reload().await;
    assert_eq!(watches_after_two_refreshes().await, 1);
    browser.assert_no_errors().await;
}

#[tokio::test]
async fn markup_stays_text() {
    let markup =
        |part: &str| format!(r#"<img src=x onerror="alert(1)"><u>{part}</u> &amp;#?%2F+é"#);
    let cluster = Cluster::start(1).await;
    let server = &cluster.servers[0];
    let key = markup("key");
    let first = server.locks().acquire(request::acquire(&key, "first")).await.unwrap().into_inner();
    let release = ReleaseRequest { message: markup("message"), ..request::release(&first) };
    server.locks().release(release).await.unwrap();
    let metadata = [(markup("name"), markup("value"))].into();
    let second =
        AcquireRequest { metadata, ttl: seconds(600), ..request::acquire(&key, &markup("owner")) };
    server.locks().acquire(second).await.unwrap();
    let disable =
        DisableRequest { key: key.clone(), reason: markup("reason"), ..Default::default() };
    server.admin().disable(disable).await.unwrap();

    let browser = Browser::open(&server.url("/")).await;
    let shows_as_text = async |parts: &[&str]| {
        for part in parts {
            browser.sees("main", &markup(part)).await;
        }
        assert_eq!(browser.texts("main img, main u").await, [""; 0]);
    };
    shows_as_text(&["key", "owner", "reason"]).await;
    browser.click("a.key").await;
    shows_as_text(&["message", "key", "owner", "reason", "name", "value"]).await;
    // The address alone leads to the same key.
    browser.reload().await;
    browser.sees("h1", &key).await;
    browser.sees(".holders", &markup("owner")).await;
    browser.assert_no_errors().await;
}

#[tokio::test]
async fn pages_prefixes_and_namespaces_narrow_the_list_and_are_in_the_address() {
    let cluster = Cluster::start(1).await;
    let server = &cluster.servers[0];
    let keys = (0..150).map(|number| format!("item/{number:03}")).collect();
    let claim =
        ClaimRequest { namespace: "work".into(), keys, ttl: seconds(600), ..Default::default() };
    server.locks().claim(claim).await.unwrap();

    let browser = Browser::open(&server.url("/")).await;
    browser.sees("main", "Nothing is locked").await;
    browser.click("option:last-child").await;
    browser.sees("main", "100 keys").await;
    browser.press("Next page").await;
    browser.sees("tbody tr:first-child", "item/100").await;
    browser.fill("#filter", "item/04").await;
    browser.sees("main", "10 keys").await;
    assert_eq!(browser.evaluate("document.activeElement.id").await, "filter");

    let link = server.url("/#/locks?namespace=work&prefix=item/04");
    assert_eq!(browser.evaluate("location.href").await, link.as_str());
    browser.new_tab(&link).await;
    browser.sees("tbody tr:last-child", "item/049").await;
    browser.go(&server.url("/#/locks?namespace=Not+One")).await;
    browser.sees("main", "This cannot be shown").await;
    browser.assert_no_errors().await;
}

#[tokio::test]
async fn revoke_disable_and_enable_take_a_confirmation_and_a_reason() {
    let cluster = Cluster::start(1).await;
    let server = &cluster.servers[0];
    let lasting = AcquireRequest { ttl: seconds(600), ..request::acquire("stuck", "pod-a") };
    let grant = server.locks().acquire(lasting).await.unwrap().into_inner();
    let browser = Browser::open(&server.url("/#/key?key=stuck")).await;

    browser.press("Revoke…").await;
    browser.press("Revoke").await;
    browser.sees("dialog:has(input:invalid)", "pod-a").await;
    browser.press("Cancel").await;
    browser.sees_no("dialog").await;
    server.locks().renew(request::renew(&grant)).await.unwrap();

    browser.press("Revoke…").await;
    browser.confirm("it hangs").await;
    browser.sees(".holders", "Revoked").await;
    let refusal = server.locks().renew(request::renew(&grant)).await.unwrap_err();
    assert_eq!(reason(&refusal), "LEASE_LOST");

    for (button, why, badges) in
        [("Disable…", "investigating", "Revoked\nDisabled"), ("Enable…", "mended", "Revoked")]
    {
        browser.sees_no("dialog").await;
        browser.press(button).await;
        browser.confirm(why).await;
        browser.sees(".events", why).await;
        browser.sees(".heading .badges", badges).await;
    }
    let history = HistoryRequest { key: "stuck".into(), ..Default::default() };
    let events = server.locks().history(history).await.unwrap().into_inner().events;
    let events: Vec<_> = events.iter().map(|event| (event.kind(), &*event.message)).collect();
    let expected = [
        (EventKind::Enabled, "mended"),
        (EventKind::Disabled, "investigating"),
        (EventKind::Revoked, "it hangs"),
        (EventKind::Acquired, ""),
    ];
    assert_eq!(events, expected);

    // The table moves up when the notice goes, and a click would miss.
    browser.sees("main button", "Disable…").await;
    browser.sees_no("dialog").await;
    browser.press("Revoke…").await;
    browser.click("[name=immediate]").await;
    browser.confirm("it is dead").await;
    browser.sees_no(".holders").await;
    assert_eq!(server.lock("stuck").await.holders, []);
    browser.assert_no_errors().await;
}

#[tokio::test]
async fn a_lease_released_within_its_min_hold_is_shown_as_released_once() {
    let cluster = Cluster::start(1).await;
    let mut locks = cluster.servers[0].locks();
    let cooling = AcquireRequest { min_hold: seconds(5), ..request::acquire("nightly", "pod-a") };
    let grant = locks.acquire(cooling).await.unwrap().into_inner();
    locks.release(request::release(&grant)).await.unwrap();

    let browser = Browser::open(&cluster.servers[0].url("/#/key?key=nightly")).await;
    browser.sees(".events", "its min_hold has passed").await;
    assert_eq!(browser.texts(".events .badge").await, ["Freed", "Released", "Acquired"]);
    assert_eq!(browser.texts(".hold").await.len(), 1);
    assert_eq!(browser.texts(".hold[data-tone=good]").await.len(), 1);
    browser.assert_no_errors().await;
}
