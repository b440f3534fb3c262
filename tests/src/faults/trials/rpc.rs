//! Any unary call by its request, sent once to one server.

use leasehold_proto::v1::*;
use prost::Message;
use tonic::Status;
use tonic::client::Grpc;
use tonic::transport::Channel;
use tonic_prost::ProstCodec;

pub trait Rpc: Message + Clone + 'static {
    type Response: Message + Default + 'static;
    const PATH: &'static str;

    /// Fills in the namespace, unless the request names one.
    fn within(self, namespace: &str) -> Self;
}

pub async fn send<R: Rpc>(channel: Channel, request: R) -> Result<R::Response, Status> {
    let mut grpc = Grpc::new(channel);
    grpc.ready().await.map_err(|error| Status::unavailable(error.to_string()))?;
    let path = http::uri::PathAndQuery::from_static(R::PATH);
    Ok(grpc.unary(tonic::Request::new(request), path, ProstCodec::default()).await?.into_inner())
}

macro_rules! rpcs {
    ($service:ident: $($method:ident($request:ty $(, $field:ident)?) -> $response:ty;)*) => {$(
        impl Rpc for $request {
            type Response = $response;
            const PATH: &'static str =
                concat!("/leasehold.v1.", stringify!($service), "/", stringify!($method));

            #[allow(unused_mut, unused_variables, reason = "one request has no namespace")]
            fn within(mut self, namespace: &str) -> Self {
                $(if self.$field.is_empty() {
                    self.$field = namespace.into();
                })?
                self
            }
        }
    )*};
}

rpcs! { LockService:
    Acquire(AcquireRequest, namespace) -> AcquireResponse;
    AcquireAll(AcquireAllRequest, namespace) -> AcquireAllResponse;
    Claim(ClaimRequest, namespace) -> ClaimResponse;
    Renew(RenewRequest, namespace) -> RenewResponse;
    Release(ReleaseRequest, namespace) -> ReleaseResponse;
    BatchRenew(BatchRenewRequest, namespace) -> BatchRenewResponse;
    BatchRelease(BatchReleaseRequest, namespace) -> BatchReleaseResponse;
    Check(CheckRequest, namespace) -> CheckResponse;
    Get(GetRequest, namespace) -> GetResponse;
    List(ListRequest, namespace) -> ListResponse;
    History(HistoryRequest, namespace) -> HistoryResponse;
    SearchHistory(SearchHistoryRequest, namespace) -> SearchHistoryResponse;
    ListPastHolders(ListPastHoldersRequest, namespace) -> ListPastHoldersResponse;
    ListMarks(ListMarksRequest, namespace) -> ListMarksResponse;
}

rpcs! { JobService:
    Trigger(TriggerRequest, namespace) -> TriggerResponse;
    GetJob(GetJobRequest, namespace) -> GetJobResponse;
    ListJobs(ListJobsRequest, namespace) -> ListJobsResponse;
    NextRun(NextRunRequest, namespace) -> NextRunResponse;
    AttendRun(AttendRunRequest, namespace) -> AttendRunResponse;
    LeaveJob(LeaveJobRequest, namespace) -> LeaveJobResponse;
    AppendOutput(AppendOutputRequest, namespace) -> AppendOutputResponse;
    ReportProgress(ReportProgressRequest, namespace) -> ReportProgressResponse;
    ReadOutput(ReadOutputRequest, namespace) -> ReadOutputResponse;
    StopRun(StopRunRequest, namespace) -> StopRunResponse;
    DeleteJob(DeleteJobRequest, namespace) -> DeleteJobResponse;
}

rpcs! { AdminService:
    Revoke(RevokeRequest, namespace) -> RevokeResponse;
    Disable(DisableRequest, namespace) -> DisableResponse;
    Enable(EnableRequest, namespace) -> EnableResponse;
    Forget(ForgetRequest, namespace) -> ForgetResponse;
    ListNamespaces(ListNamespacesRequest) -> ListNamespacesResponse;
}
