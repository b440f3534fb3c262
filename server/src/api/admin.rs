//! AdminService.

use std::time::Duration;

use leasehold_proto::v1::{self, admin_service_server::AdminService};
use tonic::{Request, Response};

use super::{
    Api, Reply, Scope, caller, messages, paging, parse,
    status::{invalid, unexpected},
};
use crate::{
    auth::Action,
    limits,
    rules::{self, Command, Namespace, Revision},
    store::Recovery,
};

#[tonic::async_trait]
impl AdminService for Api {
    async fn revoke(&self, request: Request<v1::RevokeRequest>) -> Reply<v1::RevokeResponse> {
        let (scope, request) = Scope::open(request, Action::Operate, |request| &request.namespace)?;
        let key = parse::key("key", &request.key)?;
        if request.token <= 0 {
            return Err(invalid("token", "is required: it names the lease to end"));
        }
        let command = Command::Revoke {
            key: key.clone(),
            token: Revision(request.token),
            immediate: request.immediate,
            reason: parse::message("reason", &request.reason)?,
            actor: scope.label(),
        };
        let rules::Reply::Revoked { lease, changed } =
            self.operate(&scope, "revoke", command).await?.reply
        else {
            return Err(unexpected());
        };
        Ok(Response::new(v1::RevokeResponse {
            lease: Some(messages::lease(&scope.namespace, &key, &lease)),
            unchanged: !changed,
        }))
    }

    async fn disable(&self, request: Request<v1::DisableRequest>) -> Reply<v1::DisableResponse> {
        let (scope, request) = Scope::open(request, Action::Operate, |request| &request.namespace)?;
        let key = parse::key("key", &request.key)?;
        let reason = parse::message("reason", &request.reason)?.unwrap_or_default();
        let command = Command::Disable { key: key.clone(), reason, actor: scope.label() };
        let reply = self.operate(&scope, "disable", command).await?.reply;
        let unchanged = reply == rules::Reply::Switched { changed: false };
        Ok(Response::new(v1::DisableResponse { lock: self.show(&scope, key).await?, unchanged }))
    }

    async fn enable(&self, request: Request<v1::EnableRequest>) -> Reply<v1::EnableResponse> {
        let (scope, request) = Scope::open(request, Action::Operate, |request| &request.namespace)?;
        let key = parse::key("key", &request.key)?;
        let reason = parse::message("reason", &request.reason)?;
        let command = Command::Enable { key: key.clone(), reason, actor: scope.label() };
        let reply = self.operate(&scope, "enable", command).await?.reply;
        let unchanged = reply == rules::Reply::Switched { changed: false };
        Ok(Response::new(v1::EnableResponse { lock: self.show(&scope, key).await?, unchanged }))
    }

    async fn forget(&self, request: Request<v1::ForgetRequest>) -> Reply<v1::ForgetResponse> {
        let (scope, request) = Scope::open(request, Action::Operate, |request| &request.namespace)?;
        let key = parse::key("key", &request.key)?;
        let mark =
            parse::name("once", &request.once)?.ok_or_else(|| invalid("once", "is required"))?;
        let answer = self
            .operate(&scope, "forget", Command::Forget { key, mark, actor: scope.label() })
            .await?;
        Ok(Response::new(v1::ForgetResponse {
            forgotten: answer.reply == rules::Reply::Found(true),
        }))
    }

    async fn list_namespaces(
        &self,
        request: Request<v1::ListNamespacesRequest>,
    ) -> Reply<v1::ListNamespacesResponse> {
        let (caller, request) = caller(request)?;
        let size = paging::size(request.page_size)?;
        let mut after = paging::place(&request.page_token, |name| Namespace::new(name).ok())?;
        let mut namespaces: Vec<String> = Vec::new();
        // It reads on until the page is full, since a token must not name a hidden namespace.
        while namespaces.len() <= size {
            let from = after.as_ref().map_or("", Namespace::as_str);
            let mut found = self.engine.namespaces(from, limits::PAGE_SIZE).await?;
            let names = found.iter().map(Namespace::as_str);
            namespaces.extend(names.filter(|name| caller.may(Action::View, name)).map(Into::into));
            if found.len() < limits::PAGE_SIZE {
                break;
            }
            after = found.pop();
        }
        let next = (namespaces.len() > size).then(|| paging::token(&namespaces[size - 1]));
        namespaces.truncate(size);
        Ok(Response::new(v1::ListNamespacesResponse {
            namespaces,
            next_page_token: next.unwrap_or_default(),
        }))
    }

    async fn start_recovery(
        &self,
        request: Request<v1::StartRecoveryRequest>,
    ) -> Reply<v1::StartRecoveryResponse> {
        let (caller, request) = caller(request)?;
        caller.require_everywhere(Action::Operate)?;
        let pause = parse::span("pause", request.pause, Duration::ZERO, limits::MAX_SPAN)?;
        let reason = parse::message("reason", &request.reason)?;
        let reason = reason
            .map_or_else(|| format!("started by {}", caller.label()), |text| text.to_string());
        let started = self.engine.start_recovery(pause, &reason).await?;
        tracing::warn!(actor = caller.label(), reason, "an operator paused new grants");
        Ok(Response::new(v1::StartRecoveryResponse { recovery: recovery(started) }))
    }

    async fn end_recovery(
        &self,
        request: Request<v1::EndRecoveryRequest>,
    ) -> Reply<v1::EndRecoveryResponse> {
        let (caller, _) = caller(request)?;
        caller.require_everywhere(Action::Operate)?;
        let ended = self.engine.end_recovery().await?;
        tracing::warn!(actor = caller.label(), "an operator ended the pause in grants");
        Ok(Response::new(v1::EndRecoveryResponse { recovery: recovery(ended) }))
    }

    /// A pause concerns every namespace, so any known caller may ask.
    async fn get_recovery(
        &self,
        _: Request<v1::GetRecoveryRequest>,
    ) -> Reply<v1::GetRecoveryResponse> {
        Ok(Response::new(v1::GetRecoveryResponse {
            recovery: recovery(self.engine.recovery().await?),
        }))
    }
}

fn recovery(Recovery { paused, until, reason }: Recovery) -> Option<v1::Recovery> {
    Some(v1::Recovery { paused, resume_time: until.and_then(messages::time), reason })
}
