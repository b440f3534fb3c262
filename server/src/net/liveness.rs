//! Noticing clients that vanished without closing their connection.
//!
//! One that is waiting for a key holds up the line, so it gets five seconds. Any other may merely
//! be paused, harms nobody, and gets longer.

use std::convert::Infallible;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicUsize};
use std::task::{Context, Poll};
use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::sync::{Notify, Semaphore};

/// The silence after which an HTTP/2 client is asked for a sign of life.
pub(super) const PING: Duration = Duration::from_millis(1500);
pub(super) const IDLE_PATIENCE: Duration = Duration::from_secs(60);
const WAITING_PATIENCE: Duration = Duration::from_secs(5);
const TICK: Duration = Duration::from_secs(1);

/// What a connection may read before its calls and other connections get to run. Until then the
/// bytes count against no limit, and h2 takes thousands of unread small frames for an attack.
const BYTES_PER_TURN: usize = 16 << 10;

/// HTTP/1.1 has no pings, so there the kernel has to notice a dead host, in the same five seconds.
pub(super) fn keep_alive(stream: &TcpStream) -> io::Result<()> {
    let probes = TcpKeepalive::new().with_time(2 * TICK).with_interval(TICK).with_retries(3);
    SockRef::from(stream).set_tcp_keepalive(&probes)
}

#[derive(Default)]
pub(super) struct Liveness {
    /// Counted rather than timed, so that a pause of this server is not held against its clients.
    silent_ticks: AtomicU32,
    waiting_calls: AtomicUsize,
    read_this_turn: AtomicUsize,
    wants_turn: Notify,
}

impl Liveness {
    pub(super) fn listen_to<S>(self: Arc<Self>, stream: S) -> Heard<S> {
        Heard { stream, liveness: self }
    }

    /// A connection that has not used up its last turn needs to wait for no other.
    pub(super) fn begin_turn(&self) {
        if !self.has_backlog() {
            self.read_this_turn.store(0, Relaxed);
        }
    }

    /// Connections with a backlog read one after another. However many there are, the calls that they
    /// start then never make a long queue for the server's one thread.
    pub(super) async fn take_turns(&self, backlogged: &Semaphore) -> Infallible {
        loop {
            self.wants_turn.notified().await;
            let _turn = backlogged.acquire().await;
            tokio::task::yield_now().await;
            self.read_this_turn.store(0, Relaxed);
        }
    }

    fn has_backlog(&self) -> bool {
        self.read_this_turn.load(Relaxed) >= BYTES_PER_TURN
    }

    /// Counts a call as waiting until the result is dropped.
    pub(super) fn waiting(&self) -> Waiting<'_> {
        self.waiting_calls.fetch_add(1, Relaxed);
        Waiting(self)
    }

    /// Completes when the client has been silent for too long.
    pub(super) async fn silence(&self) {
        loop {
            tokio::time::sleep(TICK).await;
            // A client is not silent while this server is not listening.
            if self.has_backlog() {
                continue;
            }
            let silence = TICK * (self.silent_ticks.fetch_add(1, Relaxed) + 1);
            let is_waiting = self.waiting_calls.load(Relaxed) > 0;
            if silence >= if is_waiting { WAITING_PATIENCE } else { IDLE_PATIENCE } {
                return;
            }
        }
    }
}

pub(super) struct Waiting<'a>(&'a Liveness);

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.waiting_calls.fetch_sub(1, Relaxed);
    }
}

/// A stream whose every read is a sign of life, and which reads in turns.
pub(super) struct Heard<S> {
    stream: S,
    liveness: Arc<Liveness>,
}

impl<S: AsyncRead + Unpin> AsyncRead for Heard<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.liveness.has_backlog() {
            // `take_turns` runs in this task, and so wakes it.
            self.liveness.wants_turn.notify_one();
            return Poll::Pending;
        }
        let before = buffer.filled().len();
        let poll = Pin::new(&mut self.stream).poll_read(cx, buffer);
        if poll.is_ready() {
            self.liveness.read_this_turn.fetch_add(buffer.filled().len() - before, Relaxed);
            self.liveness.silent_ticks.store(0, Relaxed);
        }
        poll
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Heard<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write_vectored(cx, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
