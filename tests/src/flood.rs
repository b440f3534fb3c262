//! Legal floods: what one team may do to a server that it shares with others.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use leasehold_proto::v1::lock_service_client::LockServiceClient;
use leasehold_proto::v1::{
    AcquireRequest, BatchReleaseRequest, BatchRenewRequest, ClaimRequest, ClaimResponse,
    ListRequest, ReleaseRequest, RenewRequest, WatchRequest,
};
use tokio::sync::oneshot;
use tokio::time::sleep;
use tonic::transport::Channel;
use tonic::{Code, Status};

use crate::{channel, request, seconds};

const NAMESPACE: &str = "flood";
const CONNECTIONS: usize = 16;
/// Keeps each line below `max_waiters_per_key`.
const WAITERS_PER_KEY: usize = 5000;
const PAUSE: Duration = Duration::from_secs(2);

type Locks = LockServiceClient<Channel>;

/// What each client of a flood does, over and over. There are as many keys as clients, up to 1,000.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    /// Waits for a key that stays held.
    Waiters,
    /// Watches the namespace, while all the keys are claimed and released.
    Watchers,
    /// Claims any one of the keys, and lets it expire.
    Claims,
    /// Lists all the keys.
    Lists,
    /// Renews all the keys.
    Renewals,
    /// Claims as many new keys, and lets them expire.
    Expiries,
    /// Makes the first call to a new namespace.
    Namespaces,
}

#[derive(Default)]
struct Tally {
    served: AtomicUsize,
    refused: AtomicUsize,
}

/// It has a thread of its own, so that it delays no other client of this process.
pub struct Flood {
    tally: Arc<Tally>,
    running: Option<(oneshot::Sender<()>, JoinHandle<()>)>,
}

impl Flood {
    pub fn start(kind: Kind, clients: usize, server: SocketAddr) -> Self {
        let (tally, (stop, stopped)) = (Arc::<Tally>::default(), oneshot::channel());
        let flood = run(kind, clients, server, tally.clone());
        let thread = thread::spawn(move || {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
            runtime.expect("a runtime").block_on(async {
                tokio::select! {
                    () = flood => {}
                    _ = stopped => {}
                }
            });
        });
        Self { tally, running: Some((stop, thread)) }
    }

    /// Answers, and messages with events.
    pub fn served(&self) -> usize {
        self.tally.served.load(Relaxed)
    }

    /// Calls that met a limit, or were told to try again.
    pub fn refused(&self) -> usize {
        self.tally.refused.load(Relaxed)
    }

    /// False once a client has had an answer that overload does not explain.
    pub fn is_running(&self) -> bool {
        self.running.as_ref().is_some_and(|(_, thread)| !thread.is_finished())
    }
}

impl Drop for Flood {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.running.take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}

async fn run(kind: Kind, clients: usize, server: SocketAddr, tally: Arc<Tally>) {
    let keys: Vec<_> = (0..clients.min(1000)).map(|number| format!("key/{number}")).collect();
    let mut own = Locks::new(channel(server));
    let mut held = ClaimResponse::default();
    if matches!(kind, Kind::Waiters | Kind::Lists | Kind::Renewals) {
        held = own.claim(claim(&keys, 3600)).await.expect("the flood's keys").into_inner();
    }
    let connections: Vec<_> = (0..CONNECTIONS).map(|_| Locks::new(channel(server))).collect();
    let common = Arc::new(Common { kind, keys, lease_id: held.lease_id, tally });
    let mut tasks = tokio::task::JoinSet::new();
    for number in 0..clients {
        let (common, mut locks) = (common.clone(), connections[number % CONNECTIONS].clone());
        tasks.spawn(async move {
            loop {
                let result = common.call(&mut locks, number).await;
                common.count(result).await;
            }
        });
    }
    if kind == Kind::Watchers {
        tasks.spawn(async move {
            loop {
                sleep(PAUSE).await;
                if let Err(status) = common.make_events(&mut own).await {
                    common.count(Err(status)).await;
                }
            }
        });
    }
    tasks.join_next().await;
}

struct Common {
    kind: Kind,
    keys: Vec<String>,
    lease_id: String,
    tally: Arc<Tally>,
}

impl Common {
    async fn call(&self, locks: &mut Locks, number: usize) -> Result<(), Status> {
        let (namespace, unique) = (NAMESPACE.to_owned(), uuid::Uuid::new_v4());
        match self.kind {
            Kind::Waiters => {
                let waiter = request::wait_for(&self.keys[number / WAITERS_PER_KEY], "flood");
                locks.acquire(AcquireRequest { namespace, ..waiter }).await?;
            }
            Kind::Watchers => {
                let watch = locks.watch(WatchRequest { namespace, ..Default::default() });
                let mut stream = watch.await?.into_inner();
                while let Some(message) = stream.message().await? {
                    self.tally.served.fetch_add(message.events.len().min(1), Relaxed);
                }
            }
            Kind::Claims => {
                _ = locks.claim(ClaimRequest { count: 1, ..claim(&self.keys, 1) }).await?
            }
            Kind::Lists => {
                locks
                    .list(ListRequest { namespace, page_size: 1000, ..Default::default() })
                    .await?;
            }
            Kind::Renewals => {
                let renewal = |key: &String| RenewRequest {
                    key: key.clone(),
                    lease_id: self.lease_id.clone(),
                    ..Default::default()
                };
                let requests = self.keys.iter().map(renewal).collect();
                locks.batch_renew(BatchRenewRequest { namespace, requests }).await?;
            }
            Kind::Expiries => {
                let keys: Vec<_> = self.keys.iter().map(|key| format!("{unique}/{key}")).collect();
                locks.claim(claim(&keys, 2)).await?;
            }
            Kind::Namespaces => {
                let namespace = unique.to_string();
                locks
                    .acquire(AcquireRequest { namespace, ..request::acquire("k", "flood") })
                    .await?;
            }
        }
        Ok(())
    }

    async fn make_events(&self, locks: &mut Locks) -> Result<(), Status> {
        let lease_id = locks.claim(claim(&self.keys, 10)).await?.into_inner().lease_id;
        let release = |key: &String| ReleaseRequest {
            key: key.clone(),
            lease_id: lease_id.clone(),
            ..Default::default()
        };
        let (namespace, requests) = (NAMESPACE.into(), self.keys.iter().map(release).collect());
        locks.batch_release(BatchReleaseRequest { namespace, requests }).await.map(drop)
    }

    async fn count(&self, result: Result<(), Status>) {
        let Err(status) = result else {
            self.tally.served.fetch_add(1, Relaxed);
            return;
        };
        let is_overload = matches!(status.code(), Code::ResourceExhausted | Code::Unavailable);
        let link_broke = std::error::Error::source(&status).is_some();
        assert!(is_overload || link_broke, "{:?}: {status:?}", self.kind);
        self.tally.refused.fetch_add(1, Relaxed);
        sleep(PAUSE.mul_f64(0.5 + fastrand::f64())).await;
    }
}

fn claim(keys: &[String], ttl: i64) -> ClaimRequest {
    let (namespace, keys) = (NAMESPACE.into(), keys.to_vec());
    ClaimRequest { namespace, keys, ttl: seconds(ttl), ..Default::default() }
}
