//! The addresses behind one name, which may each be another server.

use std::{
    io,
    net::SocketAddr,
    sync::{Arc, Mutex},
    time::Duration,
};

use futures_util::{StreamExt, stream::FuturesUnordered};
use http::Uri;
use hyper_util::rt::TokioIo;
use leasehold_proto::dns::Name;
use tokio::{net::TcpStream, time::sleep};
use tonic::transport::{Channel, Endpoint};

use super::Affinity;
use crate::locked;

/// How long an address has to itself before the next is tried beside it, as RFC 8305 advises.
const HEAD_START: Duration = Duration::from_millis(250);

/// The address that a connection reached, once it has.
pub(super) type Reached = Arc<Mutex<Option<SocketAddr>>>;

pub(super) struct Addresses {
    pub(super) name: Name,
    affinity: Affinity,
    /// Those that have failed a call, the latest last. They are tried last, in this order.
    failed: Mutex<Vec<SocketAddr>>,
}

impl Addresses {
    pub(super) fn of(uri: &Uri, affinity: Affinity) -> Self {
        let host = uri.host().unwrap_or_default().trim_matches(['[', ']']);
        let port =
            uri.port_u16().unwrap_or(if uri.scheme_str() == Some("https") { 443 } else { 80 });
        Self { name: Name::new(host, port), affinity, failed: Mutex::default() }
    }

    pub(super) fn avoid(&self, address: SocketAddr) {
        let mut failed = locked(&self.failed);
        failed.retain(|other| *other != address);
        failed.push(address);
    }

    pub(super) fn forgive(&self, address: SocketAddr) {
        locked(&self.failed).retain(|other| *other != address);
    }

    /// Connects, once the name has had an answer.
    pub(super) async fn connect(
        self: Arc<Self>,
        endpoint: &Endpoint,
        reached: Reached,
    ) -> Result<Channel, tonic::transport::Error> {
        let connector = tower::service_fn(move |_| {
            let (addresses, reached) = (self.clone(), reached.clone());
            async move {
                let found = addresses.name.addresses(Duration::ZERO).await?;
                let stream = first_to_accept(addresses.in_order(found)).await?;
                stream.set_nodelay(true)?;
                *locked(&reached) = Some(stream.peer_addr()?);
                io::Result::Ok(TokioIo::new(stream))
            }
        });
        endpoint.connect_with_connector(connector).await
    }

    fn in_order(&self, mut found: Vec<SocketAddr>) -> Vec<SocketAddr> {
        self.affinity.rank(&mut found);
        let mut failed = locked(&self.failed);
        failed.retain(|address| found.contains(address));
        found.sort_by_key(|address| failed.iter().position(|other| other == address));
        found
    }
}

/// A connection to one address of the endpoint, made at its first call.
pub(super) fn only(endpoint: &Endpoint, address: SocketAddr) -> Channel {
    let connect = move |_| async move { TcpStream::connect(address).await.map(TokioIo::new) };
    endpoint.connect_with_connector_lazy(tower::service_fn(connect))
}

async fn first_to_accept(addresses: Vec<SocketAddr>) -> io::Result<TcpStream> {
    let (mut untried, mut trying) = (addresses.into_iter(), FuturesUnordered::new());
    let mut last_error = io::Error::other("the name has no address");
    loop {
        trying.extend(untried.next().map(TcpStream::connect));
        tokio::select! {
            result = trying.next() => match result {
                Some(Ok(stream)) => return Ok(stream),
                Some(Err(error)) => last_error = error,
                None => return Err(last_error),
            },
            () = sleep(HEAD_START), if untried.len() > 0 => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_address_gets_its_turn_however_the_name_server_shuffles_them() {
        let addresses = Addresses::of(&Uri::from_static("http://locks.test"), Affinity::of("a"));
        let mut found: Vec<_> = (1..=5).map(|host| ([127, 0, 0, host], 1).into()).collect();
        let mut tried = Vec::new();
        for _ in 0..10 {
            fastrand::shuffle(&mut found);
            let first = addresses.in_order(found.clone())[0];
            addresses.avoid(first);
            tried.push(first);
        }
        assert!(found.iter().all(|address| tried[..5].contains(address)), "{tried:?}");
        assert_eq!(tried[..5], tried[5..]);
    }
}
