//! Questions after an incident: who held a key, what happened, and what is done.

use std::time::{Duration, SystemTime};

use leasehold_client::{Client, Error};
use leasehold_proto::reason::INVALID_FIELD;
use leasehold_proto::v1::EventKind::{self, Acquired, Disabled, Enabled, Released, Revoked};
use leasehold_proto::v1::{
    AcquireRequest, ClaimRequest, Event, HistoryRequest, ListMarksRequest, ListPastHoldersRequest,
    Mode, Outcome, ReleaseRequest, SearchHistoryRequest, StartRecoveryRequest,
};
use leasehold_tests::request::{acquire, between, lease, release, token, wait_for};
use leasehold_tests::{Cluster, assert_refused, detail, eventually, millis, seconds};
use prost_types::Timestamp;
use tonic::Code;

use super::paging::take_bulky_keys;

async fn start(settings: &[(&str, &str)]) -> (Cluster, Client) {
    let cluster = Cluster::with_settings(1, settings).await;
    let client = Client::connect(cluster.endpoints()).await.unwrap();
    // A history begins with its namespace's first commit.
    churn(&client, "first", 1).await;
    (cluster, client)
}

async fn churn(client: &Client, key: &str, times: usize) {
    for _ in 0..times {
        client.lock(key).acquire().await.unwrap().release().await.unwrap();
    }
}

fn moment(time: Option<Timestamp>) -> SystemTime {
    time.unwrap().try_into().unwrap()
}

async fn owners_at(client: &Client, key: &str, time: SystemTime) -> Result<Vec<String>, Error> {
    let holders = client.holders_at(key, time).await?.holders;
    let mut owners = Vec::from_iter(holders.into_iter().map(|lease| lease.owner));
    owners.sort();
    Ok(owners)
}

fn shared(key: &str, owner: &str) -> AcquireRequest {
    AcquireRequest { mode: Mode::Shared.into(), ttl: seconds(600), ..acquire(key, owner) }
}

/// Puts `count` leases of the key `busy` in the history of the namespace `old`, an hour ago and one
/// every 10 ms, as commits would have. Each lasts 5 ms, and is owned by its number. Gives their start.
async fn add_busy_past(cluster: &Cluster, count: u32, mode: &str) -> SystemTime {
    let start = cluster.database.number("SELECT leasehold.clock() - 3600000000").await;
    let sql = format!(
        r#"INSERT INTO leasehold.events (namespace, base, revision, total, body)
           SELECT 'old', at, at + 1, n + 1, format(
               '[0,%s,{{"k":"busy","y":"%s","t":%s,"l":{{"o":"%s","t":%s,"m":"{mode}","s":"%s","a":%s,"e":%s,"l":5000}}}}]',
               sign(n)::bigint * (at - 4999), (ARRAY['acquired', 'released'])[n % 2 + 1], at, n / 2, granted + 1,
               (ARRAY['held', 'ended'])[n % 2 + 1], granted, granted + 5000)
           FROM generate_series(0, 2 * {count} - 1) n,
                LATERAL (SELECT {start} + n * 5000::bigint AS at, {start} + n / 2 * 10000::bigint AS granted) times;
           INSERT INTO leasehold.trails (namespace, key, revision)
           SELECT 'old', 'busy', max(revision) FROM leasehold.events WHERE namespace = 'old';
           INSERT INTO leasehold.namespaces (name, revision, born, events)
           SELECT 'old', max(revision), {start}, count(*) FROM leasehold.events WHERE namespace = 'old'"#
    );
    cluster.database.execute(&sql).await;
    SystemTime::UNIX_EPOCH + Duration::from_micros(start as u64)
}

#[tokio::test]
async fn the_holders_at_a_past_time_are_those_whose_leases_cover_it() {
    let (cluster, client) = start(&[]).await;
    let calls = cluster.servers[0].calls();
    let brief = AcquireRequest { ttl: millis(500), ..acquire("k", "expired") };
    let brief = lease(&calls.acquire(brief).await.unwrap()).clone();
    cluster.servers[0].wait_until_free("k").await;
    let reader = calls.acquire(shared("k", "reader")).await.unwrap();
    let other = calls.acquire(shared("k", "other")).await.unwrap();
    calls.release(&reader).await;

    let tick = Duration::from_micros(1);
    let cases: [(_, &[&str]); 7] = [
        (moment(brief.acquire_time) - tick, &[]),
        (moment(brief.acquire_time), &["expired"]),
        (moment(brief.expire_time) - tick, &["expired"]),
        // Its expiry was recorded only later.
        (moment(brief.expire_time), &[]),
        (moment(lease(&reader).acquire_time), &["reader"]),
        (moment(lease(&other).acquire_time), &["other", "reader"]),
        (SystemTime::now(), &["other"]),
    ];
    for (time, owners) in cases {
        assert_eq!(owners_at(&client, "k", time).await.unwrap(), owners, "{time:?}");
    }
    let future = owners_at(&client, "k", SystemTime::now() + Duration::from_secs(3600)).await;
    assert!(matches!(future, Err(Error::Invalid(why)) if why.contains("future")));
}

#[tokio::test]
async fn a_history_that_is_not_whole_never_says_that_nobody_held_a_key() {
    let (cluster, client) = start(&[("history_events", "4")]).await;
    let (server, calls) = (&cluster.servers[0], cluster.servers[0].calls());
    let why_not = async |key, time| match owners_at(&client, key, time).await {
        Err(Error::HistoryIncomplete(why)) => why,
        answer => panic!("{answer:?}"),
    };
    calls.acquire(shared("lasting", "ada")).await.unwrap();
    let gone = calls.take("gone", "bob").await;
    let then = moment(lease(&gone).acquire_time);
    calls.release(&gone).await;
    churn(&client, "churn", 3).await;
    eventually("trimming", async || client.history("", 9).await.unwrap().len() == 4).await;

    assert!(why_not("gone", then).await.contains("reaches back only to"));
    let lasting = client.holders_at("lasting", then).await.unwrap();
    assert_eq!(lasting.holders[0].owner, "ada");
    assert!(lasting.warning.contains("other holders may be missing"));
    let request = SearchHistoryRequest { end_time: Some(then.into()), ..Default::default() };
    let found = client.search_history(request, 10).await.unwrap();
    assert!(found.events.is_empty() && found.warning.contains("reaches back only to"));

    let before_loss = SystemTime::now();
    assert!(owners_at(&client, "lost", before_loss).await.unwrap().is_empty());
    churn(&client, "lost", 1).await;
    cluster.database.execute("DELETE FROM leasehold.events WHERE body LIKE '%lost%'").await;
    assert!(why_not("lost", before_loss).await.contains("reaches back only to"));

    let before_restore = SystemTime::now();
    server.admin().start_recovery(StartRecoveryRequest::default()).await.unwrap();
    assert!(why_not("gone", before_restore).await.contains("may have lost commits"));

    let (namespace, time) = ("mistyped".into(), Some(then.into()));
    let request = ListPastHoldersRequest { namespace, key: "k".into(), time, ..Default::default() };
    assert!(matches!(client.call(request).await, Err(Error::HistoryIncomplete(_))));
}

#[tokio::test]
async fn a_question_about_a_busy_key_skips_what_came_later_or_goes_on_over_pages() {
    for (mode, is_one_page) in [("exclusive", true), ("shared", false)] {
        let (cluster, _) = start(&[]).await;
        let client = Client::builder(cluster.endpoints()).namespace("old").build().unwrap();
        let began = add_busy_past(&cluster, 2000, mode).await;
        let at = |millis| began + Duration::from_millis(millis);

        assert_eq!(owners_at(&client, "busy", at(1002)).await.unwrap(), ["100"]);
        assert!(owners_at(&client, "busy", at(1007)).await.unwrap().is_empty());
        let time = Some(at(1002).into());
        let request = ListPastHoldersRequest { key: "busy".into(), time, ..Default::default() };
        assert_eq!(client.call(request).await.unwrap().next_page_token.is_empty(), is_one_page);

        for key in ["busy", ""] {
            let (start_time, end_time) = (Some(at(1000).into()), Some(at(1020).into()));
            let request = SearchHistoryRequest {
                key: key.into(),
                start_time,
                end_time,
                ..Default::default()
            };
            let page = client.call(request).await.unwrap();
            let owners = page.events.iter().map(|event| &event.lease.as_ref().unwrap().owner);
            assert!(owners.eq(["101", "101", "100", "100"]), "{page:?}");
            assert_eq!((&*page.next_page_token, &*page.warning), ("", ""));
        }
    }
}

#[tokio::test]
async fn filters_are_literal_and_hold_across_pages() {
    let (cluster, client) = start(&[]).await;
    let calls = cluster.servers[0].calls();
    let keys = ["a%/1", "ab/1", r#"a"\_"#, r#"a"\x"#, "é/1", "é"];
    let metadata = [("actor".into(), "127.0.0.1".into()), ("k".into(), "a%/".into())].into();
    let claim = ClaimRequest {
        keys: keys.map(Into::into).into(),
        metadata,
        ttl: seconds(600),
        ..Default::default()
    };
    client.call(claim).await.unwrap();
    client.disable("a%/1", "").await.unwrap();
    churn(&client, "a%/2", 2).await;
    client.enable("a%/1", "").await.unwrap();
    let all = calls.history(HistoryRequest::default()).await.concat();
    let (actor, start_time, end_time) = (&all[0].actor, all[5].event_time, all[1].event_time);

    let check = async |request: SearchHistoryRequest, count, passes: &dyn Fn(&Event) -> bool| {
        let expected = Vec::from_iter(all.iter().filter(|event| passes(event)).cloned());
        assert_eq!(expected.len(), count, "{request:?}");
        let (mut request, mut found) =
            (SearchHistoryRequest { page_size: 1, ..request }, Vec::new());
        loop {
            let page = client.call(request.clone()).await.unwrap();
            found.extend(page.events);
            request.page_token = page.next_page_token;
            if request.page_token.is_empty() {
                break assert_eq!(found, expected, "{request:?}");
            }
        }
    };
    let any = SearchHistoryRequest::default;
    for (prefix, count) in [("a%", 7), (r#"a"\_"#, 1), (r#"a"\"#, 2), ("é", 2), ("/", 0)] {
        let request = SearchHistoryRequest { prefix: prefix.into(), ..any() };
        check(request, count, &|event| event.key.starts_with(prefix)).await;
    }
    for (key, of_kinds, by_actor, in_time) in [("", 4, 2, 4), ("a%/1", 1, 2, 1)] {
        let of_key = || SearchHistoryRequest { key: key.into(), ..any() };
        let has_key = |event: &Event| key.is_empty() || event.key == key;
        let kinds = [Released, Disabled];
        let request = SearchHistoryRequest { kinds: kinds.map(Into::into).into(), ..of_key() };
        check(request, of_kinds, &|event| has_key(event) && kinds.contains(&event.kind())).await;
        let request = SearchHistoryRequest { actor: actor.clone(), ..of_key() };
        check(request, by_actor, &|event| event.actor == *actor).await;
        let times = moment(start_time)..moment(end_time);
        let request = SearchHistoryRequest { start_time, end_time, ..of_key() };
        check(request, in_time, &|event| {
            has_key(event) && times.contains(&moment(event.event_time))
        })
        .await;
    }

    let never = Some(Timestamp { seconds: i64::MAX, nanos: 0 });
    for (field, request) in [
        ("kinds", SearchHistoryRequest { kinds: vec![99], ..any() }),
        ("start_time", SearchHistoryRequest { start_time: never, ..any() }),
        ("end_time", SearchHistoryRequest { start_time: end_time, end_time: start_time, ..any() }),
    ] {
        let refusal = calls.raw().search_history(request).await;
        assert_eq!(
            detail(&assert_refused(refusal, Code::InvalidArgument, INVALID_FIELD), "field"),
            field
        );
    }
}

#[tokio::test]
async fn a_search_for_a_rare_event_takes_several_bounded_pages() {
    let (cluster, client) = start(&[]).await;
    client.disable("rare", "").await.unwrap();
    take_bulky_keys(&cluster.servers[0].calls(), 3000).await;

    let request = SearchHistoryRequest { kinds: vec![Disabled.into()], ..Default::default() };
    let page = client.call(request.clone()).await.unwrap();
    assert!(page.events.is_empty() && !page.next_page_token.is_empty());
    assert_eq!(client.search_history(request, 10).await.unwrap().events[0].key, "rare");
}

#[tokio::test]
async fn times_are_searched_rightly_while_revisions_run_ahead_of_the_clock() {
    let (cluster, client) = start(&[]).await;
    cluster
        .database
        .execute("UPDATE leasehold.namespaces SET revision = revision + 86400000000")
        .await;
    let calls = cluster.servers[0].calls();
    let first = calls.take("k", "ada").await;
    calls.release(&first).await;
    let end_time = lease(&calls.take("k", "bob").await).acquire_time;

    assert_eq!(owners_at(&client, "k", moment(lease(&first).acquire_time)).await.unwrap(), ["ada"]);
    for (key, prefix) in [("k", ""), ("", "k")] {
        let (key, prefix) = (key.into(), prefix.into());
        let request = SearchHistoryRequest { key, prefix, end_time, ..Default::default() };
        let events = client.search_history(request, 10).await.unwrap().events;
        assert!(events.iter().map(Event::kind).eq([Released, Acquired]), "{events:?}");
    }
}

#[tokio::test]
async fn a_grant_says_how_long_its_caller_stood_in_line() {
    let (cluster, client) = start(&[]).await;
    let (server, calls) = (&cluster.servers[0], cluster.servers[0].calls());
    let first = calls.take("k", "first").await;
    let waiter = calls.begin(wait_for("k", "second"));
    server.wait_for_waiters("k", 1).await;
    let joined = server.lock("k").await.waiters[0].enqueue_time;
    calls.release(&first).await;
    let waited = between(joined, lease(&waiter.granted().await).acquire_time);

    let events = client.history("k", 3).await.unwrap();
    assert!(events.iter().map(|event| event.waited).eq([waited.try_into().ok(), None, None]));
}

#[tokio::test]
async fn operators_acts_are_logged_and_outlast_traffic_but_not_their_own_limits() {
    let (cluster, client) = start(&[("history_events", "2")]).await;
    let (server, database) = (&cluster.servers[0], &cluster.database);
    let until_kept = async |key: &str, kinds: &[EventKind]| {
        let request = HistoryRequest { key: key.into(), page_size: 1, ..Default::default() };
        eventually(&format!("{kinds:?}"), async || {
            let events = server.calls().history(request.clone()).await.concat();
            events.iter().map(Event::kind).eq(kinds.iter().copied())
        })
        .await;
    };
    let token = token(&server.calls().take("k", "stuck").await);
    client.revoke_immediately("k", token, "hung").await.unwrap();
    let revocation = client.history("k", 1).await.unwrap().remove(0);
    client.disable("other", "").await.unwrap();
    churn(&client, "k", 3).await;

    until_kept("", &[Released, Acquired, Disabled, Revoked]).await;
    until_kept("k", &[Released, Acquired, Revoked]).await;
    let (actor, kinds) = (revocation.actor.clone(), vec![Revoked.into()]);
    let request = SearchHistoryRequest { actor, kinds, ..Default::default() };
    let found = client.search_history(request, 9).await.unwrap().events;
    assert_eq!(found, std::slice::from_ref(&revocation));
    let log = server.log();
    let line = log.lines().find(|line| line.contains("an operator acted")).unwrap();
    for fact in ["revoke", &revocation.actor, &token.to_string(), "hung", "done"] {
        assert!(line.contains(fact), "no {fact} in {line}");
    }

    client.enable("other", "").await.unwrap();
    churn(&client, "k", 1).await;
    until_kept("", &[Released, Acquired, Enabled, Disabled]).await;
    database.execute("SELECT leasehold.trim('default', 0, 2)").await;
    until_kept("", &[]).await;
}

#[tokio::test]
async fn only_the_marks_that_are_done_are_listed() {
    let (cluster, client) = start(&[]).await;
    let calls = cluster.servers[0].calls();
    for (key, once, remember) in [
        ("a", "v1", None),
        ("a", "two\nlines", seconds(600)),
        ("a", "lapsed", millis(1)),
        ("a/b", "forgotten", None),
        ("a/b", "v1", None),
        ("b", "v1", None),
    ] {
        let request = AcquireRequest { once: once.into(), remember, ..acquire(key, "ada") };
        let done = release(&calls.acquire(request).await.unwrap());
        client.call(ReleaseRequest { outcome: Outcome::Succeeded.into(), ..done }).await.unwrap();
    }
    client.forget("a/b", "forgotten").await.unwrap();

    let all = client.marks("").await.unwrap();
    let shown = all.iter().map(|mark| (&*mark.key, &*mark.once, mark.expire_time.is_some()));
    let done =
        [("a", "two\nlines", true), ("a", "v1", false), ("a/b", "v1", false), ("b", "v1", false)];
    assert!(shown.eq(done), "{all:?}");
    for (key, prefix, expected) in [("", "a", &all[..3]), ("a", "", &all[..2]), ("a", "b", &[])] {
        let (key, prefix) = (key.into(), prefix.into());
        let mut request = ListMarksRequest { key, prefix, page_size: 1, ..Default::default() };
        let mut found = Vec::new();
        loop {
            let page = client.call(request.clone()).await.unwrap();
            found.extend(page.marks);
            request.page_token = page.next_page_token;
            if request.page_token.is_empty() {
                break assert_eq!(found, expected);
            }
        }
    }
}
