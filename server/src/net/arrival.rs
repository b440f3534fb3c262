//! Receiving a request's body, within a size, a time and the server's room for all such bodies.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use http::HeaderMap;
use http_body::Frame;
use http_body_util::BodyExt;
use tokio_util::sync::CancellationToken;
use tonic::Status;
use tonic::body::Body;

use super::room::{Buffers, header_bytes};
use crate::api::invalid;

#[derive(Clone, Copy)]
pub(super) struct Bounds {
    pub(super) largest: usize,
    pub(super) patience: Duration,
}

pub(super) async fn receive(
    buffers: &Arc<Buffers>,
    headers: &HeaderMap,
    mut body: Body,
    bounds: Bounds,
) -> Result<Bytes, Status> {
    // Most requests are one frame that is already here, and need no copy, timer or charge.
    let mut first = Bytes::new();
    while first.is_empty()
        && let Some(Some(frame)) = body.frame().now_or_never()
    {
        first = data(frame, 0, bounds)?;
    }
    let second = match body.frame().now_or_never() {
        Some(None) => return Ok(first),
        Some(Some(frame)) => data(frame, first.len(), bounds)?,
        None => Bytes::new(),
    };
    // Copied, since a frame of one byte keeps the connection's whole read buffer alive.
    let start = [first, second].concat();
    Box::pin(receive_rest(buffers, header_bytes(headers), start, body, bounds)).await
}

async fn receive_rest(
    buffers: &Arc<Buffers>,
    header_bytes: usize,
    mut received: Vec<u8>,
    mut body: Body,
    bounds: Bounds,
) -> Result<Bytes, Status> {
    let evicted = CancellationToken::new();
    let charge = buffers.charge(header_bytes + received.capacity(), evicted.clone());
    let rest = async {
        while let Some(frame) = body.frame().await {
            let before = received.capacity();
            received.extend_from_slice(&data(frame, received.len(), bounds)?);
            charge.add(received.capacity() - before);
        }
        Ok(received.into())
    };
    tokio::select! {
        biased;
        () = evicted.cancelled() => Err(buffers.refusal()),
        result = rest => result,
        () = tokio::time::sleep(bounds.patience) => Err(Status::deadline_exceeded(format!(
            "the body did not arrive within {:?}",
            bounds.patience
        ))),
    }
}

fn data(
    frame: Result<Frame<Bytes>, Status>,
    so_far: usize,
    bounds: Bounds,
) -> Result<Bytes, Status> {
    let frame = frame.map_err(|error| {
        Status::invalid_argument(format!("cannot read the body: {}", error.message()))
    })?;
    let data = frame.into_data().unwrap_or_default();
    if so_far + data.len() <= bounds.largest {
        return Ok(data);
    }
    let largest = match bounds.largest >> 10 {
        kibibytes @ ..1024 => format!("{kibibytes} KiB"),
        kibibytes => format!("{} MiB", kibibytes >> 10),
    };
    Err(invalid("body", format!("is larger than {largest}")))
}
