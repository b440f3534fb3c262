//! A host's addresses, kept through an outage of DNS.

use std::{
    io,
    net::{IpAddr, SocketAddr, ToSocketAddrs},
    thread,
    time::{Duration, Instant},
};

use tokio::{sync::watch, time::timeout};

/// How long an answer is used without a new lookup.
const FRESH: Duration = Duration::from_secs(1);
/// How long a lookup may take before the last known addresses are used in its place.
const SLOW: Duration = Duration::from_millis(250);

/// A host and port. The host has one lookup at a time, which goes on when its callers give up.
#[derive(Clone)]
pub struct Name {
    host: String,
    port: u16,
    state: watch::Sender<State>,
}

#[derive(Default)]
struct State {
    known: Vec<SocketAddr>,
    answered: Option<Instant>,
    /// When the lookup that is under way began.
    asked: Option<Instant>,
    /// Why the latest lookup failed, if it did.
    failure: Option<String>,
}

impl Name {
    /// `host` may also be an IP address.
    pub fn new(host: &str, port: u16) -> Self {
        Self { host: host.into(), port, state: watch::Sender::default() }
    }

    /// How many addresses the latest answer had.
    pub fn known(&self) -> usize {
        self.state.borrow().known.len()
    }

    /// The present addresses, or the last known ones if DNS fails or is slow. While none are known
    /// it waits for up to `patience`.
    pub async fn addresses(&self, patience: Duration) -> io::Result<Vec<SocketAddr>> {
        if let Ok(address) = self.host.parse::<IpAddr>() {
            return Ok(vec![(address, self.port).into()]);
        }
        if let Some(asked) = self.ask() {
            let wait =
                if self.known() == 0 { patience } else { SLOW.saturating_sub(asked.elapsed()) };
            let mut state = self.state.subscribe();
            let _ = timeout(wait, state.wait_for(|state| state.asked != Some(asked))).await;
        }
        let state = self.state.borrow();
        if !state.known.is_empty() {
            return Ok(state.known.clone());
        }
        Err(io::Error::other(match &state.failure {
            Some(cause) => format!("the DNS lookup failed: {cause}"),
            None => "the DNS lookup has had no answer yet".into(),
        }))
    }

    /// Starts a lookup if one is due. Gives the start of the lookup that is under way.
    fn ask(&self) -> Option<Instant> {
        let mut asked = None;
        let is_due = self.state.send_if_modified(|state| {
            let is_fresh = state.answered.is_some_and(|at| at.elapsed() < FRESH);
            let is_due = state.asked.is_none() && !is_fresh;
            asked = if is_due { Some(Instant::now()) } else { state.asked };
            state.asked = asked;
            is_due
        });
        if is_due {
            // Not on the caller's runtime, which may be gone before the answer, or wait for it to end.
            let name = self.clone();
            let look_up = move || name.note((&*name.host, name.port).to_socket_addrs());
            if let Err(error) = thread::Builder::new().name("leasehold-dns".into()).spawn(look_up) {
                self.note(Err(error));
            }
        }
        asked
    }

    fn note(&self, answer: io::Result<std::vec::IntoIter<SocketAddr>>) {
        let was_sound = self.known() > 0 && self.state.borrow().failure.is_none();
        if was_sound && let Err(error) = &answer {
            tracing::warn!(host = self.host, %error, "DNS failed: using the last known addresses");
        }
        self.state.send_modify(|state| {
            state.asked = None;
            state.failure = answer.as_ref().err().map(ToString::to_string);
            if let Ok(found) = answer {
                (state.known, state.answered) = (found.collect(), Some(Instant::now()));
            }
        });
    }
}
