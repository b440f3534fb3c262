//! The connections to each server, and which server is in use.

mod probes;
mod review;

use std::{
    sync::{
        Arc, Mutex,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use futures_util::{
    FutureExt,
    future::{BoxFuture, Shared},
};
use tonic::{
    Code, Status,
    service::interceptor::InterceptedService,
    transport::{Channel, Endpoint},
};

use self::{probes::Probes, review::BETWEEN_REVIEWS};
use super::{
    Affinity, Credentials, PastProxies,
    addresses::{self, Addresses, Reached},
    tls,
};
use crate::{Error, Result, Tls, builder::CONNECT_TIMEOUT, error::root_cause, locked};

/// A connection to one server, for any generated client. It carries the client's credentials.
pub type Connection = InterceptedService<Channel, Credentials>;

/// Each lane has its own connection, so that neither an unread Watch nor a crowd of waiters can use
/// up the HTTP/2 window or the streams that renewals need.
#[derive(Clone, Copy)]
pub(crate) enum Lane {
    Calls,
    /// Used only on the background thread.
    Renewals,
    Watches,
}

/// Shared, so that a crowd of callers makes one attempt to connect and all learn its result.
type Connecting = Shared<BoxFuture<'static, Result<Channel>>>;

struct Server {
    endpoint: Endpoint,
    addresses: Arc<Addresses>,
    lanes: [Mutex<Option<Route>>; 3],
}

/// Where new calls go.
#[derive(Clone, Copy, PartialEq)]
struct Choice {
    server: usize,
    /// Set from a failure until a review finds a server that answers. Meanwhile calls do not name
    /// their namespace, since a proxy would send them all to the server that failed.
    has_failed: bool,
    review_at: Instant,
}

/// Calls move to the next server when theirs fails. Reviews bring them back.
pub(crate) struct Servers {
    servers: Vec<Server>,
    /// Set if the endpoints' certificates are in files, which each dial reads again.
    tls_files: Option<Tls>,
    credentials: Credentials,
    /// How long a dial waits for a name's first addresses. A slower lookup serves a later dial.
    lookup_patience: Duration,
    affinity: Affinity,
    choice: Mutex<Choice>,
    next_serial: AtomicU64,
}

/// The connection that an attempt uses.
#[derive(Clone)]
pub(crate) struct Route {
    server: usize,
    pub(super) lane: Lane,
    serial: u64,
    connecting: Connecting,
    reached: Reached,
    probes: Arc<Probes>,
    pub(crate) names_namespace: bool,
}

impl Route {
    pub(crate) async fn connect(&self) -> Result<Channel> {
        self.connecting.clone().await
    }
}

impl Servers {
    pub(crate) fn new(
        endpoints: Vec<Endpoint>,
        tls_files: Option<Tls>,
        credentials: Credentials,
        affinity: Affinity,
        request_timeout: Duration,
    ) -> Self {
        let server = |endpoint: Endpoint| Server {
            addresses: Arc::new(Addresses::of(endpoint.uri(), affinity.clone())),
            endpoint,
            lanes: Default::default(),
        };
        let servers = endpoints.into_iter().map(server).collect();
        Self {
            servers,
            tls_files,
            credentials,
            // Less than an attempt has, so that its error names DNS.
            lookup_patience: CONNECT_TIMEOUT.min(request_timeout / 10 * 9),
            affinity,
            choice: Mutex::new(Choice {
                server: 0,
                has_failed: false,
                review_at: Instant::now() + BETWEEN_REVIEWS,
            }),
            next_serial: AtomicU64::new(0),
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.servers.len()
    }

    pub(crate) fn route(self: &Arc<Self>, lane: Lane) -> Route {
        let server = locked(&self.choice).server;
        self.route_to(server, lane)
    }

    /// Every server once, starting with the one in use.
    pub(super) fn in_turn(&self) -> impl Iterator<Item = usize> + use<> {
        let current = locked(&self.choice).server;
        (current..self.len()).chain(0..current)
    }

    pub(super) fn address_count(&self, server: usize) -> usize {
        self.servers[server].addresses.name.known().max(1)
    }

    pub(super) fn route_to(self: &Arc<Self>, server: usize, lane: Lane) -> Route {
        self.review_if_due();
        let names_namespace = !locked(&self.choice).has_failed;
        let Server { endpoint, addresses, lanes } = &self.servers[server];
        let new_route = || {
            let (reached, tls_files) = (Reached::default(), self.tls_files.clone());
            let dial = dial(
                endpoint.clone(),
                tls_files,
                addresses.clone(),
                self.lookup_patience,
                reached.clone(),
            );
            let serial = self.next_serial.fetch_add(1, Relaxed);
            let (connecting, probes) = (dial.boxed().shared(), Arc::default());
            Route { server, lane, serial, connecting, reached, probes, names_namespace }
        };
        let shared = locked(&lanes[lane as usize]).get_or_insert_with(new_route).clone();
        Route { names_namespace, ..shared }
    }

    pub(crate) async fn connect(&self, route: &Route) -> Result<Connection> {
        Ok(InterceptedService::new(route.connect().await?, self.credentials.clone()))
    }

    pub(crate) async fn each_address(&self, patience: Duration) -> Result<Vec<PastProxies>> {
        let mut all = Vec::new();
        for Server { endpoint, addresses, .. } in &self.servers {
            let found = addresses.name.addresses(patience).await;
            for address in found.map_err(|error| cannot_connect(endpoint, &error))? {
                all.push(PastProxies::new(
                    addresses::only(endpoint, address),
                    self.credentials.clone(),
                    None,
                ));
            }
        }
        Ok(all)
    }

    /// Sends a request, and again with another key if the server does not know the one in the file.
    pub(crate) async fn send<Q: Clone, T, F: Future<Output = Result<T, Status>>>(
        &self,
        names_namespace: bool,
        channel: Channel,
        request: Q,
        send: impl Fn(Q, PastProxies) -> F,
    ) -> Result<T, Status> {
        let affinity = names_namespace.then_some(&self.affinity);
        let with = |credentials| PastProxies::new(channel.clone(), credentials, affinity.cloned());
        let is_unknown = |status: &Status| status.code() == Code::Unauthenticated;
        let copy = self.credentials.may_change().then(|| request.clone());
        let mut result = send(request, with(self.credentials.clone())).await;
        if let Some(request) = copy.filter(|_| result.as_ref().is_err_and(is_unknown)) {
            for credentials in self.credentials.alternatives() {
                result = send(request.clone(), with(credentials)).await;
                if !result.as_ref().is_err_and(is_unknown) {
                    break;
                }
            }
        }
        result
    }

    /// Moves on to the next server, and to this one's next address. The connection may be dead
    /// without being closed, so later calls get a new one, which also lets a load balancer choose
    /// again. Calls under way keep the old one.
    pub(crate) fn avoid(&self, route: &Route) {
        let server = &self.servers[route.server];
        let mut slot = locked(&server.lanes[route.lane as usize]);
        // Only the first of the calls that fail together acts.
        if slot.take_if(|present| present.serial == route.serial).is_some() {
            // First, so that no review under way forgives the address.
            self.move_on(route);
            if let Some(address) = *locked(&route.reached) {
                server.addresses.avoid(address);
            }
        }
    }

    /// Moves on from a full server. Its connection is sound, and a new one would add to its load,
    /// so that is kept unless it stands in the way of the name's other addresses.
    pub(super) fn pass_over(&self, route: &Route) {
        if self.address_count(route.server) > 1 { self.avoid(route) } else { self.move_on(route) }
    }

    fn move_on(&self, route: &Route) {
        let mut choice = locked(&self.choice);
        if choice.server == route.server {
            let server = (route.server + 1) % self.servers.len();
            *choice =
                Choice { server, has_failed: true, review_at: Instant::now() + BETWEEN_REVIEWS };
        }
    }
}

async fn dial(
    endpoint: Endpoint,
    tls_files: Option<Tls>,
    addresses: Arc<Addresses>,
    lookup_patience: Duration,
    reached: Reached,
) -> Result<Channel> {
    // Apart from the connection, whose own timeout would hide the cause.
    let found = addresses.name.addresses(lookup_patience).await;
    found.map_err(|error| cannot_connect(&endpoint, &error))?;
    let endpoint = with_present_files(endpoint, tls_files.as_ref())?;
    addresses.connect(&endpoint, reached).await.map_err(|error| cannot_connect(&endpoint, &error))
}

fn with_present_files(endpoint: Endpoint, tls_files: Option<&Tls>) -> Result<Endpoint> {
    let Some(tls) = tls_files else { return Ok(endpoint) };
    // The files were good once, so they are most likely being replaced just now.
    tls.secure(endpoint).map_err(|error| Error::unavailable(error.to_string()))
}

fn cannot_connect(endpoint: &Endpoint, error: &(dyn std::error::Error + 'static)) -> Error {
    let address = endpoint.uri().authority().map_or("", |authority| authority.as_str());
    let cause = tls::with_remedy(root_cause(error).to_string());
    Error::unavailable(format!("cannot connect to {address}: {cause}"))
}
