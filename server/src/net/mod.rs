//! The one port: from an accepted socket to a handler.
//!
//! `listener` accepts, `connection` speaks TLS and HTTP, and `router` takes each request through the
//! checks to `services`, directly or by way of `json`. `room` bounds what callers may take.

mod arrival;
mod bodies;
mod browser;
mod connection;
mod deadline;
mod health;
mod json;
mod listener;
mod liveness;
mod methods;
mod misread;
mod room;
mod router;
mod services;
mod tls;

pub(crate) use self::health::Health;
pub(crate) use self::listener::{Listener, bind, check_exposure};
pub(crate) use self::router::Router;
pub(crate) use self::tls::{Tls, certificates, client_tls, private_key};

type Request = http::Request<tonic::body::Body>;
type Response = http::Response<tonic::body::Body>;

fn respond(status: http::StatusCode, content_type: &'static str, body: String) -> Response {
    let mut response = Response::new(tonic::body::Body::new(body));
    *response.status_mut() = status;
    let content_type = http::HeaderValue::from_static(content_type);
    response.headers_mut().insert(http::header::CONTENT_TYPE, content_type);
    response
}
