//! Clients of every language on one key.

use std::cell::Cell;

use futures_util::future::join_all;
use leasehold_tests::conformance::protocol::Ask;
use leasehold_tests::conformance::{Driver, Ledger, STEP};
use leasehold_tests::{Cluster, Proxy, Signal};

use super::every_client;
use super::runs::{JOB, Operator, each_second};
use super::stage::{LONG, SHORT, lock};

/// Two drivers of each client, one on each endpoint.
async fn drivers(endpoints: [String; 2]) -> Vec<Driver> {
    let clients = every_client();
    join_all(clients.iter().flat_map(|client| endpoints.iter().map(|at| client.start(at)))).await
}

#[tokio::test]
async fn clients_of_every_language_are_served_in_the_order_that_they_came() {
    let cluster = Cluster::start(2).await;
    let server = &cluster.servers[0];
    let drivers = drivers([server.endpoint(), cluster.servers[1].endpoint()]).await;
    let holder = server.calls().take("k", "holder").await;
    let mut line = Vec::new();
    for (driver, length) in drivers.iter().zip(1..) {
        line.push(driver.ask(lock("k", LONG)).await);
        server.wait_for_waiters("k", length).await;
    }

    server.calls().release(&holder).await;
    // One that was served out of turn would keep the key from the one awaited here.
    for waiter in line {
        waiter.granted().await;
        waiter.release().await;
    }
}

#[tokio::test]
async fn clients_of_every_language_hold_one_key_in_turn_while_their_connections_drop() {
    let cluster = Cluster::start(2).await;
    let links = join_all(cluster.servers.iter().map(|server| Proxy::start(server.address()))).await;
    let drivers = drivers([links[0].endpoint(), links[1].endpoint()]).await;
    let (inside, last_token, turns) = (Cell::new(false), Cell::new(0), Cell::new(0));
    let contend = async |(number, driver): (usize, &Driver)| {
        for _ in 0..8 {
            let owner = Some(format!("contender {number}"));
            let lease = driver.take(Ask { owner: owner.clone(), ..lock("k", LONG) }).await;
            assert!(!inside.replace(true), "two hold the key");
            assert!(last_token.replace(lease.token()) < lease.token());
            let holder = cluster.servers[0].lock("k").await.holders.remove(0);
            assert_eq!((Some(holder.owner), holder.token), (owner, lease.token()));
            if turns.replace(turns.get() + 1) % 7 == 0 {
                links[turns.get() % 2].drop_connections();
            }
            inside.set(false);
            lease.release().await;
        }
    };
    join_all(drivers.iter().enumerate().map(contend)).await;
    cluster.servers[0].wait_until_free("k").await;
}

#[tokio::test]
async fn runners_of_every_language_take_over_one_job_from_each_other() {
    let (cluster, ledger) = (Cluster::start(2).await, Ledger::default());
    let (operator, endpoints) = (Operator(&cluster.servers[0]), cluster.endpoints());
    let clients = every_client();
    let runners = join_all(clients.iter().map(|client| client.start(&endpoints))).await;
    for (number, runner) in runners.iter().enumerate() {
        runner.serve(each_second(SHORT, ledger.work(&number.to_string()))).await;
    }
    operator.wait_for_runners(runners.len()).await;

    // Each kill leaves the job to the other languages.
    for round in 0..runners.len() {
        operator.stop(&ledger.begun(JOB, 2 * round).await).await;
        let spell = ledger.begun(JOB, 2 * round + 1).await;
        ledger.goes_on_for(&spell, 5 * STEP).await;
        runners[spell.name.parse::<usize>().unwrap()].process.signal(Signal::SIGKILL);
    }
    ledger.assert_in_turn(JOB);
}
