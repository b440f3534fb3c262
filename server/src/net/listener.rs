//! Accepting connections, and ending them when the server stops.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use nix::errno::Errno;
use socket2::SockRef;
use tokio::net::{TcpListener, TcpSocket};
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use super::connection::Connections;
use super::room::Seats;
use super::{Router, Tls};
use crate::shares::Shares;
use crate::{Error, Settings};

/// Room for a fleet of clients that all come over from a stopped server.
const BACKLOG: u32 = 4096;

/// How long calls under way get to finish. hyper alone would wait for ever on a stalled client.
const DRAIN: Duration = Duration::from_secs(3);

/// Accepting fails again at once while file descriptors are short.
const ACCEPT_PAUSE: Duration = Duration::from_millis(250);

pub(crate) async fn bind(settings: &Settings) -> Result<TcpListener, Error> {
    let failed = |source| Error::Listen { address: settings.listen.clone(), source };
    let addresses = tokio::net::lookup_host(&settings.listen).await.map_err(failed)?;
    let address = addresses.min_by_key(SocketAddr::is_ipv6);
    let address = address.ok_or_else(|| failed(io::ErrorKind::AddrNotAvailable.into()))?;
    check_exposure(settings, address)?;
    listen(address).map_err(failed)
}

/// `[::]` is every address that the machine has, of either family.
fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let is_everywhere = address.ip() == Ipv6Addr::UNSPECIFIED;
    let socket = match if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() } {
        Err(error) if is_everywhere && error.raw_os_error() == Some(Errno::EAFNOSUPPORT as i32) => {
            return listen((Ipv4Addr::UNSPECIFIED, address.port()).into());
        }
        socket => socket?,
    };
    if is_everywhere {
        SockRef::from(&socket).set_only_v6(false)?;
    }
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

pub(crate) fn check_exposure(settings: &Settings, address: SocketAddr) -> Result<(), Error> {
    let is_local = address.ip().to_canonical().is_loopback();
    if is_local || settings.authenticates() || settings.allow_unauthenticated {
        return Ok(());
    }
    Err(Error::Settings(format!(
        "refusing to listen on {address} without authentication, since anyone who reaches it could \
         take or revoke any lock: set callers_file (see `leasehold api-key`) or tls_client_ca_file, \
         or, on a network that you trust, LEASEHOLD_ALLOW_UNAUTHENTICATED=true"
    )))
}

pub(crate) struct Listener {
    socket: TcpListener,
    connections: Arc<Connections>,
    seats: Arc<Seats>,
    tasks: JoinSet<()>,
    stopping: CancellationToken,
}

impl Listener {
    pub(crate) fn new(
        socket: TcpListener,
        tls: Option<Tls>,
        router: Router,
        settings: &Settings,
        shares: &Arc<Shares>,
    ) -> Self {
        let stopping = CancellationToken::new();
        let connections = Arc::new(Connections::new(router, tls, settings));
        Self {
            socket,
            connections,
            seats: Seats::new(settings, shares),
            tasks: JoinSet::new(),
            stopping,
        }
    }

    /// Accepts until it is dropped, which leaves the accepted connections open.
    pub(crate) async fn accept(&mut self) -> std::convert::Infallible {
        loop {
            // While one too many is open, another is on its way out.
            let has_room = self.tasks.len() <= self.seats.size();
            tokio::select! {
                biased;
                Some(_) = self.tasks.join_next() => {}
                accepted = self.socket.accept(), if has_room => match accepted {
                    Ok((stream, address)) => {
                        let (seat, stopping) = (self.seats.seat(), self.stopping.child_token());
                        self.tasks.spawn(self.connections.clone().serve(stream, address, seat, stopping));
                        if self.tasks.len() > self.seats.size() {
                            self.seats.make_room();
                        }
                    }
                    Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                    Err(error) => {
                        tracing::error!(%error, "cannot accept a connection");
                        tokio::time::sleep(ACCEPT_PAUSE).await;
                    }
                },
            }
        }
    }

    pub(crate) async fn drain(mut self) {
        drop(self.socket);
        self.stopping.cancel();
        let finished = async { while self.tasks.join_next().await.is_some() {} };
        if tokio::time::timeout(DRAIN, finished).await.is_err() {
            tracing::info!(connections = self.tasks.len(), "closing connections that did not end");
        }
    }
}
