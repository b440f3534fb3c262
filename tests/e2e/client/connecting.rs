//! Failover, retries, the circuit breaker and credentials.

use std::fs;
use std::time::Duration;

use futures_util::FutureExt;
use leasehold_client::proto::lock_service_client::LockServiceClient;
use leasehold_client::proto::{EndRecoveryRequest, GetRequest, StartRecoveryRequest};
use leasehold_client::{Breaker, Client, Error, Report, Retry, Tls};
use leasehold_tests::{
    Database, Port, Proxy, Server, eventually_some, leasehold, run, seconds, within,
};

use super::{LONG, SHORT, Scene, client, renewed_beyond};

#[tokio::test]
async fn an_unreachable_service_is_unavailable_and_named() {
    let port = Port::reserve();
    let builder =
        Client::builder(port.address().to_string()).retry(Retry::default().max_attempts(3));
    let error = builder.connect().await.unwrap_err();
    assert!(error.is_unavailable());
    assert!(error.to_string().contains(&port.address().to_string()), "{error}");
}

#[tokio::test]
async fn a_waiter_and_a_candidate_keep_their_places_when_their_server_loses_its_database_alone() {
    let database = Database::create().await;
    let link = Proxy::start(database.address()).await;
    let cut_off = Server::start(&database.url_via(link.address())).await;
    let sound = Server::start(&database.url()).await;
    let both = format!("{},{}", cut_off.endpoint(), sound.endpoint());
    let holder = sound.calls().take("k", "holder").await;
    let waiter = tokio::spawn(client(both.clone()).lock("k").acquire());
    sound.wait_for_waiters("k", 1).await;
    let candidate = client(both).election("k").campaign();
    sound.wait_for_waiters("k", 2).await;
    let _last = tokio::spawn(client(sound.endpoint()).lock("k").acquire());
    sound.wait_for_waiters("k", 3).await;

    link.silence();
    sound.calls().release(&holder).await;

    // Anyone who had lost a place would now wait for ever, behind the last.
    within("the grant", waiter).await.unwrap().unwrap().release().await.unwrap();
    within("the election", candidate.elected()).await.unwrap().expect("a term");
}

#[tokio::test]
async fn a_forget_whose_reply_was_lost_is_not_repeated() {
    let scene = Scene::start().await;
    let migrate = scene.direct.lock("k").once("v1");
    migrate.clone().acquire().await.unwrap().release_with(Report::succeeded()).await.unwrap();
    scene.proxy.swallow_replies();
    let run_again = async {
        let guard =
            eventually_some("the mark to go", async || migrate.clone().acquire().await.ok());
        guard.await.release_with(Report::succeeded()).await.unwrap();
        scene.proxy.heal();
    };
    let (forgotten, ()) = tokio::join!(scene.proxied.forget("k", "v1"), run_again);
    assert!(forgotten.unwrap_err().is_unavailable());
    assert!(matches!(migrate.acquire().await, Err(Error::AlreadyDone(_))));
}

#[tokio::test]
async fn during_a_recovery_a_try_is_unavailable_and_a_waiter_waits() {
    let scene = Scene::start().await;
    let builder = Client::builder(scene.cluster.endpoints()).retry(Retry::never());
    let client = builder.breaker(Breaker::new(1, LONG)).build().unwrap();
    client
        .call(StartRecoveryRequest { pause: seconds(600), reason: "drill".into() })
        .await
        .unwrap();

    let error = client.lock("k").try_acquire().await.unwrap_err();
    let Error::Unavailable { reason, .. } = error else { panic!("{error:?}") };
    assert_eq!(reason.as_deref(), Some("RECOVERING"));
    let waiter = tokio::spawn(client.lock("k").on_wait(|_| ()).acquire());
    scene.server().wait_for_waiters("k", 1).await;
    client.call(EndRecoveryRequest {}).await.unwrap();
    drop(within("the grant", waiter).await.unwrap().unwrap());
}

#[tokio::test]
async fn an_open_breaker_fails_acquisitions_fast_and_holds_back_no_renewal() {
    let scene = Scene::start().await;
    let builder = Client::builder(scene.proxy.endpoint()).retry(Retry::never());
    let client = builder.breaker(Breaker::new(2, LONG)).build().unwrap();
    let held = client.lock("held").ttl(2 * SHORT).acquire().await.unwrap();
    for _ in 0..3 {
        assert!(matches!(client.lock("held").try_acquire().await, Err(Error::Held(_))));
    }

    scene.proxy.cut();
    for _ in 0..2 {
        let error = client.lock("k").acquire().await.unwrap_err();
        assert!(matches!(error, Error::Unavailable { .. }), "{error:?}");
    }
    assert!(client.is_circuit_open());
    assert!(matches!(client.lock("k").acquire().now_or_never(), Some(Err(Error::CircuitOpen))));

    scene.proxy.heal();
    renewed_beyond(&held, 2 * SHORT).await;
    assert!(!client.is_circuit_open(), "any answer closes it");
    drop(client.lock("k").acquire().await.unwrap());
}

#[tokio::test]
async fn a_trial_that_has_to_wait_still_closes_the_breaker() {
    let scene = Scene::start().await;
    let builder = Client::builder(scene.proxy.endpoint()).retry(Retry::never());
    let client = builder.breaker(Breaker::new(1, Duration::ZERO)).build().unwrap();
    let _holder = scene.direct.lock("k").acquire().await.unwrap();
    client.connection().await.unwrap();
    scene.proxy.cut();
    client.lock("k").acquire().await.unwrap_err();
    client.flush().await;
    assert!(client.is_circuit_open());

    scene.proxy.heal();
    let _trial = tokio::spawn(client.lock("k").acquire());
    scene.server().wait_for_waiters("k", 1).await;
    assert!(!client.is_circuit_open());
}

#[tokio::test]
async fn the_api_key_and_namespace_go_with_every_call() {
    let (database, directory) = (Database::create().await, tempfile::tempdir().unwrap());
    let callers = directory.path().join("callers.toml");
    let mut make_key = leasehold();
    make_key.args(["api-key", "ada", "--role", "billing=client", "--callers-file"]).arg(&callers);
    let key = run(&mut make_key).await.success();
    let server = Server::builder(&database.url()).setting("callers_file", &callers).start().await;
    let builder = Client::builder(server.endpoint()).retry(Retry::forever());

    let client = builder.clone().api_key(&key).namespace("billing").build().unwrap();
    let guard = client.lock("k").ttl(SHORT).acquire().await.unwrap();
    renewed_beyond(&guard, SHORT).await;
    client.watch_key("k").recv().await.unwrap();
    let mut generated = LockServiceClient::new(client.connection().await.unwrap());
    let get = GetRequest { namespace: client.namespace().into(), key: "k".into() };
    assert!(!format!("{client:?} {guard:?} {generated:?}").contains(key.trim()));
    let holders = generated.get(get).await.unwrap().into_inner().lock.unwrap().holders;
    assert_eq!((holders[0].token, &*holders[0].owner), (guard.token(), client.owner()));

    for refused in [builder.clone().namespace("billing"), builder.api_key(&key)] {
        let client = refused.build().unwrap();
        assert!(matches!(client.lock("k").acquire().await, Err(Error::Denied(_))));
        assert!(matches!(client.watch_key("k").recv().await, Err(Error::Denied(_))));
        assert!(matches!(client.election("k").campaign().elected().await, Err(Error::Denied(_))));
    }
}

/// A certificate that is its own authority, and its key.
fn self_signed(name: &str) -> (String, String) {
    let made = rcgen::generate_simple_self_signed([name.to_owned()]).unwrap();
    (made.cert.pem(), made.signing_key.serialize_pem())
}

#[tokio::test]
async fn mutual_tls_verifies_both_sides() {
    let (database, directory) = (Database::create().await, tempfile::tempdir().unwrap());
    let [(cert, key), ada, impostor] = ["locks.test", "ada", "locks.test"].map(self_signed);
    let mut server = Server::builder(&database.url());
    for (setting, pem) in
        [("tls_cert_file", &cert), ("tls_key_file", &key), ("tls_client_ca_file", &ada.0)]
    {
        let path = directory.path().join(setting);
        fs::write(&path, pem).unwrap();
        server = server.setting(setting, path);
    }
    let server = server.start().await;
    let lock = |tls, retry| {
        let builder = Client::builder(server.address().to_string()).retry(retry).tls(tls);
        builder.build().unwrap().lock("k").ttl(SHORT).acquire()
    };

    let anonymous = Tls::new().ca_pem(&cert).server_name("locks.test");
    let known = anonymous.clone().identity_pem(ada.0, ada.1);
    let guard = lock(known, Retry::default()).await.unwrap();
    renewed_beyond(&guard, SHORT).await;
    guard.release().await.unwrap();

    assert!(matches!(lock(anonymous, Retry::default()).await, Err(Error::Denied(_))));
    let wrong_name = Tls::new().ca_pem(&cert);
    let wrong_authority = Tls::new().ca_pem(impostor.0).server_name("locks.test");
    for (tls, remedy) in [(wrong_name, "connect by a name"), (wrong_authority, "certificate")] {
        let error = lock(tls, Retry::default().max_attempts(2)).await.unwrap_err();
        assert!(error.to_string().contains(remedy), "{error}");
    }
}
