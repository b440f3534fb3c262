//! A DNS server that fails on command. It needs port 53, and so a network namespace.

use std::net::Ipv4Addr;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use tokio::net::UdpSocket;
use tokio_util::task::AbortOnDropHandle;

use crate::eventually;

const HEADER_BYTES: usize = 12;

/// What a [`NameServer`] says, whatever name it is asked for.
#[derive(Clone, Copy, Debug)]
pub enum Dns {
    Address(Ipv4Addr),
    Addresses(&'static [Ipv4Addr]),
    ServFail,
    NoSuchName,
    Silence,
}

pub struct NameServer {
    state: Arc<(Mutex<Dns>, AtomicUsize)>,
    _task: AbortOnDropHandle<()>,
}

impl NameServer {
    pub async fn start(address: Ipv4Addr, answer: Dns) -> Self {
        assert!(address.is_loopback());
        let socket = UdpSocket::bind((address, 53)).await.expect("port 53");
        let state = Arc::new((Mutex::new(answer), AtomicUsize::new(0)));
        let shared = state.clone();
        let task = tokio::spawn(async move {
            let ((answer, queries), mut query) = (&*shared, [0; 512]);
            while let Ok((length, asker)) = socket.recv_from(&mut query).await {
                let reply = reply(&query[..length], *answer.lock().expect("no panic"));
                if let Some(reply) = reply {
                    let _ = socket.send_to(&reply, asker).await;
                }
                queries.fetch_add(1, SeqCst);
            }
        });
        Self { state, _task: AbortOnDropHandle::new(task) }
    }

    pub fn set(&self, answer: Dns) {
        *self.state.0.lock().expect("no panic") = answer;
    }

    /// Waits until it has had this many queries. A lookup makes two, for IPv4 and IPv6.
    pub async fn wait_for_queries(&self, count: usize) {
        eventually("DNS queries", async || self.state.1.load(SeqCst) >= count).await;
    }
}

/// The format is that of RFC 1035, section 4.1.
fn reply(query: &[u8], answer: Dns) -> Option<Vec<u8>> {
    let name = query.get(HEADER_BYTES..)?.iter().position(|byte| *byte == 0)? + 1;
    let question = query.get(HEADER_BYTES..HEADER_BYTES + name + 4)?;
    let wants_ipv4 = question[name..name + 2] == [0, 1];
    let (code, mut addresses) = match answer {
        Dns::Address(address) => (0, vec![address]),
        Dns::Addresses(addresses) => (0, addresses.to_vec()),
        Dns::ServFail => (2, Vec::new()),
        Dns::NoSuchName => (3, Vec::new()),
        Dns::Silence => return None,
    };
    addresses.retain(|_| wants_ipv4);
    let records = addresses.len() as u8;
    // The query's id, the flags of a recursive server's reply, and the size of each section.
    let header = [query[0], query[1], 0x81, 0x80 | code, 0, 1, 0, records, 0, 0, 0, 0];
    let mut reply = [&header, question].concat();
    for address in addresses {
        // The question's name, type A, class IN, no time to live, and four bytes.
        reply.extend([0xC0, HEADER_BYTES as u8, 0, 1, 0, 1, 0, 0, 0, 0, 0, 4]);
        reply.extend(address.octets());
    }
    Some(reply)
}
