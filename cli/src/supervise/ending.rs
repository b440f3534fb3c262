//! How a command ended, and what the service and the user are told of it.

use leasehold_client::{Error, Loss, Report};
use serde::{Deserialize, Serialize};

use crate::failure::{Failure, code};

pub const LEFTOVERS: &str = "the command left processes running, and they were stopped";

/// The end of a command that did not outlast its lease.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Exit {
    pub code: u8,
    /// Processes outlived the command and had to be stopped. They may have been doing its work.
    pub had_leftovers: bool,
}

impl Exit {
    pub fn is_success(self) -> bool {
        self.code == 0 && !self.had_leftovers
    }
}

pub enum Ending {
    Exited(Exit),
    Stopped(Loss),
    /// The command could not start, or its keeper died.
    Failed(Failure),
}

impl Ending {
    pub fn report(&self) -> Report {
        let failed = |code: u8| Report::failed().exit_code(code.into());
        match self {
            Self::Exited(exit) if exit.is_success() => Report::succeeded().exit_code(0),
            Self::Exited(exit) if exit.had_leftovers => failed(exit.code).message(LEFTOVERS),
            Self::Exited(exit) => failed(exit.code),
            Self::Stopped(loss @ Loss::MaxHold) => {
                Report::timed_out().exit_code(code::LEASE_LOST.into()).message(why_stopped(*loss))
            }
            Self::Stopped(loss) => failed(code::LEASE_LOST).message(why_stopped(*loss)),
            Self::Failed(failure) => failed(failure.code).message(failure.to_string()),
        }
    }

    pub fn into_exit(self) -> Result<Exit, Failure> {
        match self {
            Self::Exited(exit) => Ok(exit),
            Self::Stopped(loss) => Err(Failure::saying(code::LEASE_LOST, why_stopped(loss))),
            Self::Failed(failure) => Err(failure),
        }
    }
}

fn why_stopped(loss: Loss) -> String {
    let cause = match loss {
        Loss::MaxHold => "it reached --max-hold".into(),
        loss => Error::Lost(loss).to_string(),
    };
    format!("the command was stopped, because {cause}")
}
