//! The process that started this one, for a command whose result is of use only to that process.

use std::time::Duration;

use nix::sys::signal::Signal;
use nix::unistd::Pid;

use crate::failure::{Failure, code};

/// Linux's signal on a parent's death is no substitute: it also comes when a mere thread ends.
const BETWEEN_LOOKS: Duration = Duration::from_millis(100);

#[derive(Clone, Copy)]
pub struct Parent(Pid);

impl Parent {
    pub fn present() -> Self {
        Self(Pid::parent())
    }

    /// Fails as if on a hang-up, once the parent has ended.
    pub fn check(self) -> Result<(), Failure> {
        if Pid::parent() == self.0 {
            return Ok(());
        }
        let text = "giving up, because the process that started this one has ended";
        Err(Failure::saying(code::after(Signal::SIGHUP), text))
    }

    /// Waits until `check` fails.
    pub async fn ended(self) -> Failure {
        loop {
            match self.check() {
                Ok(()) => tokio::time::sleep(BETWEEN_LOOKS).await,
                Err(failure) => return failure,
            }
        }
    }
}
