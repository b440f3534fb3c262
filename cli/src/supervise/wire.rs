//! What the wrapper and its keeper tell each other, a line at a time.

use std::io;
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader, Lines};
use tokio::net::UnixStream;

use super::Exit;

/// What to run, apart from the command's own arguments and environment.
#[derive(Serialize, Deserialize)]
pub struct Start {
    pub schedule: Schedule,
    /// How long processes that outlive the command get between TERM and KILL.
    pub grace: Duration,
    /// Give the command the terminal before it asks for it.
    pub foreground: bool,
}

/// When to stop the command unless told otherwise by then. Readings of `sys::clock`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Schedule {
    pub term_at: Duration,
    pub kill_at: Duration,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub enum Order {
    Reschedule(Schedule),
    Signal(i32),
}

#[derive(Serialize, Deserialize)]
pub enum Report {
    Started {
        command: i32,
    },
    NotStarted {
        errno: i32,
    },
    /// The command ended in time, and nothing of it is left.
    Exited(Exit),
    /// The schedule ran out, and nothing of the command is left.
    Overdue,
}

pub struct Link(Lines<BufReader<UnixStream>>);

impl Link {
    pub fn new(socket: std::os::unix::net::UnixStream) -> io::Result<Self> {
        socket.set_nonblocking(true)?;
        Ok(Self(BufReader::new(UnixStream::from_std(socket)?).lines()))
    }

    /// A failure means that the other side is gone, which `receive` reports.
    pub async fn send(&mut self, message: &impl Serialize) {
        if let Ok(line) = serde_json::to_string(message) {
            let _ = self.0.get_mut().write_all((line + "\n").as_bytes()).await;
        }
    }

    /// `None` once the other side is gone. Cancelling loses nothing.
    pub async fn receive<T: DeserializeOwned>(&mut self) -> Option<T> {
        serde_json::from_str(&self.0.next_line().await.ok()??).ok()
    }
}

#[cfg(test)]
mod tests {
    use leasehold_seeded::{for_each_case, garbled_bytes};

    use super::*;

    #[test]
    fn fuzzed_messages_arrive_as_sent_and_a_broken_one_ends_the_link() {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build().unwrap();
        for_each_case(|rng| {
            let mut time = || Duration::new(rng.u64(..) >> rng.u8(..64), rng.u32(..1_000_000_000));
            let schedule = Schedule { term_at: time(), kill_at: time() };
            let orders = [Order::Reschedule(schedule), Order::Signal(rng.i32(..))];
            let line = serde_json::to_string(&orders[rng.usize(..2)]).unwrap();
            let cut_short = &line.as_bytes()[..rng.usize(..line.len())];
            let exited = r#"{"Exited":{"code":255,"had_leftovers":true}}"#;
            let noise = garbled_bytes(rng, &[&line, exited, r#""Overdue""#]);
            runtime.block_on(async {
                let mut link = link_after(&orders, cut_short).await;
                for order in &orders {
                    assert_eq!(link.receive().await.as_ref(), Some(order));
                }
                assert_eq!(link.receive::<Order>().await, None, "half of {line}");

                // Noise may happen to be a message, but must come to an end without a panic.
                let mut link = link_after(&[], &noise).await;
                while link.receive::<Order>().await.is_some() {}
                let mut link = link_after(&[], &noise).await;
                while link.receive::<Report>().await.is_some() {}
            });
        });
    }

    /// The end of a link whose other side sent these orders and bytes, and then died.
    async fn link_after(orders: &[Order], bytes: &[u8]) -> Link {
        let (ours, theirs) = std::os::unix::net::UnixStream::pair().unwrap();
        let mut theirs = Link::new(theirs).unwrap();
        for order in orders {
            theirs.send(order).await;
        }
        theirs.0.get_mut().write_all(bytes).await.unwrap();
        Link::new(ours).unwrap()
    }
}
