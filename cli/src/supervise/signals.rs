//! The signals that a wrapper catches in order to pass them on.

use std::io;
use std::task::Poll;

use nix::sys::signal::Signal::{
    self, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2, SIGWINCH,
};
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;

use super::sys;

pub struct Signals {
    streams: Vec<(Signal, tokio::signal::unix::Signal)>,
    stop: Option<Signal>,
    stopped: CancellationToken,
}

impl Signals {
    /// From now on these signals no longer end this process.
    pub fn catch() -> io::Result<Self> {
        [SIGTERM, SIGINT, SIGHUP, SIGQUIT, SIGUSR1, SIGUSR2, SIGWINCH]
            .into_iter()
            // Catching HUP would undo nohup(1), for the command too.
            .filter(|&kind| !(kind == SIGHUP && sys::is_ignored(kind)))
            .map(|kind| Ok((kind, signal(SignalKind::from_raw(kind as i32))?)))
            .collect::<io::Result<_>>()
            .map(|streams| Self { streams, stop: None, stopped: CancellationToken::new() })
    }

    /// Cancelling loses nothing.
    pub async fn next(&mut self) -> Signal {
        let signal = std::future::poll_fn(|context| {
            let mut streams = self.streams.iter_mut();
            let caught = streams
                .find_map(|(kind, stream)| stream.poll_recv(context).is_ready().then_some(*kind));
            caught.map_or(Poll::Pending, Poll::Ready)
        })
        .await;
        if asks_to_stop(signal) {
            self.stop = Some(signal);
            self.stopped.cancel();
        }
        signal
    }

    /// Resolves once `next` or `stop` has met a request to stop, and leaves `self` to their caller.
    pub fn stop_seen(&self) -> impl Future<Output = ()> + use<> {
        self.stopped.clone().cancelled_owned()
    }

    /// Waits for a request to stop, unless there has been one already.
    pub async fn stop(&mut self) -> Signal {
        loop {
            if let Some(signal) = self.stop {
                return signal;
            }
            self.next().await;
        }
    }
}

pub fn asks_to_stop(signal: Signal) -> bool {
    matches!(signal, SIGTERM | SIGINT | SIGHUP | SIGQUIT)
}
