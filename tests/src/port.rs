//! Ports that stay with a test while the process behind them is down.

use std::net::{Ipv4Addr, SocketAddr};

use tokio::net::TcpSocket;

/// A loopback port that the kernel hands to nobody else. It refuses connections until something
/// listens on it with `SO_REUSEADDR`, as servers do.
pub struct Port(TcpSocket);

impl Port {
    pub fn reserve() -> Self {
        Self::reserve_at((Ipv4Addr::LOCALHOST, 0).into())
    }

    /// Servers behind one name have the same port, each on a loopback address of its own.
    pub fn reserve_at(address: SocketAddr) -> Self {
        assert!(address.ip().is_loopback());
        let socket = TcpSocket::new_v4().expect("a socket");
        socket.set_reuseaddr(true).expect("SO_REUSEADDR");
        socket.bind(address).expect("a free port");
        Self(socket)
    }

    pub fn address(&self) -> SocketAddr {
        self.0.local_addr().expect("a bound socket")
    }
}
