//! LockService.

use leasehold_proto::v1::{self, lock_service_server::LockService};
use tonic::{Request, Response, Status};

use super::{
    Api, Reply, Scope, messages, parse,
    status::{invalid, unexpected},
};
use crate::{
    auth::Action,
    engine::{Answer, Error},
    rules::{self, Acquire, Command, Key, LeaseState, Refusal},
    store::{Filter, Selection},
};

#[tonic::async_trait]
impl LockService for Api {
    async fn acquire(&self, request: Request<v1::AcquireRequest>) -> Reply<v1::AcquireResponse> {
        let (scope, request) = Scope::open(request, Action::Lock, |request| &request.namespace)?;
        let keys = vec![parse::key("key", &request.key)?];
        let v1::AcquireAllResponse { lease_id, mut leases, valid_for } =
            self.take(&scope, keys, request).await?;
        Ok(Response::new(v1::AcquireResponse { lease_id, lease: leases.pop(), valid_for }))
    }

    async fn renew(&self, request: Request<v1::RenewRequest>) -> Reply<v1::RenewResponse> {
        let (scope, request) = Scope::open(request, Action::Lock, |request| &request.namespace)?;
        let answer = self.run(&scope, self.renewal(&request)?).await?;
        renewed(&scope, &answer).map(Response::new)
    }

    async fn release(&self, request: Request<v1::ReleaseRequest>) -> Reply<v1::ReleaseResponse> {
        let (scope, request) = Scope::open(request, Action::Lock, |request| &request.namespace)?;
        let answer = self.run(&scope, parse::release(&scope, &request)?).await?;
        Ok(Response::new(released(&answer)))
    }

    type WatchStream = futures_util::stream::Empty<Result<v1::WatchResponse, Status>>;

    /// The generated service would encode each event anew for each watcher.
    async fn watch(&self, _: Request<v1::WatchRequest>) -> Reply<Self::WatchStream> {
        Err(Status::internal("Watch is routed to `Api::serve_watch`"))
    }

    async fn check(&self, request: Request<v1::CheckRequest>) -> Reply<v1::CheckResponse> {
        let (scope, request) = Scope::open(request, Action::View, |request| &request.namespace)?;
        let (lock, _) =
            self.engine.lock(&scope.namespace, parse::key("key", &request.key)?).await?;
        let mut leases = lock.record.holders.iter().map(|holder| &holder.lease);
        let valid =
            leases.any(|lease| lease.token.0 == request.token && lease.state == LeaseState::Held);
        Ok(Response::new(v1::CheckResponse { valid }))
    }

    async fn get(&self, request: Request<v1::GetRequest>) -> Reply<v1::GetResponse> {
        let (scope, request) = Scope::open(request, Action::View, |request| &request.namespace)?;
        let lock = self.show(&scope, parse::key("key", &request.key)?).await?;
        Ok(Response::new(v1::GetResponse { lock }))
    }

    async fn list(&self, request: Request<v1::ListRequest>) -> Reply<v1::ListResponse> {
        let (scope, request) = Scope::open(request, Action::View, |request| &request.namespace)?;
        let selection = Selection::Prefix(parse::prefix(request.prefix)?);
        let page = self.page_of_keys(
            &scope,
            selection,
            (request.page_size, &request.page_token),
            |lock, _| lock.in_use().then(|| messages::lock(&scope.namespace, lock)),
        );
        let (locks, next_page_token) = page.await?;
        Ok(Response::new(v1::ListResponse { locks, next_page_token }))
    }

    async fn history(&self, request: Request<v1::HistoryRequest>) -> Reply<v1::HistoryResponse> {
        let (scope, request) = Scope::open(request, Action::View, |request| &request.namespace)?;
        let filter = Filter::of_key(parse::optional_key(&request.key)?);
        let (events, next_page_token) =
            self.page_of_events(&scope, &filter, (request.page_size, &request.page_token)).await?;
        Ok(Response::new(v1::HistoryResponse { events, next_page_token }))
    }

    async fn search_history(
        &self,
        request: Request<v1::SearchHistoryRequest>,
    ) -> Reply<v1::SearchHistoryResponse> {
        let (scope, request) = Scope::open(request, Action::View, |request| &request.namespace)?;
        self.search(&scope, request).await.map(Response::new)
    }

    async fn list_past_holders(
        &self,
        request: Request<v1::ListPastHoldersRequest>,
    ) -> Reply<v1::ListPastHoldersResponse> {
        let (scope, request) = Scope::open(request, Action::View, |request| &request.namespace)?;
        self.past_holders(&scope, request).await.map(Response::new)
    }

    async fn list_marks(
        &self,
        request: Request<v1::ListMarksRequest>,
    ) -> Reply<v1::ListMarksResponse> {
        let (scope, request) = Scope::open(request, Action::View, |request| &request.namespace)?;
        self.marks(&scope, request).await.map(Response::new)
    }

    async fn acquire_all(
        &self,
        request: Request<v1::AcquireAllRequest>,
    ) -> Reply<v1::AcquireAllResponse> {
        let (scope, request) = Scope::open(request, Action::Lock, |request| &request.namespace)?;
        let v1::AcquireAllRequest {
            keys,
            owner,
            ttl,
            wait,
            lease_id,
            mode,
            metadata,
            max_hold,
            ..
        } = request;
        if keys.is_empty() {
            return Err(invalid("keys", "must name at least one key"));
        }
        let terms = v1::AcquireRequest {
            owner,
            ttl,
            wait,
            lease_id,
            mode,
            metadata,
            max_hold,
            ..Default::default()
        };
        self.take(&scope, parse::keys(&keys)?, terms).await.map(Response::new)
    }

    async fn claim(&self, request: Request<v1::ClaimRequest>) -> Reply<v1::ClaimResponse> {
        let (scope, request) = Scope::open(request, Action::Lock, |request| &request.namespace)?;
        let v1::ClaimRequest {
            keys,
            count,
            owner,
            ttl,
            lease_id,
            metadata,
            max_hold,
            once,
            remember,
            ..
        } = request;
        let terms = v1::AcquireRequest {
            owner,
            ttl,
            lease_id,
            metadata,
            max_hold,
            once,
            remember,
            ..Default::default()
        };
        let (keys, (ask, lease_id)) = (parse::keys(&keys)?, self.ask(&scope, terms)?);
        let count = Some(parse::not_negative("count", count)?)
            .filter(|count| *count > 0)
            .unwrap_or(keys.len());
        let mut response = v1::ClaimResponse { lease_id, ..Default::default() };
        if !keys.is_empty() {
            let answer =
                self.run(&scope, Command::Claim { keys, count, ask: Box::new(ask) }).await?;
            (response.leases, response.valid_for) =
                (leases(&scope, &answer)?, scope.valid_for(&answer));
        }
        Ok(Response::new(response))
    }

    async fn batch_renew(
        &self,
        request: Request<v1::BatchRenewRequest>,
    ) -> Reply<v1::BatchRenewResponse> {
        let (scope, request) = Scope::open(request, Action::Lock, |request| &request.namespace)?;
        let commands =
            parse::batch(&scope, &request.requests, |one| &one.namespace, |one| self.renewal(one))?;
        drop(request);
        let results = self.engine.call_each(&scope.namespace, commands).await?;
        let responses = results.into_iter().map(|result| match result {
            Err(Error::Refused(Refusal::Lost)) => Ok(v1::RenewResponse::default()),
            result => renewed(&scope, &result?),
        });
        Ok(Response::new(v1::BatchRenewResponse {
            responses: responses.collect::<Result<_, _>>()?,
        }))
    }

    async fn batch_release(
        &self,
        request: Request<v1::BatchReleaseRequest>,
    ) -> Reply<v1::BatchReleaseResponse> {
        let (scope, request) = Scope::open(request, Action::Lock, |request| &request.namespace)?;
        let commands = parse::batch(
            &scope,
            &request.requests,
            |one| &one.namespace,
            |one| parse::release(&scope, one),
        )?;
        let results = self.engine.call_each(&scope.namespace, commands).await?;
        let responses = results.into_iter().map(|result| result.map(|answer| released(&answer)));
        Ok(Response::new(v1::BatchReleaseResponse {
            responses: responses.collect::<Result<_, _>>()?,
        }))
    }
}

impl Api {
    async fn take(
        &self,
        scope: &Scope,
        keys: Vec<Key>,
        terms: v1::AcquireRequest,
    ) -> Result<v1::AcquireAllResponse, Status> {
        let wait = parse::wait(terms.wait)?;
        let (ask, lease_id) = self.ask(scope, terms)?;
        let acquire = Acquire { keys, ask, wait: !wait.is_zero(), lines_joined: 0 };
        let answer =
            self.engine.call(&scope.namespace, Command::Acquire(Box::new(acquire)), wait).await?;
        Ok(v1::AcquireAllResponse {
            lease_id,
            leases: leases(scope, &answer)?,
            valid_for: scope.valid_for(&answer),
        })
    }

    pub(super) async fn show(&self, scope: &Scope, key: Key) -> Result<Option<v1::Lock>, Status> {
        let (lock, _) = self.engine.lock(&scope.namespace, key).await?;
        Ok(Some(messages::lock(&scope.namespace, &lock)))
    }
}

fn leases(scope: &Scope, answer: &Answer) -> Result<Vec<v1::Lease>, Status> {
    let rules::Reply::Granted(grants) = &answer.reply else { return Err(unexpected()) };
    Ok(grants.iter().map(|grant| messages::grant(&scope.namespace, grant)).collect())
}

fn renewed(scope: &Scope, answer: &Answer) -> Result<v1::RenewResponse, Status> {
    Ok(v1::RenewResponse {
        lease: leases(scope, answer)?.pop(),
        valid_for: scope.valid_for(answer),
    })
}

fn released(answer: &Answer) -> v1::ReleaseResponse {
    v1::ReleaseResponse { released: answer.reply == rules::Reply::Found(true) }
}
