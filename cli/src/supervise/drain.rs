//! Keeps a TERM from the command for a while, so that the command can finish.

use std::pin::Pin;
use std::time::Duration;

use nix::sys::signal::SigSet;
use nix::sys::signal::Signal::{self, SIGTERM, SIGTTOU};
use tokio::time::{Sleep, sleep};

use super::signals::{Signals, asks_to_stop};
use crate::output;

pub enum Drain {
    Off,
    /// A TERM will start a drain of this length.
    Allowed(Duration),
    UnderWay(Pin<Box<Sleep>>),
}

impl Drain {
    /// The next signal to pass on. Any further request to stop ends a drain, and takes the place of
    /// the TERM that was kept back. Cancelling loses nothing.
    pub async fn next(&mut self, signals: &mut Signals) -> Signal {
        loop {
            let signal = match self {
                Self::UnderWay(end) => tokio::select! {
                    signal = signals.next() => signal,
                    () = end => SIGTERM,
                },
                _ => signals.next().await,
            };
            match *self {
                Self::Allowed(span) if signal == SIGTERM => *self = Self::start(span),
                _ if asks_to_stop(signal) => {
                    *self = Self::Off;
                    return signal;
                }
                _ => return signal,
            }
        }
    }

    fn start(span: Duration) -> Self {
        // The command may have the terminal, and the note must not suspend the renewals.
        let _ = SigSet::from(SIGTTOU).thread_block();
        output::note(format!(
            "draining: the run has {} to finish, unless a second TERM or Ctrl-C stops it",
            humantime::format_duration(span)
        ));
        Self::UnderWay(Box::pin(sleep(span)))
    }
}
