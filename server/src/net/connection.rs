//! One connection: which protocols it speaks, and how long it lives.

use std::convert::Infallible;
use std::future::poll_fn;
use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use hyper::body::Incoming;
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto::Builder;
use opentelemetry::metrics::UpDownCounter;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tonic::body::Body;

use super::liveness::{self, Liveness};
use super::room::{Buffers, Seat, Unread};
use super::router::{Link, Router};
use super::tls::{self, Tls};
use crate::Settings;

/// How long a client may take to send its first bytes, and again to finish a TLS handshake.
const GREETING: Duration = Duration::from_secs(10);

/// Longer than load balancers keep an idle HTTP/1.1 connection, so that they close it first.
const IDLE: Duration = Duration::from_secs(75);

/// At h2's default of 20, a client that cancels a burst of calls would lose its connection.
const CANCELLED_STREAMS: usize = 10_000;

/// Plain text on a port that has TLS is good only for probes, which anyone may send.
const PROBE_STREAMS: u32 = 8;

/// Holds a request's headers, which anyone may leave unfinished. hyper's default is 400 KB.
const HTTP1_BUFFER: usize = 32 << 10;

const TLS_HANDSHAKE_RECORD: u8 = 0x16;

#[derive(Clone, Copy, PartialEq)]
enum Protocol {
    Http1,
    Http2,
    Tls,
}

/// What all connections share.
pub(super) struct Connections {
    router: Arc<Router>,
    tls: Option<Tls>,
    http1: Builder<TokioExecutor>,
    http2: Builder<TokioExecutor>,
    http2_probes: Builder<TokioExecutor>,
    unread: Arc<Buffers>,
    /// The turn to read, among the connections that have a backlog.
    backlogged: Semaphore,
    open: UpDownCounter<i64>,
}

impl Connections {
    pub(super) fn new(router: Router, tls: Option<Tls>, settings: &Settings) -> Self {
        let mut http1 = Builder::new(TokioExecutor::new()).http1_only();
        http1.http1().timer(TokioTimer::new()).header_read_timeout(IDLE).max_buf_size(HTTP1_BUFFER);

        // Past a limit the engine refuses a call at once. Past the cap on streams the call would
        // queue in the client instead, Renews included, so the cap lies above those limits.
        let streams = settings.max_calls + settings.max_watchers + 1000;
        let mut http2 = Builder::new(TokioExecutor::new()).http2_only();
        http2
            .http2()
            .timer(TokioTimer::new())
            .auto_date_header(false)
            .max_concurrent_streams(u32::try_from(streams).unwrap_or(u32::MAX))
            .max_pending_accept_reset_streams(CANCELLED_STREAMS)
            .keep_alive_interval(liveness::PING)
            .keep_alive_timeout(liveness::IDLE_PATIENCE);
        let mut http2_probes = http2.clone();
        http2_probes.http2().max_concurrent_streams(PROBE_STREAMS);

        let open = opentelemetry::global::meter("leasehold")
            .i64_up_down_counter("leasehold.connections")
            .with_description("Open connections from clients")
            .build();
        open.add(0, &[]);
        Self {
            router: Arc::new(router),
            tls,
            http1,
            http2,
            http2_probes,
            unread: Buffers::new(settings),
            backlogged: Semaphore::new(1),
            open,
        }
    }

    pub(super) async fn serve(
        self: Arc<Self>,
        stream: TcpStream,
        address: SocketAddr,
        seat: Arc<Seat>,
        stopping: CancellationToken,
    ) {
        self.open.add(1, &[]);
        let result = tokio::select! {
            biased;
            () = seat.closing.cancelled() => Err(io::Error::other("it had to make room")),
            result = self.greet_and_serve(stream, address, seat.clone(), &stopping) => result,
        };
        seat.closing.cancel();
        if let Err(error) = result {
            tracing::debug!(peer = %address, %error, "a connection failed");
        }
        self.open.add(-1, &[]);
    }

    async fn greet_and_serve(
        &self,
        stream: TcpStream,
        address: SocketAddr,
        seat: Arc<Seat>,
        stopping: &CancellationToken,
    ) -> io::Result<()> {
        stream.set_nodelay(true)?;
        liveness::keep_alive(&stream)?;
        let greeting = stopping.run_until_cancelled(timeout(GREETING, sniff(&stream))).await;
        let Some(protocol) = greeting.transpose()?.transpose()? else { return Ok(()) };
        match (protocol, &self.tls) {
            (Protocol::Tls, None) => Err(io::Error::other("the client speaks TLS, which is off")),
            (Protocol::Tls, Some(tls)) => {
                let handshake = Box::pin(timeout(GREETING, tls.accept(stream)));
                let Some(stream) = stopping.run_until_cancelled(handshake).await else {
                    return Ok(());
                };
                let stream = stream??;
                let session = stream.get_ref().1;
                let is_http2 = session.alpn_protocol() == Some(b"h2");
                let protocol = if is_http2 { Protocol::Http2 } else { Protocol::Http1 };
                let link = self.router.link(address, seat, tls::client_names(session), false);
                Box::pin(self.serve_http(stream, protocol, link, stopping)).await
            }
            (_, tls) => {
                let link = self.router.link(address, seat, Vec::new(), tls.is_some());
                Box::pin(self.serve_http(stream, protocol, link, stopping)).await
            }
        }
    }

    async fn serve_http(
        &self,
        stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
        protocol: Protocol,
        link: Link,
        stopping: &CancellationToken,
    ) -> io::Result<()> {
        let is_http2 = protocol == Protocol::Http2;
        let http2 = if link.lacks_tls { &self.http2_probes } else { &self.http2 };
        let builder = if is_http2 { http2 } else { &self.http1 };
        let liveness: Arc<Liveness> = link.liveness.clone();
        let shared = Arc::new((self.router.clone(), link, self.unread.clone()));
        let service = service_fn(move |request: http::Request<Incoming>| {
            let shared = shared.clone();
            let request = request.map(Body::new);
            async move {
                let (router, link, unread) = &*shared;
                let response = router.route(link, request).await;
                Ok::<_, Infallible>(Unread::count(response, unread.clone(), link.seat.clone()))
            }
        });
        let stream = TokioIo::new(liveness.clone().listen_to(stream));
        let mut connection = pin!(builder.serve_connection(stream, service));
        let mut silence = pin!(liveness.silence());
        let mut next_turn = pin!(liveness.take_turns(&self.backlogged));
        let mut stop = pin!(stopping.cancelled());
        let mut draining = false;
        loop {
            let turns = poll_fn(|context| {
                liveness.begin_turn();
                connection.as_mut().poll(context)
            });
            tokio::select! {
                biased;
                never = &mut next_turn => match never {},
                result = turns => return result.map_err(io::Error::other),
                () = &mut silence, if is_http2 => return Err(io::Error::other("it went silent")),
                () = &mut stop, if !draining => {
                    draining = true;
                    connection.as_mut().graceful_shutdown();
                }
            }
        }
    }
}

async fn sniff(stream: &TcpStream) -> io::Result<Protocol> {
    let mut start = [0; 3];
    loop {
        let length = stream.peek(&mut start).await?;
        match &start[..length] {
            [] => return Err(io::ErrorKind::UnexpectedEof.into()),
            [TLS_HANDSHAKE_RECORD, ..] => return Ok(Protocol::Tls),
            b"PRI" => return Ok(Protocol::Http2),
            // Peeking again would return the same bytes at once.
            b"P" | b"PR" => tokio::time::sleep(Duration::from_millis(20)).await,
            _ => return Ok(Protocol::Http1),
        }
    }
}
