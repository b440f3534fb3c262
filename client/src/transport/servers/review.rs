//! Brings calls back to their first choice, after a failover or when a name's addresses change.
//!
//! A review runs beside the calls, and moves them only to a server that has just answered it. Calls
//! under way stay where they are. So it costs no lease and no place in line.

use std::{
    net::SocketAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use futures_util::future::join_all;
use tokio::time::timeout;

use super::{Choice, Route, Servers, addresses, with_present_files};
use crate::{
    builder::PING_TIMEOUT, lease::renewal::background, locked, proto::CheckRequest,
    transport::rpc::Call,
};

pub(super) const BETWEEN_REVIEWS: Duration = Duration::from_secs(5);

/// One address of one endpoint.
#[derive(Clone, Copy)]
struct Candidate {
    server: usize,
    address: SocketAddr,
}

impl Candidate {
    /// A route that is still connecting counts, and the next review sees where it went.
    fn is_end_of(self, route: &Route) -> bool {
        route.server == self.server && locked(&route.reached).is_none_or(|it| it == self.address)
    }
}

impl Servers {
    /// Only calls start reviews, so an idle client makes none.
    pub(super) fn review_if_due(self: &Arc<Self>) {
        let (mut choice, now) = (locked(&self.choice), Instant::now());
        if choice.review_at <= now {
            choice.review_at = now + BETWEEN_REVIEWS;
            if let Ok(runtime) = background::runtime() {
                runtime.spawn(self.clone().review(*choice));
            }
        }
    }

    async fn review(self: Arc<Self>, before: Choice) {
        let candidates = self.candidates(before).await;
        let answers = join_all(candidates.iter().map(|candidate| self.answers(*candidate))).await;
        let Some(best) = answers.iter().position(|answers| *answers) else { return };
        let chosen = candidates[best];
        {
            let mut choice = locked(&self.choice);
            // A call has failed meanwhile, which is newer news.
            if *choice != before {
                return;
            }
            for Candidate { server, address } in &candidates[..best] {
                self.servers[*server].addresses.avoid(*address);
            }
            self.servers[chosen.server].addresses.forgive(chosen.address);
            *choice = Choice { server: chosen.server, has_failed: false, ..before };
        }
        for slot in self.servers.iter().flat_map(|server| &server.lanes) {
            locked(slot).take_if(|route| !chosen.is_end_of(route));
        }
    }

    /// Those that are preferred to the one in use, the best first. After a failure, also the other
    /// addresses of the endpoint in use.
    async fn candidates(&self, choice: Choice) -> Vec<Candidate> {
        let names = self.servers[..=choice.server].iter().map(|server| &server.addresses.name);
        let answers = join_all(names.map(|name| name.addresses(Duration::ZERO))).await;
        let mut all = Vec::new();
        for (server, found) in answers.into_iter().enumerate() {
            let mut found = found.unwrap_or_default();
            self.affinity.rank(&mut found);
            all.extend(found.into_iter().map(|address| Candidate { server, address }));
        }
        let lanes = self.servers[choice.server].lanes.iter();
        let routes: Vec<_> = lanes.filter_map(|slot| locked(slot).clone()).collect();
        let is_in_use = |it: &Candidate| {
            it.server == choice.server && routes.iter().all(|route| it.is_end_of(route))
        };
        all.into_iter().take_while(|it| choice.has_failed || !is_in_use(it)).collect()
    }

    /// Asks with Check, which needs the database and the caller's role as other calls do.
    async fn answers(&self, Candidate { server, address }: Candidate) -> bool {
        let endpoint = self.servers[server].endpoint.clone();
        let Ok(endpoint) = with_present_files(endpoint, self.tls_files.as_ref()) else {
            return false;
        };
        let namespace = self.affinity.namespace().into();
        let check = CheckRequest { namespace, key: "-".into(), token: 1 };
        let call = self.send(true, addresses::only(&endpoint, address), check, Call::send);
        matches!(timeout(PING_TIMEOUT, call).await, Ok(Ok(_)))
    }
}
