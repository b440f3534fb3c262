//! The kinds of fault.

use std::fmt;

use clap::ValueEnum;

use super::Setup;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
pub enum Fault {
    KillServer,
    FreezeServer,
    RollingRestart,
    SkewServer,
    KillClient,
    FreezeClient,
    FreezeHolder,
    SkewClient,
    CutClientLink,
    DelayClientLink,
    SilenceClientLink,
    LoseServerReplies,
    CutDatabaseLink,
    DelayDatabaseLink,
    SilenceDatabaseLink,
    LoseDatabaseReplies,
    ThreeAtOnce,
    PauseGrants,
    RestartPostgres,
    CrashPostgres,
    StandbyAway,
    Restore,
    ParallelRestore,
    Move,
    Switchover,
    Failover,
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
