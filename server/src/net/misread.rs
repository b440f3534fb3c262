//! Words the refusal of JSON that does not fit its message: which field, and what it accepts.

use prost_reflect::{FieldDescriptor, Kind, MessageDescriptor};
use serde_path_to_error::{Path, Segment};
use tonic::Status;

use crate::api::invalid;

/// `path` is where in a `request` the reading stopped.
pub(super) fn refusal(
    request: MessageDescriptor,
    path: &Path,
    error: &serde_json::Error,
) -> Status {
    let name = request.name().to_owned();
    if !error.is_data() {
        return invalid("body", format!("is no {name} in JSON: {error}"));
    }
    match locate(request, path) {
        Ok(field) => {
            invalid(field.name(), format!("must be {}; at {path}: {error}", accepted(&field)))
        }
        Err(message) => {
            let fields: Vec<_> = message.fields().map(|it| it.json_name().to_owned()).collect();
            let (inner, fields) = (message.name(), fields.join(", "));
            invalid(
                "body",
                format!("is no {name} in JSON: {error}; {inner} has the fields [{fields}]"),
            )
        }
    }
}

/// The field at the end of the path, or else the message that has no such field.
fn locate(
    mut message: MessageDescriptor,
    path: &Path,
) -> Result<FieldDescriptor, MessageDescriptor> {
    for segment in path {
        let Segment::Map { key } = segment else { continue };
        let field = message.get_field_by_json_name(key).or_else(|| message.get_field_by_name(key));
        let Some(field) = field else { break };
        match field.kind() {
            Kind::Message(item) if field.is_list() => message = item,
            _ => return Ok(field),
        }
    }
    Err(message)
}

fn accepted(field: &FieldDescriptor) -> String {
    match field.kind() {
        _ if field.is_map() => "an object of strings".into(),
        _ if field.is_list() => "a list of strings".into(),
        Kind::Message(kind) if kind.full_name() == "google.protobuf.Duration" => {
            r#"a string of seconds that ends in s, such as "600s" or "0.5s""#.into()
        }
        Kind::Message(kind) => format!("a {}", kind.full_name()),
        Kind::Enum(kind) => {
            let names: Vec<_> = kind.values().skip(1).map(|it| it.name().to_owned()).collect();
            names.join(" or ")
        }
        Kind::Bool => "true or false".into(),
        Kind::String => "a string".into(),
        Kind::Bytes => "a string in base64".into(),
        _ => "a whole number".into(),
    }
}
