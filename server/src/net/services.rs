//! The gRPC services, as one.

use std::convert::Infallible;
use std::task::{Context, Poll};

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use leasehold_proto::v1::admin_service_server::{self, AdminServiceServer};
use leasehold_proto::v1::job_service_server::{self, JobServiceServer};
use leasehold_proto::v1::lock_service_server::{self, LockServiceServer};
use tonic::Status;
use tonic_health::pb::health_server::{self, HealthServer};
use tonic_reflection::pb::{v1, v1alpha};
use tower::Service;
use tower::util::BoxCloneSyncService;

use super::{Health, Request, Response, bodies};
use crate::api::Api;

type Boxed = BoxCloneSyncService<Request, Response, Infallible>;

pub(super) const HEALTH: &str = health_server::SERVICE_NAME;
pub(super) const HEALTH_WATCH: &str = "/grpc.health.v1.Health/Watch";
const WATCH: &str = "/leasehold.v1.LockService/Watch";

/// A request for reflection holds one name.
const LARGEST_REFLECTION: usize = 4 << 10;

pub(super) struct Services {
    api: Api,
    locks: LockServiceServer<Api>,
    admin: AdminServiceServer<Api>,
    jobs: JobServiceServer<Api>,
    health: HealthServer<Health>,
    reflection_v1: Boxed,
    reflection_v1alpha: Boxed,
}

impl Services {
    pub(super) fn new(api: Api, health: Health) -> Self {
        let reflection = || {
            tonic_reflection::server::Builder::configure()
                .register_encoded_file_descriptor_set(leasehold_proto::FILE_DESCRIPTOR_SET)
                .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
                // With these, grpcurl can show the details of a refusal.
                .register_encoded_file_descriptor_set(tonic_types::pb::FILE_DESCRIPTOR_SET)
        };
        let valid = "the built-in descriptors are valid";
        Self {
            locks: LockServiceServer::new(api.clone()),
            admin: AdminServiceServer::new(api.clone()),
            jobs: JobServiceServer::new(api.clone()),
            api,
            health: HealthServer::new(health).max_decoding_message_size(bodies::PROBE.largest),
            reflection_v1: Boxed::new(
                reflection().build_v1().expect(valid).max_decoding_message_size(LARGEST_REFLECTION),
            ),
            reflection_v1alpha: Boxed::new(
                reflection()
                    .build_v1alpha()
                    .expect(valid)
                    .max_decoding_message_size(LARGEST_REFLECTION),
            ),
        }
    }

    /// Generated services are always ready, so they are called without asking.
    pub(super) fn dispatch(&self, request: Request) -> <&Self as Service<Request>>::Future {
        match service_name(&request) {
            _ if request.uri().path() == WATCH => {
                self.api.clone().serve_watch(request).map(Ok).boxed()
            }
            lock_service_server::SERVICE_NAME => self.locks.clone().call(request),
            admin_service_server::SERVICE_NAME => self.admin.clone().call(request),
            job_service_server::SERVICE_NAME => self.jobs.clone().call(request),
            HEALTH => self.health.clone().call(request),
            v1::server_reflection_server::SERVICE_NAME => self.reflection_v1.clone().call(request),
            v1alpha::server_reflection_server::SERVICE_NAME => {
                self.reflection_v1alpha.clone().call(request)
            }
            name => {
                let status = Status::unimplemented(format!("there is no service \"{name}\""));
                Box::pin(async { Ok(status.into_http()) })
            }
        }
    }
}

pub(super) fn service_name(request: &Request) -> &str {
    request.uri().path().split('/').nth(1).unwrap_or_default()
}

/// Lets the JSON gateway be a gRPC client of these services, with no network between.
impl Service<Request> for &Services {
    type Response = Response;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Response, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request) -> Self::Future {
        self.dispatch(request)
    }
}
