//! The calls of JobService that write and read a run's output.

use leasehold_proto::{text::quoted, v1};
use tonic::Status;

use super::{
    Api, Scope, messages, parse,
    status::{invalid, no_such_job},
};
use crate::{
    auth::Action,
    engine::Error,
    limits,
    rules::{LeaseId, Refusal, Revision},
    store::Piece,
};

/// Leaves room to add any piece's length.
const FURTHEST_OFFSET: i64 = 1 << 62;

impl Scope {
    /// Output may hold secrets, but whoever may press the button needs to see what came of it.
    pub(super) fn may_read_output(&self) -> bool {
        self.caller.may(Action::Trigger, self.namespace.as_str())
    }
}

impl Api {
    pub(super) async fn append(
        &self,
        scope: &Scope,
        request: v1::AppendOutputRequest,
    ) -> Result<(), Status> {
        let key = parse::key("job", &request.job)?;
        let id = LeaseId::of(parse::uuid("lease_id", &request.lease_id)?);
        let piece = Piece { offset: offset(request.offset)?, data: request.data };
        let (length, limit) = (piece.data.len(), limits::OUTPUT_PIECE_BYTES);
        if length > limit {
            return Err(invalid("data", format!("is {length} bytes long; the limit is {limit}")));
        }
        let (lock, _) = self.engine.lock(&scope.namespace, key).await?;
        // A stopped run still has its lease, and its last words matter most.
        let run = lock.record.position(id).and(lock.record.holding_run());
        let token = run.ok_or(Error::Refused(Refusal::Lost))?.token;
        Ok(self.engine.append_output(&scope.namespace, &lock.key, token, &piece).await?)
    }

    pub(super) async fn read(
        &self,
        scope: &Scope,
        request: v1::ReadOutputRequest,
    ) -> Result<v1::ReadOutputResponse, Status> {
        if !scope.may_read_output() {
            return Err(Status::permission_denied(format!(
                "{} may not read output in the namespace {}: that takes the role trigger, client \
                 or operator",
                scope.label(),
                quoted(scope.namespace.as_str()),
            )));
        }
        let (key, offset) = (parse::key("job", &request.job)?, offset(request.offset)?);
        let run_id = parse::name("run_id", &request.run_id)?;
        parse::not_negative::<u32>("attempt", request.attempt)?;
        let (lock, now) = self.engine.lock(&scope.namespace, key).await?;
        let job = lock.record.job.as_ref().ok_or_else(|| no_such_job(&request.job))?;
        let run = match &run_id {
            Some(id) => job.runs.iter().find(|run| run.id == *id),
            None => job.runs.iter().rfind(|run| run.has_started()),
        };
        let run = run.ok_or(Error::Refused(Refusal::NoSuchRun))?;
        let run = messages::run_in(&lock.record, run, now);

        let earlier = run.earlier_attempts.iter().map(|one| (one.attempt, one.token));
        let mut started = earlier.chain([(run.attempt, run.token)]).filter(|(_, token)| *token > 0);
        let (attempt, token) = match request.attempt {
            0 => started.next_back().unwrap_or((run.attempt, 0)),
            asked => started.find(|(attempt, _)| *attempt == asked).unwrap_or((asked, 0)),
        };
        // The key was read first, so nothing can have been added to what is called complete.
        let is_awaited = attempt == run.attempt && run.state() == v1::RunState::Pending;
        let is_live = lock.record.holding_run().is_some_and(|run| run.token.0 == token);
        let Piece { offset, data } =
            self.engine.output(&scope.namespace, &lock.key, Revision(token), offset).await?;
        let complete = !is_awaited && !is_live;
        Ok(v1::ReadOutputResponse { run: Some(run), attempt, offset, data, complete })
    }
}

fn offset(offset: i64) -> Result<i64, Status> {
    let checked = Some(offset).filter(|offset| (0..=FURTHEST_OFFSET).contains(offset));
    checked.ok_or_else(|| invalid("offset", "must be between 0 and 2^62"))
}
