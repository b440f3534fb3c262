//! The database under the servers.

use std::fmt;
use std::net::SocketAddr;
use std::time::Duration;

use clap::ValueEnum;

use super::patroni::Patroni;
use super::{Plan, Plant};
use crate::{Database, Postgres};

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub enum Setup {
    /// One Postgres.
    Plain,
    /// Three under Patroni, with synchronous replication.
    PatroniSync,
    /// Three under Patroni, with asynchronous replication.
    PatroniAsync,
}

impl Setup {
    /// Where every failover costs a pause, a short one leaves more time for load.
    pub fn max_ttl(self) -> Duration {
        Duration::from_secs(if self == Self::PatroniAsync { 5 } else { 15 })
    }
}

impl fmt::Display for Setup {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.to_possible_value().expect("no set-up is hidden").get_name())
    }
}

pub enum Backend {
    Plain(Box<Postgres>, Database),
    Patroni(Box<Patroni>),
}

impl Backend {
    pub async fn start(plan: &Plan) -> Self {
        if plan.setup != Setup::Plain {
            let synchronous = plan.setup == Setup::PatroniSync;
            return Self::Patroni(Box::new(Patroni::start(synchronous, plan.fsync).await));
        }
        Self::plain(plan).await
    }

    /// A new Postgres with an empty database.
    pub async fn plain(plan: &Plan) -> Self {
        let postgres = Postgres::start().await;
        if plan.fsync {
            postgres.execute("ALTER SYSTEM SET fsync = on").await;
        }
        if plan.plant == Some(Plant::AnswerBeforeFlush) {
            // Leaves more unflushed for a crash to take.
            postgres.execute("ALTER SYSTEM SET wal_writer_delay = '10s'").await;
        }
        postgres.execute("SELECT pg_reload_conf()").await;
        let database = postgres.database().await;
        Self::Plain(Box::new(postgres), database)
    }

    pub fn addresses(&self) -> Vec<SocketAddr> {
        match self {
            Self::Plain(postgres, _) => vec![postgres.address()],
            Self::Patroni(patroni) => patroni.addresses(),
        }
    }

    pub fn url_via(&self, hosts: &str) -> String {
        match self {
            Self::Plain(_, database) => database.url_via(hosts),
            Self::Patroni(patroni) => patroni.url_via(hosts),
        }
    }

    pub async fn primary_url(&self) -> String {
        match self {
            Self::Plain(_, database) => database.url(),
            Self::Patroni(patroni) => patroni.primary_url().await,
        }
    }

    pub fn postgres(&mut self) -> &mut Postgres {
        let Self::Plain(postgres, _) = self else { panic!("this fault needs a plain Postgres") };
        postgres
    }

    /// Makes commits wait for a synchronous standby that does not answer, or ends that.
    pub async fn keep_standby_away(&self, away: bool) {
        match self {
            Self::Plain(postgres, _) => {
                let names = if away { "absent" } else { "" };
                postgres
                    .execute(&format!("ALTER SYSTEM SET synchronous_standby_names = '{names}'"))
                    .await;
                postgres.reload().await;
            }
            Self::Patroni(patroni) if away => patroni.stall_replication(patroni.settled().await),
            Self::Patroni(patroni) => patroni.resume_replication(),
        }
    }

    pub fn patroni(&mut self) -> &mut Patroni {
        let Self::Patroni(patroni) = self else { panic!("this fault needs Patroni") };
        patroni
    }
}
