//! Makes faults happen, and heals them.

use std::time::Duration;

use fastrand::Rng;
use leasehold_client::Client;
use leasehold_proto::v1::{EndRecoveryRequest, GetRecoveryRequest, StartRecoveryRequest};
use tokio::time::sleep;

use super::clock::{self, FalseClock, SECOND};
use super::stage::{CLIENTS, SERVERS, SKEWED, Stage, until};
use super::{Episode, Fault, procedures};
use crate::{Proxy, Signal, http};

/// How long replicas are kept behind before their primary dies.
const LAG: Duration = Duration::from_millis(700);

/// Inflicts one fault, heals it, and waits until the service is back. An error says what never came.
pub async fn inflict(stage: &mut Stage, fault: Fault, rng: &mut Rng) -> Result<Episode, String> {
    let length = stage.plan.longest_fault.mul_f64(0.1 + 0.9 * rng.f64());
    let (began, parts) = (clock::now(), parts(fault, rng));
    let mut in_force = (began, began);
    if fault.promotes() {
        change_primary(stage, fault).await;
    } else if fault.restores() {
        procedures::restore(stage, fault, length).await?;
    } else if fault == Fault::Move {
        procedures::move_database(stage).await?;
    } else if fault == Fault::StandbyAway {
        in_force = procedures::lose_standby(stage, length).await?;
    } else {
        for part in &parts {
            part.begin(stage, rng).await?;
        }
        in_force.0 = clock::now();
        // The others are over as soon as they have happened.
        if !matches!(fault, Fault::RollingRestart | Fault::RestartPostgres | Fault::CrashPostgres) {
            sleep(length).await;
        }
        in_force.1 = clock::now();
        for part in parts.iter().rev() {
            part.heal(stage).await?;
        }
    }
    let healed = clock::now();
    stage.recovered_from(healed).await?;
    if fault.restores() || fault == Fault::Move {
        procedures::consult_doctor(stage).await?;
    } else if fault.promotes() {
        stage.backend.patroni().settled().await;
    }
    let victims = parts.iter().filter_map(Part::stopped_client).collect();
    Ok(Episode { fault, began, healed, recovered: clock::now(), victims, in_force })
}

async fn change_primary(stage: &mut Stage, fault: Fault) {
    let patroni = stage.backend.patroni();
    let primary = patroni.settled().await;
    if fault == Fault::Switchover {
        patroni.switch_over(primary).await;
    } else {
        patroni.stall_replication(primary);
        sleep(LAG).await;
        match fault {
            Fault::Failover => patroni.crash(primary).await,
            _ => patroni.power_off(primary).await,
        }
    }
    patroni.succession(primary).await;
}

/// A simple fault and its victims.
struct Part {
    fault: Fault,
    server: usize,
    client: usize,
    /// Whether a link fault cuts one party off from everything on the other side.
    wide: bool,
}

fn parts(fault: Fault, rng: &mut Rng) -> Vec<Part> {
    use Fault::*;
    let menus: &[&[Fault]] = match fault {
        ThreeAtOnce => &[
            &[KillServer, FreezeServer, KillClient, FreezeClient],
            &[CutClientLink, DelayClientLink, SilenceClientLink, LoseServerReplies],
            &[CutDatabaseLink, DelayDatabaseLink, SilenceDatabaseLink, LoseDatabaseReplies],
        ],
        _ => &[&[fault]],
    };
    let part = |menu: &&[Fault]| Part {
        fault: menu[rng.usize(..menu.len())],
        server: rng.usize(..SERVERS),
        client: rng.usize(..CLIENTS),
        wide: rng.u8(..3) == 0,
    };
    menus.iter().map(part).collect()
}

impl Part {
    async fn begin(&self, stage: &mut Stage, rng: &mut Rng) -> Result<(), String> {
        use Fault::*;
        let latency = Duration::from_millis(rng.u64(20..400));
        let skew = rng.i64(3600..100_000) * if rng.bool() { 1 } else { -1 };
        let links = self.links(stage).into_iter();
        match self.fault {
            CutClientLink | CutDatabaseLink => links.for_each(Proxy::cut),
            DelayClientLink | DelayDatabaseLink => links.for_each(|link| link.delay(latency)),
            SilenceClientLink | SilenceDatabaseLink => links.for_each(Proxy::silence),
            LoseServerReplies | LoseDatabaseReplies => links.for_each(Proxy::swallow_replies),
            KillServer => stage.servers[self.server].kill().await,
            FreezeServer => stage.servers[self.server].freeze(),
            KillClient => stage.clients().processes[self.client].signal(Signal::SIGKILL),
            FreezeClient => stage.clients().processes[self.client].signal(Signal::SIGSTOP),
            FreezeHolder => return freeze_holder(stage, self.client).await,
            SkewServer => return skew_server(stage, skew).await,
            SkewClient => return skew_client(stage, skew).await,
            PauseGrants => return pause_grants(stage, self.server, true).await,
            RollingRestart => {
                for server in &mut stage.servers {
                    let status = server.terminate().await;
                    if !status.success() {
                        return Err(format!("a server that was told to stop ended with {status}"));
                    }
                    server.restart().await;
                }
            }
            RestartPostgres => stage.backend.postgres().stop().await,
            CrashPostgres => stage.backend.postgres().kill().await,
            ThreeAtOnce | StandbyAway | Restore | ParallelRestore | Move | Switchover
            | Failover | LoseDatabaseHost => unreachable!("not simple"),
        }
        Ok(())
    }

    async fn heal(&self, stage: &mut Stage) -> Result<(), String> {
        use Fault::*;
        self.links(stage).into_iter().for_each(Proxy::heal);
        match self.fault {
            KillServer => {
                FalseClock::clean_up_after(stage.servers[self.server].pid());
                stage.servers[self.server].respawn().await;
            }
            FreezeServer => stage.servers[self.server].thaw(),
            KillClient => stage.clients().replace(self.client),
            FreezeClient | FreezeHolder => {
                stage.clients().processes[self.client].signal(Signal::SIGCONT);
            }
            SkewServer => stage.server_clock.set(0),
            SkewClient => stage.client_clock.set(0),
            RestartPostgres | CrashPostgres => stage.backend.postgres().restart().await,
            PauseGrants => return pause_grants(stage, self.server, false).await,
            _ => {}
        }
        Ok(())
    }

    fn links<'a>(&self, stage: &'a Stage) -> Vec<&'a Proxy> {
        use Fault::*;
        match self.fault {
            CutClientLink | DelayClientLink | SilenceClientLink | LoseServerReplies => {
                match self.wide {
                    true => stage.client_links[self.client].iter().collect(),
                    false => stage.client_links.iter().map(|links| &links[self.server]).collect(),
                }
            }
            CutDatabaseLink | DelayDatabaseLink | SilenceDatabaseLink | LoseDatabaseReplies => {
                match self.wide {
                    true => stage.database_links.iter().flatten().collect(),
                    false => stage.database_links[self.server].iter().collect(),
                }
            }
            _ => Vec::new(),
        }
    }

    fn stopped_client(&self) -> Option<usize> {
        matches!(self.fault, Fault::KillClient | Fault::FreezeClient | Fault::FreezeHolder)
            .then_some(self.client)
    }
}

/// Freezes a client between its read and its write of the counter, until another has written.
async fn freeze_holder(stage: &mut Stage, client: usize) -> Result<(), String> {
    let clients = stage.clients();
    clients.processes[client].signal(Signal::SIGUSR1);
    until("the client to take the counter's lock", async || clients.is_frozen(client)).await?;
    let before = stage.counter().await;
    until("the counter's lock to pass on", async || stage.counter().await > before + 1).await
}

/// An operator starts or ends a recovery pause on one server, and another must know at once.
async fn pause_grants(stage: &Stage, server: usize, paused: bool) -> Result<(), String> {
    let client =
        |server: usize| Client::builder(stage.servers[server % SERVERS].endpoint()).build();
    let calls = async {
        if paused {
            let (pause, reason) = (crate::seconds(600), "a fault run".into());
            client(server)?.call(StartRecoveryRequest { pause, reason }).await?;
        } else {
            client(server)?.call(EndRecoveryRequest {}).await?;
        }
        client(server + 1)?.call(GetRecoveryRequest {}).await
    };
    match calls.await {
        Ok(said) if said.recovery.as_ref().is_some_and(|state| state.paused == paused) => Ok(()),
        said => Err(format!("`paused` should be {paused}: {said:?}")),
    }
}

async fn skew_server(stage: &Stage, seconds: i64) -> Result<(), String> {
    stage.server_clock.set(seconds);
    let (skewed, honest) = (&stage.servers[SKEWED], &stage.servers[SKEWED + 1]);
    // The day and hour of "Mon, 21 Dec 2026 13:01:42 GMT".
    let hour = async |url: String| http::get(&url).await.header("date").get(..19).map(String::from);
    let differs = async || hour(skewed.url("/healthz")).await != hour(honest.url("/healthz")).await;
    until("the server's clock to be wrong", differs).await
}

async fn skew_client(stage: &mut Stage, seconds: i64) -> Result<(), String> {
    stage.client_clock.set(seconds);
    let (clients, expected) = (stage.clients(), clock::wall() - clock::now() + seconds * SECOND);
    let is_skewed = |(_, lead): (_, i64)| (lead - expected).abs() < 60 * SECOND;
    until("the client's clock to be wrong", async || {
        clients.last_probe(SKEWED).is_some_and(is_skewed)
    })
    .await
}
