//! Answers that come from a proxy, and not from a server.

use std::task::{Context, Poll};

use futures_util::{TryFutureExt, future::MapOk};
use http::{Request, Response, StatusCode, header::CONTENT_TYPE};
use tonic::{Code, Status, body::Body, service::interceptor::ResponseBody, transport::Channel};
use tower::Service;

use super::{Affinity, Connection, Credentials};

type Answer = Response<ResponseBody<Body>>;

/// A connection that turns a proxy's error page into a status. tonic would read the page as a
/// message, and complain of its first byte. With an affinity, it also tells the proxy the namespace.
pub struct PastProxies(Connection, Option<Affinity>);

impl PastProxies {
    pub(super) fn new(
        channel: Channel,
        credentials: Credentials,
        affinity: Option<Affinity>,
    ) -> Self {
        Self(Connection::new(channel, credentials), affinity)
    }
}

impl Service<Request<Body>> for PastProxies {
    type Response = Response<Body>;
    type Error = <Connection as Service<Request<Body>>>::Error;
    type Future =
        MapOk<<Connection as Service<Request<Body>>>::Future, fn(Answer) -> Response<Body>>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), Self::Error>> {
        Service::<Request<Body>>::poll_ready(&mut self.0, context)
    }

    fn call(&mut self, mut request: Request<Body>) -> Self::Future {
        if let Some(affinity) = &self.1 {
            affinity.add_to(request.headers_mut());
        }
        self.0.call(request).map_ok(explain)
    }
}

fn explain(answer: Answer) -> Response<Body> {
    let (status, headers) = (answer.status(), answer.headers());
    let is_grpc = |kind: &http::HeaderValue| kind.as_bytes().starts_with(b"application/grpc");
    if headers.contains_key(Status::GRPC_STATUS)
        || (status == StatusCode::OK && headers.get(CONTENT_TYPE).is_none_or(is_grpc))
    {
        return answer.map(Body::new);
    }
    let message = format!("a proxy or another server answered HTTP {status}");
    Status::new(code(status), message).into_http()
}

/// gRPC's own mapping, from its `http-grpc-status-mapping.md`.
fn code(status: StatusCode) -> Code {
    match status.as_u16() {
        400 => Code::Internal,
        401 => Code::Unauthenticated,
        403 => Code::PermissionDenied,
        404 => Code::Unimplemented,
        429 | 502..=504 => Code::Unavailable,
        _ => Code::Unknown,
    }
}
