//! JobService.

use std::time::Duration;

use leasehold_proto::v1::{self, job_service_server::JobService};
use tonic::{Request, Response, Status};

use super::{
    Api, Reply, Scope, arguments, messages, parse,
    status::{invalid, no_such_job, unexpected},
};
use crate::{
    auth::Action,
    limits,
    rules::{self, Command, LeaseId, Offer, Policy, Progress, Schedule, Stop, Trigger},
    store::Selection,
};

#[tonic::async_trait]
impl JobService for Api {
    async fn trigger(&self, request: Request<v1::TriggerRequest>) -> Reply<v1::TriggerResponse> {
        let (scope, request) = Scope::open(request, Action::Trigger, |request| &request.namespace)?;
        let key = parse::key("job", &request.job)?;
        let id = parse::uuid_or_new("request_id", &request.request_id)?;
        let command = Command::Trigger(Trigger {
            key,
            run_id: id.to_string().into(),
            request: LeaseId::of(id),
            actor: scope.label(),
            on_behalf_of: parse::name("on_behalf_of", &request.on_behalf_of)?,
            arguments: arguments::arguments(&request.args)?,
        });
        // Such a server drops the arguments as it rewrites the job, and gives the run to any runner.
        if !request.args.is_empty() && self.engine.has_server_before_0_1_2(&scope.namespace).await?
        {
            return Err(invalid("args", "cannot be used until every server is 0.1.2 or later"));
        }
        let rules::Reply::Triggered(revision) = self.run(&scope, command).await?.reply else {
            return Err(unexpected());
        };
        Ok(Response::new(v1::TriggerResponse { revision: revision.0, run_id: id.to_string() }))
    }

    async fn get_job(&self, request: Request<v1::GetJobRequest>) -> Reply<v1::GetJobResponse> {
        let (scope, request) = Scope::open(request, Action::View, |request| &request.namespace)?;
        let (lock, now) =
            self.engine.lock(&scope.namespace, parse::key("job", &request.job)?).await?;
        let job =
            messages::job(&scope.namespace, &lock, now).ok_or_else(|| no_such_job(&request.job))?;
        Ok(Response::new(v1::GetJobResponse { job: Some(arguments::as_seen_by(&scope, job)) }))
    }

    async fn list_jobs(
        &self,
        request: Request<v1::ListJobsRequest>,
    ) -> Reply<v1::ListJobsResponse> {
        let (scope, request) = Scope::open(request, Action::View, |request| &request.namespace)?;
        let page = self.page_of_keys(
            &scope,
            Selection::Jobs,
            (request.page_size, &request.page_token),
            |lock, now| {
                Some(arguments::as_seen_by(&scope, messages::job(&scope.namespace, lock, now)?))
            },
        );
        let (jobs, next_page_token) = page.await?;
        Ok(Response::new(v1::ListJobsResponse { jobs, next_page_token }))
    }

    async fn read_output(
        &self,
        request: Request<v1::ReadOutputRequest>,
    ) -> Reply<v1::ReadOutputResponse> {
        let (scope, request) = Scope::open(request, Action::View, |request| &request.namespace)?;
        self.read(&scope, request).await.map(Response::new)
    }

    async fn stop_run(&self, request: Request<v1::StopRunRequest>) -> Reply<v1::StopRunResponse> {
        let (scope, request) = Scope::open(request, Action::Operate, |request| &request.namespace)?;
        let command = Command::StopRun {
            key: parse::key("job", &request.job)?,
            run_id: parse::name("run_id", &request.run_id)?
                .ok_or_else(|| invalid("run_id", "is required: it names the run to stop"))?,
            reason: parse::message("reason", &request.reason)?,
            actor: scope.label(),
        };
        let rules::Reply::Stopped { run, is_stopping, changed } =
            self.operate(&scope, "stop", command).await?.reply
        else {
            return Err(unexpected());
        };
        let run = Some(messages::run(&run, is_stopping));
        Ok(Response::new(v1::StopRunResponse { run, unchanged: !changed }))
    }

    async fn delete_job(
        &self,
        request: Request<v1::DeleteJobRequest>,
    ) -> Reply<v1::DeleteJobResponse> {
        let (scope, request) = Scope::open(request, Action::Operate, |request| &request.namespace)?;
        let key = parse::key("job", &request.job)?;
        let reason = parse::message("reason", &request.reason)?;
        let command = Command::DeleteJob { key: key.clone(), reason, actor: scope.label() };
        let answer = self.operate(&scope, "delete", command).await?;
        // Also if there was no job, since an earlier call may have got only this far.
        self.engine.delete_outputs(&scope.namespace, &key, answer.reading.revision).await?;
        let deleted = answer.reply == rules::Reply::Found(true);
        Ok(Response::new(v1::DeleteJobResponse { deleted }))
    }

    async fn append_output(
        &self,
        request: Request<v1::AppendOutputRequest>,
    ) -> Reply<v1::AppendOutputResponse> {
        let (scope, request) = Scope::open(request, Action::Lock, |request| &request.namespace)?;
        self.append(&scope, request).await?;
        Ok(Response::new(v1::AppendOutputResponse {}))
    }

    async fn report_progress(
        &self,
        request: Request<v1::ReportProgressRequest>,
    ) -> Reply<v1::ReportProgressResponse> {
        let (scope, request) = Scope::open(request, Action::Lock, |request| &request.namespace)?;
        let command = Command::ReportProgress {
            key: parse::key("job", &request.job)?,
            id: LeaseId::of(parse::uuid("lease_id", &request.lease_id)?),
            progress: progress(request.progress.unwrap_or_default())?,
        };
        self.run(&scope, command).await?;
        Ok(Response::new(v1::ReportProgressResponse {}))
    }

    async fn next_run(&self, request: Request<v1::NextRunRequest>) -> Reply<v1::NextRunResponse> {
        let (scope, request) = Scope::open(request, Action::Lock, |request| &request.namespace)?;
        let (key, offer) = (parse::key("job", &request.job)?, offer(&request)?);
        let v1::NextRunRequest { owner, ttl, lease_id, metadata, max_hold, .. } = request;
        let terms =
            v1::AcquireRequest { owner, ttl, lease_id, metadata, max_hold, ..Default::default() };
        let (ask, lease_id) = self.ask(&scope, terms)?;
        let answer = self.engine.next_run(&scope.namespace, key, offer, ask).await?;
        Ok(Response::new(match &answer.reply {
            rules::Reply::Started(run, grant, outlook) => v1::NextRunResponse {
                run: Some(messages::run(run, false)),
                lease_id,
                lease: Some(messages::grant(&scope.namespace, grant)),
                valid_for: scope.valid_for(&answer),
                ..messages::outlook(outlook)
            },
            rules::Reply::Idle(outlook) => messages::outlook(outlook),
            _ => return Err(unexpected()),
        }))
    }

    async fn attend_run(
        &self,
        request: Request<v1::AttendRunRequest>,
    ) -> Reply<v1::AttendRunResponse> {
        let (scope, request) = Scope::open(request, Action::Lock, |request| &request.namespace)?;
        let key = parse::key("job", &request.job)?;
        let id = LeaseId::of(parse::uuid("lease_id", &request.lease_id)?);
        let cause = if request.timed_out { Stop::TimedOut } else { Stop::Lost };
        let stopping = request.stopping.then_some(cause);
        let answer = self.engine.attend_run(&scope.namespace, key, id, stopping).await?;
        let rules::Reply::Attended(stop) = answer.reply else { return Err(unexpected()) };
        let (stop, timed_out) = (stop.is_some(), stop == Some(Stop::TimedOut));
        Ok(Response::new(v1::AttendRunResponse { stop, timed_out }))
    }

    async fn leave_job(
        &self,
        request: Request<v1::LeaveJobRequest>,
    ) -> Reply<v1::LeaveJobResponse> {
        let (scope, request) = Scope::open(request, Action::Lock, |request| &request.namespace)?;
        let key = parse::key("job", &request.job)?;
        let runner = LeaseId::of(parse::uuid("runner_id", &request.runner_id)?);
        self.run(&scope, Command::LeaveJob { key, runner }).await?;
        Ok(Response::new(v1::LeaveJobResponse {}))
    }
}

fn progress(v1::Progress { message, fraction }: v1::Progress) -> Result<Progress, Status> {
    if fraction.is_some_and(|fraction| !(0.0..=1.0).contains(&fraction)) {
        return Err(invalid("progress.fraction", "must be between 0 and 1"));
    }
    Ok(Progress {
        message: parse::text("progress.message", &message, limits::PROGRESS_BYTES)?,
        fraction,
    })
}

fn offer(request: &v1::NextRunRequest) -> Result<Offer, Status> {
    let zone = parse::name("time_zone", &request.time_zone)?.unwrap_or_default();
    let cron = parse::name("schedule", &request.schedule)?;
    let schedule = cron.map(|cron| Schedule::new(cron.trim(), zone.trim())).transpose();
    let schedule = schedule.map_err(|(field, problem)| invalid(field, problem))?;
    let (least, most) = (Duration::from_millis(1), limits::MAX_SPAN);
    let policy = Policy {
        catch_up: parse::span("catch_up", request.catch_up, least, most)?,
        retries: parse::not_negative("retries", request.retries)?,
        keep_output: request.keep_output,
        parameters: arguments::parameters(request)?,
        alert_after: parse::span("alert_after", request.alert_after, least, most)?,
    };
    if policy.retries > limits::RETRIES {
        return Err(invalid("retries", format!("must be at most {}", limits::RETRIES)));
    } else if policy.catch_up.is_some() && schedule.is_none() {
        return Err(invalid("catch_up", "needs a `schedule`"));
    }
    Ok(Offer { id: LeaseId::of(parse::uuid("runner_id", &request.runner_id)?), schedule, policy })
}
