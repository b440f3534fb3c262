//! What the client knows of each unary call, beyond the contract's [`Facts`].

use std::time::Duration;

use futures_util::future::BoxFuture;
use leasehold_proto::facts::Facts;
use tonic::Status;

use crate::{
    Error, Result,
    lease::terms::{fresh_id, from_proto, to_proto},
    proto::{
        admin_service_client::AdminServiceClient, job_service_client::JobServiceClient,
        lock_service_client::LockServiceClient, *,
    },
    transport::{PastProxies, local::Local},
};

/// The request of a unary call, for [`Client::call`](crate::Client::call). Every one in
/// [`proto`](crate::proto) is an `Rpc`.
pub trait Rpc: Call<Self::Response> {
    /// The call's response.
    type Response: Send + 'static;
}

/// The workings of [`Rpc`]. Other crates cannot name this trait, which seals that one.
pub trait Call<Response>: Facts + Clone + Send + Sync + 'static {
    /// Whether a refusal is a reason to try the next server, which may have room or newer API keys.
    const MOVES_ON: bool = false;

    /// Fills in the namespace, and the id that makes a repeat safe.
    fn prepare(&mut self, namespace: &str);

    fn send(self, connection: PastProxies) -> BoxFuture<'static, Result<Response, Status>>;

    /// How long a healthy server may hold the call.
    fn wait(&self) -> Duration {
        Self::LONG_POLL
    }

    /// Takes the time that an attempt has waited off the wait of the next.
    fn shorten_wait(&mut self, _waited: Duration) {}

    fn answer_locally(self, _: &Local) -> BoxFuture<'_, Result<Response>> {
        Box::pin(async { Err(Error::Config("this call needs the lock service".into())) })
    }
}

macro_rules! rpcs {
    ($client:ident: $(
        $method:ident($request:ty $(, $namespace:ident $(, $id:ident)?)?) -> $response:ty { $($more:tt)* }
    )*) => {$(
        impl Rpc for $request {
            type Response = $response;
        }

        impl Call<$response> for $request {
            fn prepare(&mut self, _namespace: &str) {$(
                if self.$namespace.is_empty() {
                    self.$namespace = _namespace.to_owned();
                }
                $(if self.$id.is_empty() {
                    self.$id = fresh_id();
                })?
            )?}

            fn send(self, connection: PastProxies) -> BoxFuture<'static, Result<$response, Status>> {
                Box::pin(async move { Ok($client::new(connection).$method(self).await?.into_inner()) })
            }

            $($more)*
        }
    )*};
}

rpcs! { LockServiceClient:
    acquire(AcquireRequest, namespace, lease_id) -> AcquireResponse {
        fn wait(&self) -> Duration {
            from_proto(self.wait)
        }

        fn shorten_wait(&mut self, waited: Duration) {
            self.wait = Some(to_proto(self.wait().saturating_sub(waited)));
        }

        fn answer_locally(self, local: &Local) -> BoxFuture<'_, Result<AcquireResponse>> {
            Box::pin(local.acquire(self))
        }
    }
    acquire_all(AcquireAllRequest, namespace, lease_id) -> AcquireAllResponse {
        fn wait(&self) -> Duration {
            from_proto(self.wait)
        }

        fn shorten_wait(&mut self, waited: Duration) {
            self.wait = Some(to_proto(self.wait().saturating_sub(waited)));
        }
    }
    claim(ClaimRequest, namespace, lease_id) -> ClaimResponse {}
    renew(RenewRequest, namespace) -> RenewResponse {}
    batch_renew(BatchRenewRequest, namespace) -> BatchRenewResponse {
        const MOVES_ON: bool = true;

        fn answer_locally(self, local: &Local) -> BoxFuture<'_, Result<BatchRenewResponse>> {
            let responses = self.requests.iter().map(|request| local.renew(request)).collect();
            Box::pin(async { Ok(BatchRenewResponse { responses }) })
        }
    }
    release(ReleaseRequest, namespace) -> ReleaseResponse {}
    batch_release(BatchReleaseRequest, namespace) -> BatchReleaseResponse {
        const MOVES_ON: bool = true;

        fn answer_locally(self, local: &Local) -> BoxFuture<'_, Result<BatchReleaseResponse>> {
            let responses = self.requests.iter().map(|request| local.release(request)).collect();
            Box::pin(async { Ok(BatchReleaseResponse { responses }) })
        }
    }
    check(CheckRequest, namespace) -> CheckResponse {}
    get(GetRequest, namespace) -> GetResponse {}
    list(ListRequest, namespace) -> ListResponse {}
    history(HistoryRequest, namespace) -> HistoryResponse {}
    search_history(SearchHistoryRequest, namespace) -> SearchHistoryResponse {}
    list_past_holders(ListPastHoldersRequest, namespace) -> ListPastHoldersResponse {}
    list_marks(ListMarksRequest, namespace) -> ListMarksResponse {}
}

rpcs! { JobServiceClient:
    trigger(TriggerRequest, namespace, request_id) -> TriggerResponse {}
    get_job(GetJobRequest, namespace) -> GetJobResponse {}
    list_jobs(ListJobsRequest, namespace) -> ListJobsResponse {}
    next_run(NextRunRequest, namespace, lease_id) -> NextRunResponse {}
    attend_run(AttendRunRequest, namespace) -> AttendRunResponse {
        fn wait(&self) -> Duration {
            if self.stopping { Duration::ZERO } else { Self::LONG_POLL }
        }
    }
    leave_job(LeaveJobRequest, namespace) -> LeaveJobResponse {}
    append_output(AppendOutputRequest, namespace) -> AppendOutputResponse {}
    report_progress(ReportProgressRequest, namespace) -> ReportProgressResponse {}
    read_output(ReadOutputRequest, namespace) -> ReadOutputResponse {}
    stop_run(StopRunRequest, namespace) -> StopRunResponse {}
    delete_job(DeleteJobRequest, namespace) -> DeleteJobResponse {}
}

rpcs! { AdminServiceClient:
    revoke(RevokeRequest, namespace) -> RevokeResponse {}
    disable(DisableRequest, namespace) -> DisableResponse {}
    enable(EnableRequest, namespace) -> EnableResponse {}
    forget(ForgetRequest, namespace) -> ForgetResponse {}
    list_namespaces(ListNamespacesRequest) -> ListNamespacesResponse {}
    start_recovery(StartRecoveryRequest) -> StartRecoveryResponse {}
    end_recovery(EndRecoveryRequest) -> EndRecoveryResponse {}
    get_recovery(GetRecoveryRequest) -> GetRecoveryResponse {}
}
