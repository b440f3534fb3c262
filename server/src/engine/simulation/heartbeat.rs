//! A simulated server's heartbeats, sent as `upkeep` sends them.

use std::time::Duration;

use super::{Simulation, roster::Heartbeat, server::Server};
use crate::{
    engine::upkeep::{CUT_OFF_AFTER, heartbeat_interval},
    limits,
};

impl Simulation {
    pub(super) fn heartbeat(&mut self, at: usize) {
        let Server { id: server, seat, cut_off_until, slow_until, .. } = self.servers[at];
        let slowness =
            if self.elapsed < slow_until { self.millis(1500..2900) } else { Duration::ZERO };
        let delay = cut_off_until.saturating_sub(self.elapsed).max(slowness);
        if delay > CUT_OFF_AFTER {
            self.on_server(at, CUT_OFF_AFTER, move |this| {
                let now = this.now();
                this.servers[at].lane.redirect_waiters(now)
            });
        }
        let sent = self.now();
        let heartbeat = Heartbeat { server, seat, evidence: self.servers[at].evidence.clone() };
        let at_most = self.servers[at].lane.redirected_rows_deadline(sent);
        let at_most = self.clock() + (at_most.unwrap_or(sent + limits::LONGEST_HOLD_UP) - sent);
        // The heartbeat reaches the database even if its server has crashed meanwhile.
        self.after(delay, move |this| {
            let (now, clock) = (this.now(), this.clock());
            let alive_until = now + this.database.keep_alive(server, clock, at_most).since(clock);
            let answer = this.database.heartbeat(&heartbeat, clock, this.pause);
            let on_response = move |this: &mut Self| {
                let (now, Server { lane, evidence, .. }) = (this.now(), &mut this.servers[at]);
                lane.heartbeat_succeeded(alive_until);
                evidence.accept_heartbeat(&heartbeat.evidence, answer.heartbeat, answer.era);
                let is_fast =
                    answer.any_awaits_admission || lane.redirected_rows_deadline(now).is_some();
                let next = if answer.is_witness { now } else { sent + heartbeat_interval(is_fast) };
                this.on_server(at, next - now, move |this| this.heartbeat(at));
            };
            this.on_process(at, server, Duration::ZERO, Box::new(on_response));
        });
    }
}
