//! gRPC requests that would grow many times over if they were decoded.

use futures_util::stream;
use leasehold_proto::reason::INVALID_FIELD;
use leasehold_proto::v1::{AcquireAllRequest, BatchReleaseResponse};
use leasehold_tests::{Cluster, Server, assert_refused, detail, request, within};
use serde_json::json;
use tonic::{Code, Request, Status};
use tonic_prost::ProstCodec;

use super::post;

/// On the wire, a BatchRelease of empty requests.
#[derive(Clone, prost::Message)]
struct EmptyRequests {
    #[prost(string, repeated, tag = "2")]
    requests: Vec<String>,
}

async fn batch_release(server: &Server, counts: &[usize]) -> Result<(), Status> {
    let mut client = tonic::client::Grpc::new(server.channel());
    client.ready().await.unwrap();
    let messages: Vec<_> = counts
        .iter()
        .map(|count| EmptyRequests { requests: vec![String::new(); *count] })
        .collect();
    let path = "/leasehold.v1.LockService/BatchRelease".parse().unwrap();
    let codec = ProstCodec::<EmptyRequests, BatchReleaseResponse>::default();
    let call = client.client_streaming(Request::new(stream::iter(messages)), path, codec);
    within("BatchRelease", call).await.map(drop)
}

/// The most memory that the server has had in use, in KiB.
fn peak_memory(server: &Server) -> u64 {
    let status = std::fs::read_to_string(format!("/proc/{}/status", server.pid())).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    line.trim_end_matches("kB").trim().parse().unwrap()
}

#[tokio::test]
async fn a_long_list_is_refused_before_it_is_decoded() {
    let cluster = Cluster::start(1).await;
    let server = &cluster.servers[0];
    let before = peak_memory(server);

    let refusal = batch_release(server, &[1_000_000]).await;
    let refusal = assert_refused(refusal, Code::InvalidArgument, INVALID_FIELD);
    assert_eq!(detail(&refusal, "field"), "requests");
    assert!(refusal.message().contains("the limit is 1000"), "{refusal}");
    let second = batch_release(server, &[0, 1_000_000]).await.unwrap_err();
    assert!(second.message().contains("one message"), "{second}");

    // Decoded, either would take over 100 MiB.
    let growth = peak_memory(server).saturating_sub(before);
    assert!(growth < 64 << 10, "the server grew by {growth} KiB");
}

#[tokio::test]
async fn a_request_without_a_list_must_be_small() {
    let cluster = Cluster::start(1).await;
    let large = request::acquire("k", &"o".repeat(64 << 10));
    let refusal = cluster.servers[0].calls().acquire(large).await;
    let refusal = assert_refused(refusal, Code::InvalidArgument, INVALID_FIELD);
    assert_eq!(detail(&refusal, "field"), "body");
    assert!(refusal.message().contains("64 KiB"), "{refusal}");
}

#[tokio::test]
async fn copies_of_a_key_count_once_in_a_list_that_is_still_bounded() {
    let cluster = Cluster::start(1).await;
    let server = &cluster.servers[0];
    let copies = |count| AcquireAllRequest { keys: vec!["k".into(); count], ..Default::default() };
    let grant = server.locks().acquire_all(copies(10_000)).await.unwrap();
    assert_eq!(grant.into_inner().leases.len(), 1);
    let claim = post(server, "LockService/Claim", &[], json!({"keys": vec!["j"; 1001]})).await;
    assert_eq!(claim.json()["leases"].as_array().map(Vec::len), Some(1), "{claim:?}");

    let refusal = server.locks().acquire_all(copies(10_001)).await;
    let refusal = assert_refused(refusal, Code::InvalidArgument, INVALID_FIELD);
    assert!(refusal.message().contains("1000, or 10000 with repeats"), "{refusal}");
}
