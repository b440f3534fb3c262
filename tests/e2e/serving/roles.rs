//! Every RPC with every role, in both encodings.

use std::collections::BTreeSet;

use futures_util::future::join_all;
use http_body_util::Full;
use leasehold_tests::{Database, Server, within};
use prost::Message;
use prost_reflect::{DescriptorPool, DynamicMessage, MethodDescriptor};
use serde_json::{Value, json};
use tempfile::TempDir;
use tonic::Code;
use tonic::body::Body;
use tonic::transport::Channel;
use tower::ServiceExt;

use super::{api_key, post};

/// Each caller's name, and its roles. The calls are made in the namespace `team.a`.
const CALLERS: &[(&str, &str)] = &[
    ("viewer", "team.a=viewer"),
    ("trigger", "team.a=trigger"),
    ("client", "team.a=client"),
    ("operator", "team.a=operator"),
    ("neighbour", "team.b=operator"),
    ("root", "operator"),
];

const ALL: &[&str] = &["viewer", "trigger", "client", "operator", "neighbour", "root"];
const VIEW: &[&str] = &["viewer", "trigger", "client", "operator", "root"];
const TRIGGER: &[&str] = &["trigger", "client", "operator", "root"];
const LOCK: &[&str] = &["client", "operator", "root"];
const OPERATE: &[&str] = &["operator", "root"];
const EVERYWHERE: &[&str] = &["root"];

const ADMITTED: &[(&str, &[&str])] = &[
    ("Acquire", LOCK),
    ("Renew", LOCK),
    ("Release", LOCK),
    ("AcquireAll", LOCK),
    ("Claim", LOCK),
    ("BatchRenew", LOCK),
    ("BatchRelease", LOCK),
    ("Watch", VIEW),
    ("Check", VIEW),
    ("Get", VIEW),
    ("List", VIEW),
    ("History", VIEW),
    ("SearchHistory", VIEW),
    ("ListPastHolders", VIEW),
    ("ListMarks", VIEW),
    ("Revoke", OPERATE),
    ("Disable", OPERATE),
    ("Enable", OPERATE),
    ("Forget", OPERATE),
    ("ListNamespaces", ALL),
    ("StartRecovery", EVERYWHERE),
    ("EndRecovery", EVERYWHERE),
    ("GetRecovery", ALL),
    ("Trigger", TRIGGER),
    ("GetJob", VIEW),
    ("ListJobs", VIEW),
    ("NextRun", LOCK),
    ("AttendRun", LOCK),
    ("LeaveJob", LOCK),
    ("AppendOutput", LOCK),
    ("ReportProgress", LOCK),
    ("ReadOutput", TRIGGER),
    ("StopRun", OPERATE),
    ("DeleteJob", OPERATE),
];

#[derive(Debug, PartialEq)]
enum Verdict {
    Admitted,
    Denied,
    Unknown,
}

/// A valid request: whichever of these fields the RPC has.
fn request_for(method: &MethodDescriptor) -> Value {
    let id = uuid::Uuid::new_v4().to_string();
    let mut request = json!({
        "namespace": "team.a", "key": "k", "keys": ["k"], "job": "j", "token": 1, "once": "v1",
        "lease_id": id, "request_id": id, "runner_id": id, "run_id": "r", "time": "2020-01-01T00:00:00Z",
        "requests": [{"key": "k", "lease_id": id}],
    });
    let has = |field: &str| method.input().get_field_by_name(field).is_some();
    request.as_object_mut().unwrap().retain(|field, _| has(field));
    request
}

/// Reads only the head of the answer, so that a stream is judged like any other call.
async fn try_call(channel: Channel, method: &MethodDescriptor, key: &str, grpc: bool) -> Verdict {
    let request = request_for(method);
    let (content_type, body) = if grpc {
        let message = DynamicMessage::deserialize(method.input(), request).unwrap().encode_to_vec();
        ("application/grpc", [&[0][..], &(message.len() as u32).to_be_bytes(), &message].concat())
    } else {
        ("application/json", request.to_string().into_bytes())
    };
    let path = format!("/{}/{}", method.parent_service().full_name(), method.name());
    let mut request = http::Request::post(&path).header("content-type", content_type);
    if !key.is_empty() {
        request = request.header("authorization", format!("Bearer {key}"));
    }
    let request = request.body(Body::new(Full::from(body))).unwrap();
    let response = within(&path, channel.oneshot(request)).await.unwrap();
    let code = tonic::Status::from_header_map(response.headers()).map(|status| status.code());
    match (response.status().as_u16(), code) {
        (401, _) | (_, Some(Code::Unauthenticated)) => Verdict::Unknown,
        (403, _) | (_, Some(Code::PermissionDenied)) => Verdict::Denied,
        (_, Some(Code::InvalidArgument | Code::Unimplemented)) => panic!("{path}: {response:?}"),
        _ => Verdict::Admitted,
    }
}

#[tokio::test]
async fn every_rpc_admits_exactly_its_roles() {
    let pool = DescriptorPool::decode(leasehold_proto::FILE_DESCRIPTOR_SET).unwrap();
    let methods: Vec<_> = pool.services().flat_map(|it| it.methods().collect::<Vec<_>>()).collect();
    assert_eq!(
        methods.iter().map(MethodDescriptor::name).collect::<BTreeSet<_>>(),
        ADMITTED.iter().map(|(name, _)| *name).collect(),
        "each RPC needs a row",
    );
    let directory = TempDir::new().unwrap();
    let file = directory.path().join("callers.toml");
    let mut keys = vec![("nobody", String::new()), ("nobody", "lh_guessed".into())];
    for (name, role) in CALLERS {
        keys.push((name, api_key(&file, name, &[role]).await));
    }
    let database = Database::create().await;
    let server = Server::builder(&database.url()).setting("callers_file", &file).start().await;
    let channel = server.channel();

    for method in &methods {
        let (_, admitted) = ADMITTED.iter().find(|(name, _)| *name == method.name()).unwrap();
        let calls = keys.iter().flat_map(|caller| [(caller, true), (caller, false)]);
        join_all(calls.map(async |((name, key), grpc)| {
            let expected = match *name {
                "nobody" => Verdict::Unknown,
                name if admitted.contains(&name) => Verdict::Admitted,
                _ => Verdict::Denied,
            };
            let verdict = try_call(channel.clone(), method, key, grpc).await;
            assert_eq!(verdict, expected, "{} by {name}, in gRPC: {grpc}", method.name());
        }))
        .await;
    }
}

#[tokio::test]
async fn a_caller_learns_nothing_of_other_namespaces_and_cannot_reach_into_them() {
    let directory = TempDir::new().unwrap();
    let file = directory.path().join("callers.toml");
    let ada = format!("Bearer {}", api_key(&file, "ada", &["a=client"]).await);
    let bob = format!("Bearer {}", api_key(&file, "bob", &["b=client"]).await);
    let (ada, bob) = ([("authorization", ada.as_str())], [("authorization", bob.as_str())]);
    let database = Database::create().await;
    let server = Server::builder(&database.url()).setting("callers_file", &file).start().await;
    let lock = |namespace| json!({"namespace": namespace, "key": "k"});
    post(&server, "LockService/Acquire", &ada, lock("a")).await;
    let grant = post(&server, "LockService/Acquire", &bob, lock("b")).await.json();

    let listed = post(&server, "AdminService/ListNamespaces", &ada, json!({})).await.json();
    assert_eq!(listed["namespaces"], json!(["a"]));
    let inner = json!({"namespace": "b", "key": "k", "leaseId": grant["leaseId"]});
    let batch = json!({"namespace": "a", "requests": [inner]});
    assert_eq!(post(&server, "LockService/BatchRelease", &ada, batch).await.status, 400);
    let held = post(&server, "LockService/Get", &bob, lock("b")).await.json();
    assert_eq!(held["lock"]["holders"][0]["owner"], "bob");
}
