//! The log of what operators do.

use std::time::Duration;

use tonic::Status;

use super::{Api, Scope};
use crate::{
    engine::{Answer, Error},
    rules::{Command, Key, Text},
};

/// Logs when it is dropped, since an act may take effect even if its caller hangs up.
struct Entry<'a> {
    scope: &'a Scope,
    act: &'static str,
    command: Command,
    outcome: &'static str,
}

impl Drop for Entry<'_> {
    fn drop(&mut self) {
        let (mut token, mut once, mut run) = (None, None, None);
        let reason: Option<&Text> = match &self.command {
            Command::Revoke { token: revoked, reason, .. } => {
                token = Some(revoked.0);
                reason.as_ref()
            }
            Command::StopRun { run_id, reason, .. } => {
                run = Some(&**run_id);
                reason.as_ref()
            }
            Command::Forget { mark, .. } => {
                once = Some(&**mark);
                None
            }
            Command::Disable { reason, .. } => Some(reason),
            Command::Enable { reason, .. } | Command::DeleteJob { reason, .. } => reason.as_ref(),
            _ => None,
        };
        tracing::info!(
            act = self.act,
            actor = self.scope.caller.label(),
            namespace = self.scope.namespace.as_str(),
            key = self.command.keys().first().map(Key::as_str),
            token,
            once,
            run_id = run,
            reason = reason.map(|reason| &**reason),
            outcome = self.outcome,
            "an operator acted"
        );
    }
}

impl Api {
    /// Runs an operator's command, and logs it however it ends.
    pub(super) async fn operate(
        &self,
        scope: &Scope,
        act: &'static str,
        command: Command,
    ) -> Result<Answer, Status> {
        let mut entry = Entry { scope, act, command: command.clone(), outcome: "unknown" };
        let answer = self.engine.call(&scope.namespace, command, Duration::ZERO).await;
        match answer {
            Ok(_) => entry.outcome = "done",
            Err(Error::Refused(_) | Error::Limit(_)) => entry.outcome = "refused",
            Err(_) => {}
        }
        Ok(answer?)
    }
}
