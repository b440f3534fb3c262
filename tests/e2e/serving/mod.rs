//! What surrounds the lock service in a server: settings, the port, security and telemetry.

mod bodies;
mod browser;
pub mod certificates;
mod export;
pub mod issuer;
mod jobs;
mod json;
mod jwt;
mod jwt_keys;
mod keys;
mod listener;
mod roles;
mod rotation;
mod settings;
mod telemetry;
mod tls;

use std::path::Path;

use leasehold_tests::{Server, http, leasehold, run};
use serde_json::Value;

const JSON: (&str, &str) = ("content-type", "application/json");

/// Calls an RPC such as `LockService/Get` in JSON.
async fn post(server: &Server, rpc: &str, headers: &[(&str, &str)], body: Value) -> http::Response {
    let url = server.url(&format!("/leasehold.v1.{rpc}"));
    http::send("POST", &url, &[headers, &[JSON]].concat(), &body.to_string()).await
}

/// The same, with an API key or a JWT.
async fn post_as(server: &Server, bearer: &str, rpc: &str, body: Value) -> http::Response {
    post(server, rpc, &[("authorization", &format!("Bearer {bearer}"))], body).await
}

async fn whoami(server: &Server, key: &str, namespace: &str) -> http::Response {
    let url = server.url(&format!("/whoami?namespace={namespace}"));
    http::send("GET", &url, &[("authorization", &format!("Bearer {key}"))], "").await
}

/// Makes a key with `leasehold api-key`.
pub async fn api_key(callers: &Path, name: &str, roles: &[&str]) -> String {
    let mut command = leasehold();
    command.args(["api-key", name, "--callers-file"]).arg(callers);
    command.args(roles.iter().flat_map(|role| ["--role", role]));
    run(&mut command).await.success().trim().to_owned()
}
