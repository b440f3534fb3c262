//! Bounds on a request before it is decoded, which turns an item of two bytes into one of a hundred.

use std::time::Duration;

use prost::encoding::{DecodeContext, decode_key, skip_field};
use prost_reflect::{FieldDescriptor, Kind};
use tonic::Status;

use super::arrival::Bounds;
use super::methods::Method;
use crate::api::invalid;
use crate::limits;

/// Holds any valid request without a list, even in JSON with every character escaped.
const LARGEST: usize = 64 << 10;
/// gRPC's usual limit.
const LARGEST_WITH_LIST: usize = 4 << 20;

/// Values in JSON, or keys with their repeats in gRPC. A full list of requests has fewer values,
/// even with every field set.
const VALUES: usize = 10 * limits::KEYS_PER_CALL;

/// Anyone may probe, so a probe must not be able to claim much memory, or to stay.
pub(super) const PROBE: Bounds = Bounds { largest: 1 << 10, patience: Duration::from_secs(3) };

/// Enough for the largest body on a link of 1.2 Mbit/s.
const PATIENCE: Duration = Duration::from_secs(30);

pub(super) fn bounds(method: &Method) -> Bounds {
    let largest = if method.has_list { LARGEST_WITH_LIST } else { LARGEST };
    Bounds { largest, patience: PATIENCE }
}

/// Refuses a gRPC body with too many items in a list or a map.
pub(super) fn check_grpc(method: &Method, body: &[u8]) -> Result<(), Status> {
    // tonic would decode a second message before refusing it.
    let only = body.split_first_chunk::<5>().filter(|([_, length @ ..], message)| {
        u32::from_be_bytes(*length) as usize == message.len()
    });
    let (_, message) = only.ok_or_else(|| invalid("body", "must be exactly one message"))?;
    for field in method.descriptor.input().fields() {
        if field.is_list() && field.kind() == Kind::String {
            // A key named twice counts once, so the handler applies the limit on keys.
            check_count(&field, message, VALUES)?;
        } else if field.is_list() {
            check_count(&field, message, limits::KEYS_PER_CALL)?;
        } else if field.is_map() {
            check_count(&field, message, limits::METADATA_ENTRIES)?;
        }
    }
    Ok(())
}

fn check_count(field: &FieldDescriptor, mut message: &[u8], limit: usize) -> Result<(), Status> {
    let (wanted, mut count) = (field.number(), 0_usize);
    // What is malformed ends the count, as it will end the decoding.
    while !message.is_empty()
        && let Ok((number, kind)) = decode_key(&mut message)
        && skip_field(kind, number, &mut message, DecodeContext::default()).is_ok()
    {
        count += usize::from(number == wanted);
    }
    if count <= limit {
        return Ok(());
    }
    let rule = match limit {
        VALUES => format!("{}, or {limit} with repeats", limits::KEYS_PER_CALL),
        _ => limit.to_string(),
    };
    Err(invalid(field.name(), format!("has {count} items; the limit is {rule}")))
}

/// Refuses JSON with too many values, which it tells by the commas between them.
pub(super) fn check_json(text: &str) -> Result<(), Status> {
    let (mut bytes, mut in_string, mut commas) = (text.bytes(), false, 0_usize);
    while let Some(byte) = bytes.next() {
        match byte {
            b'\\' => _ = bytes.next(),
            b'"' => in_string = !in_string,
            b',' if !in_string => commas += 1,
            _ => {}
        }
    }
    if commas < VALUES {
        return Ok(());
    }
    Err(invalid(
        "body",
        format!(
            "has more than {VALUES} values; the limit on keys or requests is {}",
            limits::KEYS_PER_CALL
        ),
    ))
}
