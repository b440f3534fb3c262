//! The RPCs in proto3 JSON: each request is turned into a gRPC call on this server's own services.

use std::convert::Infallible;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::header::{CONTENT_TYPE, WWW_AUTHENTICATE};
use http::request::Parts;
use http::uri::PathAndQuery;
use http::{HeaderValue, StatusCode};
use http_body::Frame;
use http_body_util::StreamBody;
use prost::Message;
use prost_reflect::{DynamicMessage, MessageDescriptor, SerializeOptions};
use serde_json::{Value, json};
use tonic::body::Body;
use tonic::client::Grpc;
use tonic::codec::{Codec, DecodeBuf, Decoder, EncodeBuf, Encoder};
use tonic::{Code, Status, Streaming};

use super::methods::{DESCRIPTORS, Method};
use super::services::Services;
use super::{Response, bodies, misread, respond};
use crate::api::invalid;
use crate::text;

pub(super) const MEDIA_TYPE: &str = "application/json";

pub(super) async fn call(
    services: &Services,
    method: &Method,
    parts: Parts,
    body: Bytes,
) -> Result<Response, Status> {
    let message = parse(method.descriptor.input(), &body)?;
    // The call may wait for hours.
    drop(body);
    let mut request = tonic::Request::new(message);
    *request.extensions_mut() = parts.extensions;
    if let Some(timeout) = super::deadline::from_headers(&parts.headers)? {
        request.set_timeout(timeout.min(Duration::from_secs(u32::MAX.into())));
    }
    let path = PathAndQuery::try_from(parts.uri.path()).map_err(internal)?;
    let codec = DynamicCodec(method.descriptor.output());
    let mut client = Grpc::new(services).max_decoding_message_size(usize::MAX);
    if method.descriptor.is_server_streaming() {
        return Ok(lines(client.server_streaming(request, path, codec).await?.into_inner()));
    }
    let answer = client.unary(request, path, codec).await?;
    Ok(respond(StatusCode::OK, MEDIA_TYPE, line(answer.get_ref())?))
}

fn parse(descriptor: MessageDescriptor, body: &[u8]) -> Result<DynamicMessage, Status> {
    let name = descriptor.name().to_owned();
    let bad =
        |cause: &dyn std::fmt::Display| invalid("body", format!("is no {name} in JSON: {cause}"));
    let text = text::decode(body).map_err(|error| bad(&error))?;
    bodies::check_json(&text)?;
    let mut json = serde_json::Deserializer::from_str(match text.trim() {
        "" => "{}",
        _ => &text,
    });
    let mut track = serde_path_to_error::Track::new();
    let tracked = serde_path_to_error::Deserializer::new(&mut json, &mut track);
    let message = DynamicMessage::deserialize(descriptor.clone(), tracked)
        .map_err(|error| misread::refusal(descriptor, &track.path(), &error))?;
    json.end().map_err(|error| bad(&error))?;
    Ok(message)
}

/// Fields at their default are written too, so that `"valid": false` is there to be read.
fn line(message: &DynamicMessage) -> Result<String, Status> {
    let mut json = serde_json::Serializer::new(Vec::new());
    let options = SerializeOptions::new().skip_default_fields(false);
    message.serialize_with_options(&mut json, &options).map_err(internal)?;
    String::from_utf8(json.into_inner()).map(|json| json + "\n").map_err(internal)
}

/// A line for each message, and a last one for the error if the stream fails.
fn lines(messages: Streaming<DynamicMessage>) -> Response {
    let lines = stream::unfold(Some(messages), |messages| async {
        let mut messages = messages?;
        Some(match messages.next().await?.and_then(|message| line(&message)) {
            Ok(line) => (line, Some(messages)),
            Err(status) => (format!("{}\n", json!({ "error": describe(&status) })), None),
        })
    });
    let frames = lines.map(|line| Ok::<_, Infallible>(Frame::data(Bytes::from(line))));
    let mut response = Response::new(Body::new(StreamBody::new(frames)));
    let headers = response.headers_mut();
    headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/x-ndjson"));
    // Or nginx would hold events back until its buffer is full.
    headers.insert("x-accel-buffering", HeaderValue::from_static("no"));
    response
}

pub(super) fn error(status: &Status) -> Response {
    let body = format!("{}\n", describe(status));
    let mut response = respond(http_status(status.code()), MEDIA_TYPE, body);
    if status.code() == Code::Unauthenticated {
        response.headers_mut().insert(WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
    }
    response
}

/// As a `google.rpc.Status`.
fn describe(status: &Status) -> Value {
    let details = DESCRIPTORS
        .get_message_by_name("google.rpc.Status")
        .and_then(|descriptor| DynamicMessage::decode(descriptor, status.details()).ok())
        .and_then(|rich| serde_json::to_value(rich).ok()?.get_mut("details").map(Value::take));
    json!({
        "code": i32::from(status.code()),
        "message": status.message(),
        "details": details.unwrap_or_else(|| json!([])),
    })
}

fn http_status(code: Code) -> StatusCode {
    match code {
        Code::Ok => StatusCode::OK,
        Code::InvalidArgument | Code::FailedPrecondition | Code::OutOfRange => {
            StatusCode::BAD_REQUEST
        }
        Code::Unauthenticated => StatusCode::UNAUTHORIZED,
        Code::PermissionDenied => StatusCode::FORBIDDEN,
        Code::NotFound => StatusCode::NOT_FOUND,
        Code::Aborted | Code::AlreadyExists => StatusCode::CONFLICT,
        Code::ResourceExhausted => StatusCode::TOO_MANY_REQUESTS,
        Code::Cancelled => StatusCode::from_u16(499).unwrap_or(StatusCode::BAD_REQUEST),
        Code::Unknown | Code::Internal | Code::DataLoss => StatusCode::INTERNAL_SERVER_ERROR,
        Code::Unimplemented => StatusCode::NOT_IMPLEMENTED,
        Code::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
        Code::DeadlineExceeded => StatusCode::GATEWAY_TIMEOUT,
    }
}

fn internal(error: impl std::fmt::Display) -> Status {
    Status::internal(error.to_string())
}

/// Encodes any message, and decodes those of one type.
#[derive(Clone)]
struct DynamicCodec(MessageDescriptor);

impl Codec for DynamicCodec {
    type Encode = DynamicMessage;
    type Decode = DynamicMessage;
    type Encoder = Self;
    type Decoder = Self;

    fn encoder(&mut self) -> Self {
        self.clone()
    }

    fn decoder(&mut self) -> Self {
        self.clone()
    }
}

impl Encoder for DynamicCodec {
    type Item = DynamicMessage;
    type Error = Status;

    fn encode(&mut self, item: DynamicMessage, buffer: &mut EncodeBuf<'_>) -> Result<(), Status> {
        item.encode(buffer).map_err(internal)
    }
}

impl Decoder for DynamicCodec {
    type Item = DynamicMessage;
    type Error = Status;

    fn decode(&mut self, buffer: &mut DecodeBuf<'_>) -> Result<Option<DynamicMessage>, Status> {
        DynamicMessage::decode(self.0.clone(), buffer).map(Some).map_err(internal)
    }
}

#[cfg(test)]
mod tests {
    use leasehold_seeded::{for_each_case, garbled_bytes, saved};

    use super::*;

    const BODIES: [(&str, &str); 6] = [
        (
            "AcquireRequest",
            r#"{"key":"k","ttl":"1.5s","wait":"30s","mode":"MODE_SHARED","limit":3}"#,
        ),
        (
            "AcquireRequest",
            r#"{"metadata":{"a":"1,\""},"max_hold":"0.000000001s","remember":"-1s"}"#,
        ),
        ("ClaimRequest", r#"{"keys":["a","b"],"count":"2","leaseId":null,"ttl":"9s"}"#),
        ("BatchReleaseRequest", r#"{"requests":[{"exitCode":-1,"outcome":1,"unused":true},{}]}"#),
        ("WatchRequest", r#"{"prefix":"a","afterRevision":"1798000000000000"}"#),
        ("CheckRequest", r#"{"key":"k","token":1.0e3}"#),
    ];

    #[test]
    fn fuzzed_bodies_are_refused_or_mean_the_same_when_written_again() {
        for_each_case(|rng| {
            let (name, sample) = BODIES[rng.usize(..BODIES.len())];
            let descriptor =
                DESCRIPTORS.get_message_by_name(&format!("leasehold.v1.{name}")).unwrap();
            assert!(parse(descriptor.clone(), &saved(rng, sample)).is_ok(), "{sample}");

            let body = garbled_bytes(rng, &[sample]);
            let shown = String::from_utf8_lossy(&body);
            match parse(descriptor.clone(), &body) {
                Ok(message) => {
                    let again = parse(descriptor, line(&message).expect(&shown).as_bytes());
                    assert_eq!(line(&again.expect(&shown)).unwrap(), line(&message).unwrap());
                }
                Err(status) => assert_eq!(status.code(), Code::InvalidArgument, "{shown}"),
            }
        });
    }
}
