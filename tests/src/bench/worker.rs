//! What one client does, over and over.

use std::rc::Rc;
use std::time::Duration;

use anyhow::{Result, ensure};
use leasehold_proto::v1::{
    AcquireRequest, BatchReleaseRequest, GetRequest, HistoryRequest, ListRequest, ReleaseRequest,
};
use tokio::task::yield_now;
use tokio::time::sleep;

use super::ledger::Ledger;
use super::targets::leasehold::{self, Locks};
use super::targets::{Locker, Target};
use crate::request;

pub const KEYS_PER_CLAIM: usize = 100;
pub const PAGE_SIZE: usize = 100;
const LINGER: Duration = Duration::from_millis(1);

#[derive(Clone, Copy)]
pub enum Work {
    /// Acquire and Release, on a key of the client's own.
    Cycles,
    /// The same, on a new key each time.
    NewKeys,
    /// The same, on any of the client's share of so many keys, and through any server.
    Balanced(usize),
    /// As `Cycles`, in this namespace.
    CyclesIn(&'static str),
    /// Acquire and Release, with every client on one key.
    HandOffs,
    /// Claim and BatchRelease, on keys of the client's own.
    Claims,
    /// Get, of a key that `Cycles` uses.
    Gets,
    ListPages,
    HistoryPages,
}

impl Work {
    /// What its rate counts.
    pub fn unit(self) -> &'static str {
        match self {
            Self::Cycles | Self::CyclesIn(_) | Self::NewKeys | Self::Balanced(_) | Self::Claims => {
                "cycle"
            }
            Self::Gets => "call",
            Self::HandOffs => "hand-off",
            Self::ListPages | Self::HistoryPages => "page",
        }
    }

    /// Clients with new connections. Their keys are the same for the same `run`.
    pub async fn workers(
        self,
        target: Target<'_>,
        clients: usize,
        connections: usize,
        run: u32,
    ) -> Result<Vec<Worker>> {
        // A stride that scatters the keys among those of a filled database.
        let ledger = |n: usize| Ledger::new(format!("{}/{run:08x}", key(n * 3907 % 1_000_000)));
        let contended = Rc::new(ledger(0));
        let lockers = match self {
            Self::Balanced(keys) => {
                make_known(target, &Vec::from_iter((0..keys).map(ledger))).await?;
                target.balanced_lockers(clients, connections).await?
            }
            _ => target.lockers(clients, connections).await?,
        };
        let workers = lockers.into_iter().enumerate().map(|(n, locker)| match (self, locker) {
            (Self::NewKeys, locker) => Worker::NewKey(locker, ledger(n).key, 0),
            (Self::Balanced(keys), locker) => Worker::AnyKey(
                locker,
                (n..keys.max(clients)).step_by(clients).map(ledger).collect(),
            ),
            (Self::Gets, Locker::Leasehold(locks)) => Worker::Get(locks, ledger(n).key),
            (Self::Cycles, locker) => Worker::Cycle(locker, ledger(n)),
            (Self::CyclesIn(namespace), Locker::Leasehold(locks)) => {
                Worker::CycleIn(locks, namespace, ledger(n).key)
            }
            (Self::HandOffs, locker) => Worker::HandOff(locker, contended.clone()),
            (Self::Claims, Locker::Leasehold(locks)) => {
                let keys = n * KEYS_PER_CLAIM..(n + 1) * KEYS_PER_CLAIM;
                Worker::Claim(locks, keys.map(ledger).collect())
            }
            (Self::ListPages, Locker::Leasehold(locks)) => Worker::List(locks, String::new()),
            (Self::HistoryPages, Locker::Leasehold(locks)) => Worker::History(locks, String::new()),
            _ => unreachable!("only Leasehold claims, reads and has namespaces"),
        });
        Ok(workers.collect())
    }
}

/// Takes and releases the keys, so that Leasehold has rows for them, as it has for keys in daily use.
async fn make_known(target: Target<'_>, ledgers: &[Ledger]) -> Result<()> {
    let Target::Leasehold(leasehold) = target else { return Ok(()) };
    for (some, server) in ledgers.chunks(1000).zip(leasehold.servers.iter().cycle()) {
        claim(&mut server.locks(), some).await?;
    }
    Ok(())
}

pub fn key(number: usize) -> String {
    format!("key/{number:07}")
}

pub enum Worker {
    Cycle(Locker, Ledger),
    CycleIn(Locks, &'static str, String),
    /// With the start of its keys, and how many it has used.
    NewKey(Locker, String, u64),
    AnyKey(Locker, Vec<Ledger>),
    HandOff(Locker, Rc<Ledger>),
    Get(Locks, String),
    Claim(Locks, Vec<Ledger>),
    /// With the token of the next page. After the last page comes the first.
    List(Locks, String),
    History(Locks, String),
}

impl Worker {
    /// Gives the units of work done.
    pub async fn step(&mut self) -> Result<usize> {
        let page_size = PAGE_SIZE as i32;
        match self {
            Self::Cycle(locker, ledger) => cycle(locker, ledger, false).await,
            Self::CycleIn(locks, namespace, key) => {
                let namespace = namespace.to_string();
                let take = AcquireRequest { namespace, ..request::acquire(key, "bench") };
                let grant = locks.acquire(take).await?.into_inner();
                locks.release(request::release(&grant)).await?;
                Ok(1)
            }
            Self::NewKey(locker, start, used) => {
                *used += 1;
                cycle(locker, &Ledger::new(format!("{start}/{used}")), false).await
            }
            Self::AnyKey(locker, all) => {
                cycle(locker, &all[fastrand::usize(..all.len())], false).await
            }
            Self::Get(locks, key) => {
                locks.get(GetRequest { key: key.clone(), ..Default::default() }).await?;
                Ok(1)
            }
            Self::HandOff(locker, ledger) => cycle(locker, ledger, true).await,
            Self::Claim(locks, ledgers) => claim(locks, ledgers).await,
            Self::List(locks, token) => {
                let page_token = std::mem::take(token);
                let request = ListRequest { page_size, page_token, ..Default::default() };
                let page = locks.list(request).await?.into_inner();
                *token = page.next_page_token;
                Ok(page.locks.len() / PAGE_SIZE)
            }
            Self::History(locks, token) => {
                let page_token = std::mem::take(token);
                let request = HistoryRequest { page_size, page_token, ..Default::default() };
                let page = locks.history(request).await?.into_inner();
                *token = page.next_page_token;
                Ok(page.events.len() / PAGE_SIZE)
            }
        }
    }
}

async fn cycle(locker: &mut Locker, ledger: &Ledger, contended: bool) -> Result<usize> {
    let grant = locker.acquire(&ledger.key).await?;
    ledger.enter(grant.token)?;
    if contended && ledger.should_linger() {
        sleep(LINGER).await;
    } else if contended {
        yield_now().await;
    }
    ledger.leave();
    locker.release(&ledger.key, grant).await?;
    Ok(1)
}

async fn claim(locks: &mut Locks, ledgers: &[Ledger]) -> Result<usize> {
    let keys = ledgers.iter().map(|ledger| ledger.key.clone()).collect();
    let claimed = leasehold::claim_all(locks, keys, leasehold::TTL_SECONDS).await?;
    let mut requests = Vec::with_capacity(ledgers.len());
    for (ledger, lease) in ledgers.iter().zip(claimed.leases) {
        ensure!(lease.key == ledger.key, "Claim gave {} in place of {}", lease.key, ledger.key);
        ledger.enter(lease.token)?;
        ledger.leave();
        let lease_id = claimed.lease_id.clone();
        requests.push(ReleaseRequest { key: lease.key, lease_id, ..Default::default() });
    }
    let request = BatchReleaseRequest { requests, ..Default::default() };
    let responses = locks.batch_release(request).await?.into_inner().responses;
    let released = responses.iter().filter(|response| response.released).count();
    ensure!(released == ledgers.len(), "only {released} claimed keys were held until released");
    Ok(released)
}
