//! Looking at keys, and what operators do to them.

use leasehold_client::proto::{EventKind, LeaseState};
use leasehold_client::{Error, Report};
use leasehold_tests::{Proxy, Refuser};
use tonic::Code;

use super::{LONG, Scene, client};

#[tokio::test]
async fn reads_show_holders_and_follow_every_page() {
    let scene = Scene::start().await;
    let client = &scene.direct;
    let keys: Vec<_> = (0..1001).map(|number| format!("many/{number:04}")).collect();
    let _many = client.claim(&keys).ttl(LONG).try_acquire().await.unwrap();
    let guard = client.lock("k").owner("ada").ttl(LONG).acquire().await.unwrap();
    let token = guard.token();

    assert_eq!(client.get("k").await.unwrap().holders[0].owner, "ada");
    assert!(client.check("k", token).await.unwrap());
    let listed = client.list("many/").await.unwrap();
    assert!(listed.iter().map(|lock| &lock.key).eq(&keys));
    guard.release().await.unwrap();
    assert!(!client.check("k", token).await.unwrap());

    let events = client.history("k", usize::MAX).await.unwrap();
    let kinds: Vec<_> = events.iter().map(|event| event.kind()).collect();
    assert_eq!(kinds, [EventKind::Released, EventKind::Acquired]);
    assert_eq!(client.history("", 1002).await.unwrap().len(), 1002);
}

#[tokio::test]
async fn an_operator_revokes_disables_enables_and_forgets() {
    let scene = Scene::start().await;
    let client = &scene.direct;
    let lock = || client.lock("k").ttl(LONG).once("v1").try_acquire();
    let guard = lock().await.unwrap();
    let revoked = client.revoke("k", guard.token(), "stuck").await.unwrap();
    assert_eq!(revoked.state(), LeaseState::Revoked);
    assert!(matches!(lock().await, Err(Error::Held(_))));
    client.revoke_immediately("k", guard.token(), "dead").await.unwrap();
    assert!(matches!(client.revoke("k", guard.token(), "").await, Err(Error::Lost(_))));

    assert_eq!(client.disable("k", "drill").await.unwrap().disabled_reason, "drill");
    assert!(matches!(lock().await, Err(Error::Disabled(_))));
    client.enable("k", "over").await.unwrap();
    lock().await.unwrap().release_with(Report::succeeded()).await.unwrap();

    assert!(client.forget("k", "v1").await.unwrap());
    assert!(!client.forget("k", "v1").await.unwrap());
    drop(lock().await.unwrap());
}

#[tokio::test]
async fn a_forget_goes_past_a_full_server() {
    let scene = Scene::start().await;
    let guard = scene.direct.lock("k").once("v1").acquire().await.unwrap();
    guard.release_with(Report::succeeded()).await.unwrap();
    let full = Refuser::start(Code::ResourceExhausted).await;
    let client = client(format!("{},{}", full.address(), scene.cluster.endpoints()));
    assert!(client.forget("k", "v1").await.unwrap());
}

#[tokio::test]
async fn a_full_server_does_not_hide_an_attempt_that_may_have_worked() {
    let scene = Scene::start().await;
    let guard = scene.direct.lock("k").ttl(LONG).acquire().await.unwrap();
    let link = Proxy::start(scene.server().address()).await;
    let (client, full) = (client(link.endpoint()), Refuser::start(Code::ResourceExhausted).await);
    client.get("k").await.unwrap();
    link.swallow_replies();
    let meanwhile = async {
        scene.wait_until_free("k").await;
        link.redirect(full.address());
        link.heal();
        full.wait_for_refusals(1).await;
        link.redirect(scene.server().address());
    };
    let (revoked, ()) = tokio::join!(client.revoke_immediately("k", guard.token(), ""), meanwhile);
    assert!(revoked.as_ref().is_err_and(Error::is_unavailable), "{revoked:?}");
}
