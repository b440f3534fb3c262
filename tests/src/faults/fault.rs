//! The kinds of fault.

use std::fmt;

use clap::ValueEnum;

use super::Setup;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
pub enum Fault {
    KillServer,
    FreezeServer,
    RollingRestart,
    /// Moves a server's clock by hours.
    SkewServer,
    KillClient,
    FreezeClient,
    /// Stops a client between reading and writing the counter, until the lock has passed on.
    FreezeHolder,
    SkewClient,
    /// Like every fault of a link, it hits one server's links or, one time in three, all of them.
    CutClientLink,
    DelayClientLink,
    SilenceClientLink,
    LoseServerReplies,
    CutDatabaseLink,
    DelayDatabaseLink,
    SilenceDatabaseLink,
    LoseDatabaseReplies,
    /// A process, a link to a server and a link to Postgres.
    ThreeAtOnce,
    /// An operator starts a recovery pause, and ends it.
    PauseGrants,
    RestartPostgres,
    CrashPostgres,
    /// The synchronous standby does not answer. On `plain`, Postgres waits for one that does not
    /// exist.
    StandbyAway,
    /// Takes a dump, and later recreates the database and runs `pg_restore` with no option.
    Restore,
    /// A restore with `--jobs`.
    ParallelRestore,
    /// Takes the database to a new Postgres, by the documented procedure. It may lose nothing.
    Move,
    Switchover,
    /// Crashes a primary whose replicas were kept behind.
    Failover,
    /// A failover that kills the primary's Patroni too.
    LoseDatabaseHost,
}

impl Fault {
    /// Every fault that can happen to this set-up.
    pub fn all(setup: Setup) -> Vec<Self> {
        Self::value_variants().iter().copied().filter(|fault| fault.fits(setup)).collect()
    }

    pub fn fits(self, setup: Setup) -> bool {
        match self {
            Self::RestartPostgres | Self::CrashPostgres => setup == Setup::Plain,
            Self::Restore | Self::ParallelRestore | Self::Move => setup == Setup::Plain,
            Self::StandbyAway => setup != Setup::PatroniAsync,
            _ => setup != Setup::Plain || !self.promotes(),
        }
    }

    /// Whether a 15 s lease must outlast it.
    pub fn is_gentle(self) -> bool {
        use Fault::*;
        matches!(self, KillServer | RollingRestart | PauseGrants | RestartPostgres | CrashPostgres)
            || self.skews()
    }

    pub fn skews(self) -> bool {
        matches!(self, Self::SkewServer | Self::SkewClient)
    }

    /// Whether it can leave waiters dead, while the database serves the others as usual.
    pub fn stops_a_process(self) -> bool {
        use Fault::*;
        matches!(
            self,
            KillServer | FreezeServer | RollingRestart | KillClient | FreezeClient | FreezeHolder
        )
    }

    /// Whether a replica becomes the primary.
    pub fn promotes(self) -> bool {
        matches!(self, Self::Switchover | Self::Failover | Self::LoseDatabaseHost)
    }

    /// Whether the database goes back to a dump.
    pub fn restores(self) -> bool {
        matches!(self, Self::Restore | Self::ParallelRestore)
    }

    /// Whether every waiter that lives through it must keep its place in line.
    pub fn keeps_places(self) -> bool {
        self == Self::KillClient || self.skews()
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.to_possible_value().expect("no fault is hidden").get_name())
    }
}
