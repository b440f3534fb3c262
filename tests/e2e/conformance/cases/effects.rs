//! Work under each kind of lock, judged by the ledger that it writes.

use futures_util::future::join_all;
use leasehold_tests::conformance::protocol::{Error, Kind, Task};
use leasehold_tests::conformance::{Driver, Ledger, STEP};
use leasehold_tests::{Cluster, Signal, eventually};

use crate::conformance::stage::{Client, LONG, SHORT, Stage, task};

/// Two programs, each on a server of its own.
async fn pair(client: &Client) -> ([Driver; 2], Cluster) {
    let cluster = Cluster::start(2).await;
    let [one, other] = [0, 1].map(|place| cluster.servers[place].endpoint());
    (tokio::join!(client.start(&one), client.start(&other)).into(), cluster)
}

pub async fn work_under_one_key_is_done_in_turn(client: &Client) {
    let ((drivers, _cluster), ledger) = (pair(client).await, Ledger::default());
    let brief = task(Kind::Lock, &["k"], LONG, ledger.work("w").of_steps(5));
    let work = async |driver: &Driver| driver.work(brief.clone()).await.worked().await;
    join_all(drivers.iter().cycle().take(8).map(work)).await;
    assert_eq!(ledger.spells("k").len(), 8);
    ledger.assert_in_turn("k");
}

pub async fn readers_work_together_and_a_writer_alone(client: &Client) {
    let (([one, other], cluster), ledger) = (pair(client).await, Ledger::default());
    let reading = task(Kind::Shared, &["k"], LONG, ledger.work("reader"));
    one.work(reading.clone()).await;
    other.work(reading.clone()).await;
    let readers = [ledger.begun("k", 0).await, ledger.begun("k", 1).await];
    one.work(task(Kind::Lock, &["k"], LONG, ledger.work("writer").of_steps(5))).await;
    cluster.servers[0].wait_for_waiters("k", 1).await;
    other.work(reading).await;
    cluster.servers[0].wait_for_waiters("k", 2).await;

    for reader in &readers {
        ledger.goes_on_for(reader, 5 * STEP).await;
        ledger.finish(reader);
    }

    let late_reader = ledger.begun("k", 3).await;
    let writer = ledger.begun("k", 2).await;
    assert_eq!((&*writer.name, writer.steps_after(&late_reader)), ("writer", 0));
    assert!(readers.iter().all(|reader| ledger.latest(reader).steps_after(&writer) == 0));
    assert_eq!(ledger.most_at_once("k"), 2);
}

pub async fn a_semaphore_has_no_more_at_work_than_its_limit(client: &Client) {
    let ((drivers, cluster), ledger) = (pair(client).await, Ledger::default());
    let limited = Task { limit: Some(2), ..task(Kind::Shared, &["k"], LONG, ledger.work("w")) };
    join_all(drivers.iter().cycle().take(4).map(|driver| driver.work(limited.clone()))).await;
    cluster.servers[0].wait_for_waiters("k", 2).await;
    for oldest in 0..3 {
        ledger.begun("k", oldest + 1).await;
        let spell = ledger.begun("k", oldest).await;
        ledger.goes_on_for(&spell, 3 * STEP).await;
        ledger.finish(&spell);
    }
    assert_eq!(ledger.most_at_once("k"), 2);
}

pub async fn work_on_keys_named_in_any_order_neither_deadlocks_nor_overlaps(client: &Client) {
    let ((drivers, _cluster), ledger) = (pair(client).await, Ledger::default());
    let sets = [["a", "b"], ["b", "a"], ["b", "c"], ["c", "b"], ["c", "a"], ["a", "c"]];
    let work = async |(keys, driver): (&[&str; 2], &Driver)| {
        for _ in 0..3 {
            let brief = task(Kind::All, keys, LONG, ledger.work("w").of_steps(2));
            driver.work(brief).await.worked().await;
        }
    };
    join_all(sets.iter().zip(drivers.iter().cycle()).map(work)).await;
    for key in ["a", "b", "c"] {
        assert_eq!(ledger.spells(key).len(), 12);
        ledger.assert_in_turn(key);
    }
}

pub async fn losing_one_of_several_keys_stops_the_work_on_all(client: &Client) {
    let (stage, ledger) = (Stage::start(client).await, Ledger::default());
    let both = stage.driver.work(task(Kind::All, &["a", "b"], SHORT, ledger.work("both"))).await;
    ledger.begun("b", 0).await;
    for key in ["a", "b"] {
        stage.driver.work(task(Kind::Lock, &[key], LONG, ledger.work("heir"))).await;
    }

    stage.revoke(stage.holder("b").await, false).await;

    both.fails_with(Error::Lost).await;
    for key in ["a", "b"] {
        ledger.goes_on_for(&ledger.begun(key, 1).await, 5 * STEP).await;
        assert!(ledger.spells(key)[0].was_told);
        ledger.assert_in_turn(key);
    }
}

pub async fn each_item_is_finished_once_though_a_worker_dies_and_an_item_fails(client: &Client) {
    let ((drivers, cluster), ledger) = (pair(client).await, Ledger::default());
    let items: Vec<_> = (0..12).map(|number| format!("item/{number}")).collect();
    let items: Vec<_> = items.iter().map(String::as_str).collect();
    let claim = |keys, work| Task {
        count: Some(3),
        once: Some("done".into()),
        ..task(Kind::Claim, keys, SHORT, work)
    };
    let failing = drivers[0].work(claim(&items[..1], ledger.work("failing"))).await;
    ledger.fail(&ledger.begun(items[0], 0).await);
    failing.fails_with(Error::Other).await;
    let doomed = client.start(&cluster.endpoints()).await;
    doomed.work(claim(&items[1..], ledger.work("doomed"))).await;
    ledger.begun(items[1], 0).await;
    doomed.process.signal(Signal::SIGKILL);

    let batch = claim(&items, ledger.work("steady").of_steps(1));
    let next_batch = async |driver: &Driver| driver.work(batch.clone()).await.worked().await;
    let mut finished = 0;
    eventually("every item to be finished", async || {
        finished += join_all(drivers.iter().map(next_batch)).await.iter().sum::<usize>();
        finished >= items.len()
    })
    .await;

    assert_eq!(next_batch(&drivers[0]).await, 0);
    for item in &items {
        let spells = ledger.spells(item);
        assert_eq!(spells.iter().filter(|spell| spell.name == "steady").count(), 1, "{spells:?}");
        ledger.assert_in_turn(item);
    }
}

pub async fn work_that_is_cut_off_stops_before_the_next_begins_under_every_kind_of_lock(
    client: &Client,
) {
    let (stage, ledger) = (Stage::start(client).await, Ledger::default());
    let heir = client.start(&stage.server.endpoint()).await;
    let kinds = [Kind::Lock, Kind::Shared, Kind::All, Kind::Claim, Kind::Elect];
    let keys = kinds.map(|kind| format!("{kind:?}"));
    for (kind, key) in kinds.into_iter().zip(&keys) {
        let count = (kind == Kind::Claim).then_some(1);
        stage.driver.work(Task { count, ..task(kind, &[key], SHORT, ledger.work("first")) }).await;
        ledger.begun(key, 0).await;
        heir.work(task(Kind::Lock, &[key], LONG, ledger.work("heir"))).await;
    }

    stage.link.silence();

    for key in &keys {
        ledger.goes_on_for(&ledger.begun(key, 1).await, 5 * STEP).await;
        ledger.told(&ledger.spells(key)[0]).await;
        ledger.assert_in_turn(key);
    }
}

pub async fn a_leader_that_resigns_or_is_deposed_stops_first_and_stands_again(client: &Client) {
    let (stage, ledger) = (Stage::start(client).await, Ledger::default());
    let rival = client.start(&stage.server.endpoint()).await;
    stage.driver.work(task(Kind::Elect, &["k"], SHORT, ledger.work("ada"))).await;
    let first = ledger.begun("k", 0).await;
    rival.work(task(Kind::Elect, &["k"], SHORT, ledger.work("bob"))).await;
    stage.server.wait_for_waiters("k", 1).await;

    ledger.finish(&first);
    let second = ledger.begun("k", 1).await;
    stage.server.wait_for_waiters("k", 1).await;
    stage.revoke(stage.holder("k").await, false).await;
    ledger.told(&second).await;
    let third = ledger.begun("k", 2).await;
    stage.server.wait_for_waiters("k", 1).await;
    ledger.finish(&third);
    ledger.begun("k", 3).await;

    let leaders: Vec<_> = ledger.spells("k").into_iter().map(|spell| spell.name).collect();
    assert_eq!(leaders, ["ada", "bob", "ada", "bob"]);
    ledger.assert_in_turn("k");
}
