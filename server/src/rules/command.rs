//! What can be asked of the rules, and what they answer.

use std::{slice, time::Duration};

use super::{
    Arguments, CallId, Key, Lease, LeaseId, Metadata, Mode, Offer, Once, Outcome, Outlook,
    Progress, Record, Revision, Run, Stop, Text, Time, Token, Ttl,
};

/// The lease that a caller wants.
#[derive(Clone, Debug)]
pub struct Terms {
    pub owner: Text,
    /// False if the server chose the owner. It may choose another for a repeat on a new connection.
    pub owner_given: bool,
    pub ttl: Ttl,
    pub mode: Mode,
    pub limit: Option<u32>,
    pub metadata: Option<Metadata>,
    pub max_hold: Option<Duration>,
    pub min_hold: Option<Duration>,
    pub once: Option<Once>,
    pub actor: Option<Text>,
}

impl Terms {
    pub(super) fn is_caller(&self, owner: &Text, mode: Mode) -> bool {
        self.mode == mode && (!self.owner_given || self.owner == *owner)
    }
}

/// One call's request for a lease.
#[derive(Clone, Debug)]
pub struct Ask {
    pub id: LeaseId,
    pub call_id: CallId,
    pub terms: Terms,
}

/// All of the keys or none.
#[derive(Clone, Debug)]
pub struct Acquire {
    pub keys: Vec<Key>,
    pub ask: Ask,
    /// Whether to stand in line rather than be refused.
    pub wait: bool,
    /// In how many lines this very call has stood. Once it has, it yields its place to a repeat.
    pub lines_joined: usize,
}

#[derive(Clone, Debug)]
pub struct Release {
    pub key: Key,
    pub id: LeaseId,
    pub outcome: Option<Outcome>,
    pub message: Option<Text>,
    pub exit_code: Option<i32>,
    pub actor: Option<Text>,
    /// Nothing was done under the lease.
    pub unused: bool,
}

#[derive(Clone, Debug)]
pub struct Trigger {
    pub key: Key,
    pub run_id: Text,
    /// The same for each repeat of the call.
    pub request: LeaseId,
    pub actor: Text,
    pub on_behalf_of: Option<Text>,
    pub arguments: Arguments,
}

/// Every command first applies what time has done to its keys.
#[derive(Clone, Debug)]
pub enum Command {
    Acquire(Box<Acquire>),
    Claim {
        keys: Vec<Key>,
        count: usize,
        ask: Box<Ask>,
    },
    Renew {
        key: Key,
        id: LeaseId,
        ttl: Option<Ttl>,
    },
    Release(Release),
    /// Undoes what a call that was never answered has left behind.
    GiveBack {
        keys: Vec<Key>,
        id: LeaseId,
        call_id: CallId,
        /// The call's place in line, in case it has been granted meanwhile.
        ticket: Option<Revision>,
    },
    /// Shows the key.
    Inspect {
        key: Key,
    },
    /// Deletes the key if it has long been idle, and drops the waiters in `dead` that still are.
    Sweep {
        key: Key,
        dead: Vec<LeaseId>,
    },
    Revoke {
        key: Key,
        token: Token,
        immediate: bool,
        reason: Option<Text>,
        actor: Text,
    },
    Disable {
        key: Key,
        reason: Text,
        actor: Text,
    },
    Enable {
        key: Key,
        reason: Option<Text>,
        actor: Text,
    },
    Forget {
        key: Key,
        mark: Text,
        actor: Text,
    },
    Trigger(Trigger),
    NextRun {
        key: Key,
        offer: Box<Offer>,
        ask: Box<Ask>,
    },
    AttendRun {
        key: Key,
        id: LeaseId,
        /// Why the runner has told the work to stop, if it has.
        stop: Option<Stop>,
    },
    ReportProgress {
        key: Key,
        id: LeaseId,
        progress: Progress,
    },
    LeaveJob {
        key: Key,
        runner: LeaseId,
    },
    StopRun {
        key: Key,
        run_id: Text,
        reason: Option<Text>,
        actor: Text,
    },
    DeleteJob {
        key: Key,
        reason: Option<Text>,
        actor: Text,
    },
}

impl Command {
    pub fn keys(&self) -> &[Key] {
        match self {
            Self::Acquire(acquire) => &acquire.keys,
            Self::Claim { keys, .. } | Self::GiveBack { keys, .. } => keys,
            Self::Release(Release { key, .. })
            | Self::Renew { key, .. }
            | Self::Inspect { key }
            | Self::Sweep { key, .. }
            | Self::Revoke { key, .. }
            | Self::Disable { key, .. }
            | Self::Enable { key, .. }
            | Self::Forget { key, .. }
            | Self::Trigger(Trigger { key, .. })
            | Self::ReportProgress { key, .. }
            | Self::NextRun { key, .. }
            | Self::AttendRun { key, .. }
            | Self::StopRun { key, .. }
            | Self::DeleteJob { key, .. }
            | Self::LeaveJob { key, .. } => slice::from_ref(key),
        }
    }

    pub fn ask(&self) -> Option<&Ask> {
        match self {
            Self::Acquire(acquire) => Some(&acquire.ask),
            Self::Claim { ask, .. } | Self::NextRun { ask, .. } => Some(ask),
            _ => None,
        }
    }

    /// The ids whose rows in line and memos it must know about.
    pub fn ids(&self) -> impl Iterator<Item = LeaseId> {
        let others = match self {
            Self::Release(Release { id, .. })
            | Self::GiveBack { id, .. }
            | Self::Trigger(Trigger { request: id, .. }) => slice::from_ref(id),
            Self::NextRun { offer, .. } => slice::from_ref(&offer.id),
            Self::Sweep { dead, .. } => dead,
            _ => &[],
        };
        self.ask().map(|ask| ask.id).into_iter().chain(others.iter().copied())
    }

    /// The mark that it must know about.
    pub fn mark(&self) -> Option<&Text> {
        match self {
            Self::Forget { mark, .. } => Some(mark),
            _ => self.ask()?.terms.once.as_ref().map(|once| &once.mark),
        }
    }

    /// What undoes it if its caller never hears the answer.
    pub fn give_back(&self) -> Option<Command> {
        let Ask { id, call_id, .. } = *self.ask()?;
        Some(Self::GiveBack { keys: self.keys().to_vec(), id, call_id, ticket: None })
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Grant {
    pub key: Key,
    pub lease: Lease,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Reply {
    /// Granted or renewed, in the order asked.
    Granted(Vec<Grant>),
    /// In the lines of these keys, with this ticket. Apply the command again when a key may be free.
    Waiting(Revision, Vec<Key>),
    /// The answer depends on a part of the line that was not loaded. Nothing was changed.
    Reload,
    /// Whether there was something to release, forget or delete.
    Found(bool),
    /// Whether a key's being disabled, or the reason for it, has changed.
    Switched {
        changed: bool,
    },
    Revoked {
        lease: Lease,
        changed: bool,
    },
    Record(Box<Record>),
    /// The revision of the run's first event.
    Triggered(Revision),
    Started(Box<Run>, Grant, Box<Outlook>),
    /// There is no run for this runner now.
    Idle(Box<Outlook>),
    /// Why the run's work must stop, if it must.
    Attended(Option<Stop>),
    Stopped {
        run: Box<Run>,
        is_stopping: bool,
        changed: bool,
    },
    Nothing,
}

impl Reply {
    /// When the first of the leases that it hands out ends.
    pub fn expiry(&self) -> Option<Time> {
        match self {
            Self::Granted(grants) => grants.iter().map(|grant| grant.lease.expires).min(),
            Self::Started(_, grant, _) => Some(grant.lease.expires),
            _ => None,
        }
    }

    pub fn resolve(&mut self, base: Revision) {
        match self {
            Self::Granted(all) => all.iter_mut().for_each(|one| one.lease.token.resolve(base)),
            Self::Waiting(revision, _) | Self::Triggered(revision) => revision.resolve(base),
            Self::Revoked { lease, .. } => lease.token.resolve(base),
            Self::Record(record) => record.resolve(base),
            Self::Stopped { run, .. } => run.resolve(base),
            Self::Started(run, grant, _) => {
                run.resolve(base);
                grant.lease.token.resolve(base);
            }
            Self::Reload
            | Self::Found(_)
            | Self::Switched { .. }
            | Self::Idle(_)
            | Self::Attended(_)
            | Self::Nothing => {}
        }
    }
}

/// Who is in a caller's way.
#[derive(Clone, Debug, PartialEq)]
pub struct Contention {
    pub key: Key,
    /// The oldest holder, and how many there are.
    pub holder: Option<Lease>,
    pub holders: usize,
    /// Whether that holder is a run that has been told to stop.
    pub is_stopping: bool,
    /// The first in line, if known, and how many there are.
    pub next: Option<Text>,
    pub waiters: u32,
    /// A run that is about to start: who triggered it (nobody: the schedule), and when.
    pub run: Option<(Option<Text>, Time)>,
    /// When a failed run is to be tried again. That is in the way only of another run.
    pub retry_at: Option<Time>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Refusal {
    Held(Box<Contention>),
    Done {
        key: Key,
        mark: Text,
    },
    Disabled {
        key: Key,
        reason: Text,
    },
    Lost,
    Recovering {
        until: Time,
    },
    /// The call has lost its place in line, as to a repeat of itself.
    Superseded,
    /// The id is in use on the key with another owner or mode.
    IdInUse,
    NoRunner,
    NoSuchRun,
    /// Why a trigger's arguments do not fit the job's parameters.
    Arguments(String),
    /// A runner is connected, and would bring a deleted job back.
    JobInUse,
    TooMany {
        what: &'static str,
        limit: usize,
    },
}

impl Refusal {
    pub fn resolve(&mut self, base: Revision) {
        if let Self::Held(contention) = self
            && let Some(holder) = &mut contention.holder
        {
            holder.token.resolve(base);
        }
    }
}
