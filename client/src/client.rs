//! The client itself. Each recipe's module adds its own entry point.

use std::{fmt, sync::Arc, time::Duration};

use crate::{
    ClientBuilder, Connection, Result, Rpc,
    lease::renewal::Keeper,
    transport::{PastProxies, Transport},
};

/// A handle on the lock service. Clones are cheap, and share connections and renewals.
#[derive(Clone)]
pub struct Client {
    pub(crate) transport: Arc<Transport>,
    pub(crate) keeper: Arc<Keeper>,
    owner: Arc<str>,
}

impl Client {
    /// Connects with the default settings. See [`Client::builder`] for the form of `endpoints`.
    pub async fn connect(endpoints: impl Into<String>) -> Result<Self> {
        Self::builder(endpoints).connect().await
    }

    /// Starts a client's settings. `endpoints` is a comma-separated list of `host`, `host:port` or
    /// URLs. Calls go to the first that works. It reads no variables:
    /// [`Client::builder_from_env`] does.
    pub fn builder(endpoints: impl Into<String>) -> ClientBuilder {
        ClientBuilder::new(endpoints.into())
    }

    pub(crate) fn new(transport: Transport, owner: String) -> Result<Self> {
        let transport = Arc::new(transport);
        Ok(Self { keeper: Keeper::new(transport.clone())?, transport, owner: owner.into() })
    }

    /// The namespace of this client's keys.
    pub fn namespace(&self) -> &str {
        &self.transport.namespace
    }

    /// The name that this client's leases show by default.
    pub fn owner(&self) -> &str {
        &self.owner
    }

    /// Makes any unary call, with failover and retries.
    ///
    /// An empty `namespace` becomes the client's, and an empty `lease_id` or `request_id` of a call
    /// that starts something becomes a fresh one. `Forget` is not repeated once it has been sent,
    /// and a repeated `Revoke` that finds its lease gone is `Unavailable`, since it may have worked.
    /// A lease taken this way is not renewed, and a cancelled call may still take effect.
    ///
    /// ```no_run
    /// # async fn example(client: leasehold_client::Client) -> leasehold_client::Result<()> {
    /// use leasehold_client::proto::ListJobsRequest;
    ///
    /// let jobs = client.call(ListJobsRequest::default()).await?.jobs;
    /// # Ok(())
    /// # }
    /// ```
    pub async fn call<R: Rpc>(&self, request: R) -> Result<R::Response> {
        self.transport.call(request).await
    }

    /// A connection to one reachable server, to build a generated client on. It sends the API key,
    /// but has no failover, retries or timeouts, and requests must name [`Client::namespace`].
    pub async fn connection(&self) -> Result<Connection> {
        self.transport.connection().await
    }

    /// For `leasehold health`: a connection to each address of each endpoint. `patience` is for DNS.
    #[doc(hidden)]
    pub async fn each_address(&self, patience: Duration) -> Result<Vec<PastProxies>> {
        self.transport.servers()?.each_address(patience).await
    }

    /// Whether the [circuit breaker](crate::Breaker) is open.
    pub fn is_circuit_open(&self) -> bool {
        self.transport.circuit.is_open()
    }

    /// Waits, for at most a second, until the releases of dropped guards have been answered. A
    /// runtime does this by itself as it shuts down, but [`std::process::exit`] does not.
    pub async fn flush(&self) {
        self.keeper.releases.flush().await;
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client")
            .field("namespace", &self.namespace())
            .field("owner", &self.owner)
            .finish_non_exhaustive()
    }
}
