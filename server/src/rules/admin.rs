//! What operators do to keys that they do not hold.

use super::{Context, EventKind, LeaseState, Lock, Mark, Refusal, Reply, Text, Time, Token};

impl Lock {
    pub(super) fn revoke(
        &mut self,
        token: Token,
        immediate: bool,
        reason: &Option<Text>,
        actor: &Text,
        context: &mut Context,
    ) -> Result<Reply, Refusal> {
        let holders = &mut self.record.holders;
        let index = holders.iter().position(|one| one.lease.token == token).ok_or(Refusal::Lost)?;
        let holder = &mut holders[index];
        let (id, was) = (holder.id, holder.lease.state);
        if immediate {
            holder.end(context.now);
        } else if was == LeaseState::Held {
            // It keeps the key until it expires, by when its holder must know.
            holder.lease.state = LeaseState::Revoked;
        }
        let lease = holder.lease.clone();
        self.touch(context);
        self.forbid_retry();
        let changed = lease.state != was;
        if changed {
            if was != LeaseState::Cooling {
                self.remember_end(id, false, context.now);
            }
            let event = self.report(index, EventKind::Revoked, context);
            (event.message, event.actor) = (reason.clone(), Some(actor.clone()));
            self.end_run(event);
        }
        Ok(Reply::Revoked { lease, changed })
    }

    pub(super) fn disable(&mut self, reason: &Text, actor: &Text, context: &mut Context) -> Reply {
        self.touch(context);
        let changed = self.record.disabled.replace(reason.clone()).as_ref() != Some(reason);
        if changed {
            let event = self.emit(EventKind::Disabled, context);
            (event.message, event.actor) = (Some(reason.clone()), Some(actor.clone()));
            self.forbid_retry();
            self.skip_waiting_run("the job was disabled", context);
        }
        Reply::Switched { changed }
    }

    pub(super) fn enable(
        &mut self,
        reason: &Option<Text>,
        actor: &Text,
        context: &mut Context,
    ) -> Reply {
        self.confirm(context);
        let changed = self.record.disabled.take().is_some();
        if changed {
            let event = self.emit(EventKind::Enabled, context);
            (event.message, event.actor) = (reason.clone(), Some(actor.clone()));
        }
        Reply::Switched { changed }
    }

    pub(super) fn forget(&mut self, mark: &Text, actor: &Text, context: &mut Context) -> Reply {
        let done = self.is_done(mark, context.now);
        self.confirm(context);
        if done {
            let forgotten = Mark { done_until: Time::default(), changed: true, forgotten: true };
            self.marks.insert(mark.clone(), forgotten);
            let event = self.emit(EventKind::Forgotten, context);
            (event.once, event.actor) = (Some(mark.clone()), Some(actor.clone()));
        }
        Reply::Found(done)
    }
}
