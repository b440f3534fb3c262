//! Checks a job's parameters and a run's arguments, and keeps both from viewers.

use std::collections::BTreeMap;

use leasehold_proto::{text::quoted, v1};
use tonic::Status;

use super::{Scope, parse, status::invalid};
use crate::{
    limits,
    rules::{Arguments, Parameter},
};

/// Only the rules know the job, so they check the names.
pub(super) fn arguments(args: &BTreeMap<String, String>) -> Result<Arguments, Status> {
    check_size("args", args.iter().map(|(name, value)| [name.as_str(), value]))?;
    Ok(args.iter().map(|(name, value)| (name.as_str().into(), value.as_str().into())).collect())
}

pub(super) fn parameters(request: &v1::NextRunRequest) -> Result<Vec<Parameter>, Status> {
    let all = &request.parameters;
    check_size("parameters", all.iter().map(|one| [one.name.as_str(), one.default_value()]))?;
    let check = |(index, one): (usize, &v1::Parameter)| {
        let problem = if !is_parameter_name(&one.name) {
            let limit = limits::PARAMETER_NAME_BYTES;
            format!(", but a name is 1 to {limit} of a-z 0-9 _ and starts with a letter")
        } else if all[..index].iter().any(|earlier| earlier.name == one.name) {
            " twice".into()
        } else if one.default_value.is_none() && !request.schedule.is_empty() {
            " with no default, which a scheduled run would need".into()
        } else {
            let default = one.default_value.as_deref().map(Into::into);
            return Ok(Parameter { name: one.name.as_str().into(), default });
        };
        Err(invalid("parameters", format!("has {}{problem}", quoted(&one.name))))
    };
    all.iter().enumerate().map(check).collect()
}

/// Each such name gives a different name of an environment variable.
fn is_parameter_name(name: &str) -> bool {
    name.len() <= limits::PARAMETER_NAME_BYTES
        && name.starts_with(|first: char| first.is_ascii_lowercase())
        && name.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'_'))
}

fn check_size<'a>(
    field: &'static str,
    entries: impl ExactSizeIterator<Item = [&'a str; 2]>,
) -> Result<(), Status> {
    let (count, limit) = (entries.len(), limits::PARAMETERS);
    if count > limit {
        return Err(invalid(field, format!("has {count} entries; the limit is {limit}")));
    }
    parse::text(field, &entries.flatten().collect::<String>(), limits::ARGUMENT_BYTES).map(drop)
}

/// Arguments and defaults may say as much as output does, so the same roles see them.
pub(super) fn as_seen_by(scope: &Scope, mut job: v1::Job) -> v1::Job {
    if !scope.may_read_output() {
        job.parameters.clear();
        job.runs.iter_mut().for_each(|run| run.args.clear());
    }
    job
}
