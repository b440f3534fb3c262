//! Where each request goes, and the checks on its way.

use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;

use http::header::{ALLOW, AUTHORIZATION, CONTENT_TYPE, DATE, ORIGIN};
use http::{HeaderMap, HeaderValue, StatusCode, Version};
use http_body_util::Full;
use serde_json::json;
use tokio::sync::Semaphore;
use tonic::body::Body;
use tonic::{Code, Status};
use tower::ServiceExt;

use super::browser::{self, BrowserGuard};
use super::liveness::Liveness;
use super::methods::{self, Method};
use super::room::{Buffers, Seat, Streams, keep_while_streaming};
use super::services::{self, Services};
use super::{Health, Request, Response, arrival, bodies, deadline, json, respond};
use crate::api::{Api, fit_response};
use crate::auth::{Action, Authenticator, Caller, Denials, Peer};
use crate::telemetry::{Calls, Scraper, Telemetry};
use crate::{Settings, console};

const TEXT: &str = "text/plain; charset=utf-8";

pub(crate) struct Router {
    services: Services,
    authenticator: Authenticator,
    denials: Denials,
    browser: BrowserGuard,
    health: Health,
    calls: Calls,
    scraper: Scraper,
    console: axum::Router,
    arriving: Arc<Buffers>,
    streams: Streams,
}

/// What the requests of one connection have in common.
pub(super) struct Link {
    peer: Peer,
    /// Plain text on a port that has TLS. Probes are answered there, since many cannot speak TLS.
    pub(super) lacks_tls: bool,
    pub(super) liveness: Arc<Liveness>,
    pub(super) seat: Arc<Seat>,
    anonymous_streams: Arc<Semaphore>,
}

#[derive(Clone, Copy, PartialEq)]
enum Encoding {
    Grpc,
    Json,
}

impl Router {
    pub(crate) fn new(
        settings: &Settings,
        api: Api,
        authenticator: Authenticator,
        health: Health,
        telemetry: &Telemetry,
    ) -> Self {
        Self {
            scraper: telemetry.scraper(api.engine.clone()),
            services: Services::new(api, health.clone()),
            authenticator,
            denials: Denials::default(),
            browser: BrowserGuard::new(settings),
            health,
            calls: telemetry.calls(),
            console: console::router(),
            arriving: Buffers::new(settings),
            streams: Streams::new(settings),
        }
    }

    pub(super) fn link(
        &self,
        address: SocketAddr,
        seat: Arc<Seat>,
        names: Vec<String>,
        lacks_tls: bool,
    ) -> Link {
        let peer = self.authenticator.peer(address.ip(), names);
        Link {
            peer,
            lacks_tls,
            liveness: Arc::default(),
            seat,
            anonymous_streams: Streams::allowance(),
        }
    }

    pub(super) async fn route(&self, link: &Link, request: Request) -> Response {
        let method = methods::find(request.uri().path());
        let name = method.map(|method| method.descriptor.name());
        let note = |status: &Status| self.denials.note(link.peer.address, name, status);
        if is_grpc(&request) {
            let response = self.grpc(link, method, request).await;
            let response = response.unwrap_or_else(Status::into_http);
            if Denials::covers(grpc_code(&response)) {
                Status::from_header_map(response.headers()).inspect(note);
            }
            return fit_response(response);
        }
        // Boxed, to keep the future of a gRPC call small.
        let response = Box::pin(self.web(link, method, request)).await.inspect_err(note);
        let mut response = browser::harden(response.unwrap_or_else(|status| json::error(&status)));
        response.headers_mut().extend(date().map(|date| (DATE, date)));
        response
    }

    async fn grpc(
        &self,
        link: &Link,
        method: Option<&'static Method>,
        request: Request,
    ) -> Result<Response, Status> {
        if request.headers().contains_key(ORIGIN) {
            self.browser.check(&request)?;
        }
        if let Some(method) = method {
            return self.rpc(link, method, Encoding::Grpc, request).await;
        }
        if services::service_name(&request) == services::HEALTH {
            return Box::pin(self.health(link, request)).await;
        }
        self.identify(link, request.headers(), false).await?;
        let place = self.streams.open()?;
        let Ok(response) = self.services.dispatch(request).await;
        Ok(keep_while_streaming(response, place))
    }

    async fn health(&self, link: &Link, request: Request) -> Result<Response, Status> {
        let is_watch = request.uri().path() == services::HEALTH_WATCH;
        let is_identified = is_watch && self.identify(link, request.headers(), false).await.is_ok();
        let (parts, body) = request.into_parts();
        let body = arrival::receive(&self.arriving, &parts.headers, body, bodies::PROBE).await?;
        let request = Request::from_parts(parts, Body::new(Full::new(body)));
        let Ok(response) = self.services.dispatch(request).await;
        Ok(match (is_watch, is_identified) {
            (false, _) => response,
            (true, true) => keep_while_streaming(response, self.streams.open()?),
            (true, false) => {
                let place = self.streams.open_anonymously(&link.anonymous_streams)?;
                keep_while_streaming(response, place)
            }
        })
    }

    /// The one way to a handler, in either encoding: observed, authenticated, then within its deadline.
    async fn rpc(
        &self,
        link: &Link,
        method: &'static Method,
        encoding: Encoding,
        mut request: Request,
    ) -> Result<Response, Status> {
        let mut call = self.calls.begin(&method.name, request.headers());
        let _waiting = method.may_wait.then(|| link.liveness.waiting());
        let caller = self.identify(link, request.headers(), method.is_holders).await;
        let admitted = caller.and_then(|caller| {
            call.made_by(caller.label());
            if method.descriptor.is_server_streaming() {
                let authorization = request.headers().get(AUTHORIZATION);
                let credentials = self.authenticator.credentials(&link.peer, authorization);
                request.extensions_mut().insert(credentials);
            }
            request.extensions_mut().insert(caller);
            deadline::from_headers(request.headers())
        });
        let timeout = admitted.inspect_err(|status| call.ended_with(status.code()))?;
        let result =
            deadline::within(timeout, pin!(self.answer(link, method, encoding, request))).await;
        call.ended_with(result.as_ref().map_or_else(Status::code, grpc_code));
        result
    }

    async fn answer(
        &self,
        link: &Link,
        method: &Method,
        encoding: Encoding,
        request: Request,
    ) -> Result<Response, Status> {
        let (mut parts, body) = request.into_parts();
        let bounds = bodies::bounds(method);
        let body = arrival::receive(&self.arriving, &parts.headers, body, bounds).await?;
        let busy = link.seat.occupy(method.is_holders)?;
        let is_stream = method.descriptor.is_server_streaming();
        if method.may_wait || is_stream {
            parts.extensions.insert(busy.admission());
        }
        let response = match encoding {
            Encoding::Grpc => {
                if method.has_list {
                    bodies::check_grpc(method, &body)?;
                }
                let request = Request::from_parts(parts, Body::new(Full::new(body)));
                let Ok(response) = self.services.dispatch(request).await;
                response
            }
            Encoding::Json => Box::pin(json::call(&self.services, method, parts, body)).await?,
        };
        Ok(if is_stream { keep_while_streaming(response, busy) } else { response })
    }

    async fn identify(
        &self,
        link: &Link,
        headers: &HeaderMap,
        is_holders: bool,
    ) -> Result<Caller, Status> {
        require_tls(link)?;
        self.authenticator.identify(&link.peer, headers.get(AUTHORIZATION), is_holders).await
    }

    async fn web(
        &self,
        link: &Link,
        method: Option<&'static Method>,
        request: Request,
    ) -> Result<Response, Status> {
        let is_read = matches!(*request.method(), http::Method::GET | http::Method::HEAD);
        let path = request.uri().path();
        if is_read && let Some(response) = self.probe(path) {
            return Ok(response);
        }
        require_tls(link)?;
        if is_read && path == "/metrics" {
            let caller = self.identify(link, request.headers(), false).await.ok();
            let caller = caller.filter(|_| self.browser.check(&request).is_ok());
            let text = self.scraper.scrape(caller.as_ref())?;
            return Ok(respond(StatusCode::OK, prometheus::TEXT_FORMAT, text));
        }
        self.browser.check(&request)?;
        match method {
            Some(_) if request.method() != http::Method::POST => {
                let mut response = refusal(StatusCode::METHOD_NOT_ALLOWED, "call this with POST");
                response.headers_mut().insert(ALLOW, HeaderValue::from_static("POST"));
                Ok(response)
            }
            // A page on another site cannot send this type without asking first, and is told no.
            Some(_) if !media_type(&request).eq_ignore_ascii_case("application/json") => {
                Ok(refusal(
                    StatusCode::UNSUPPORTED_MEDIA_TYPE,
                    "send `content-type: application/json`, or gRPC over HTTP/2",
                ))
            }
            Some(method) => self.rpc(link, method, Encoding::Json, request).await,
            None if !is_read => Err(Status::not_found(format!("there is no RPC at \"{path}\""))),
            None if path == "/whoami" => {
                let caller = self.identify(link, request.headers(), false).await?;
                Ok(self.whoami(&caller, &request))
            }
            None => {
                let Ok(response) = self.console.clone().oneshot(request).await;
                Ok(response.map(Body::new))
            }
        }
    }

    fn probe(&self, path: &str) -> Option<Response> {
        let state = match path {
            "/healthz" => Ok(()),
            "/readyz" => self.health.readiness(),
            _ => return None,
        };
        Some(match state {
            Ok(()) => respond(StatusCode::OK, TEXT, "ok\n".into()),
            Err(why) => respond(StatusCode::SERVICE_UNAVAILABLE, TEXT, format!("{why}\n")),
        })
    }

    fn whoami(&self, caller: &Caller, request: &Request) -> Response {
        let query = request.uri().query().unwrap_or_default();
        let namespace = url::form_urlencoded::parse(query.as_bytes())
            .find_map(|(name, value)| (name == "namespace").then_some(value))
            .unwrap_or_default();
        let allowed = Action::ALL.into_iter().filter(|action| caller.may(*action, &namespace));
        let answer = json!({
            "name": caller.name(),
            "authentication": self.authenticator.is_on(),
            "actions": allowed.map(Action::name).collect::<Vec<_>>(),
            "namespaces": caller.namespaces(),
        });
        respond(StatusCode::OK, json::MEDIA_TYPE, format!("{answer}\n"))
    }
}

/// Browsers speak HTTP/2 only over TLS, so a page under a rebound name cannot pass for gRPC.
fn is_grpc(request: &Request) -> bool {
    request.version() == Version::HTTP_2
        && request.method() == http::Method::POST
        && matches!(media_type(request), "application/grpc" | "application/grpc+proto")
}

fn media_type(request: &Request) -> &str {
    let header = request.headers().get(CONTENT_TYPE).and_then(|value| value.to_str().ok());
    header.and_then(|value| value.split(';').next()).unwrap_or_default().trim()
}

/// The console sets its clock by this header. hyper is told not to add it, to spare gRPC calls.
fn date() -> Option<HeaderValue> {
    let printer = jiff::fmt::rfc2822::DateTimePrinter::new();
    printer.timestamp_to_rfc9110_string(&jiff::Timestamp::now()).ok()?.try_into().ok()
}

fn require_tls(link: &Link) -> Result<(), Status> {
    if link.lacks_tls {
        return Err(Status::unauthenticated("this server needs TLS: connect with https://"));
    }
    Ok(())
}

/// A call that fails before its first message has its status in the headers.
fn grpc_code(response: &Response) -> Code {
    let status = response.headers().get(Status::GRPC_STATUS);
    status.map_or(Code::Ok, |code| Code::from_bytes(code.as_bytes()))
}

/// For mistakes that HTTP has a more exact status for than gRPC.
fn refusal(status: StatusCode, message: &str) -> Response {
    let mut response = json::error(&Status::invalid_argument(message));
    *response.status_mut() = status;
    response
}
