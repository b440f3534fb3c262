//! Compiles the contract with protox, so that building needs no `protoc`.

use std::{env, error::Error, fs, path::PathBuf};

const FILES: [&str; 3] = [
    "leasehold/v1/admin_service.proto",
    "leasehold/v1/job_service.proto",
    "leasehold/v1/lock_service.proto",
];

/// The messages that hold a lease id. `src/redact.rs` gives them a `Debug` that leaves it out.
const SECRET: [&str; 13] = [
    "AcquireRequest",
    "AcquireResponse",
    "AcquireAllRequest",
    "AcquireAllResponse",
    "ClaimRequest",
    "ClaimResponse",
    "RenewRequest",
    "ReleaseRequest",
    "NextRunRequest",
    "NextRunResponse",
    "AttendRunRequest",
    "AppendOutputRequest",
    "ReportProgressRequest",
];

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=leasehold");
    let descriptors = protox::compile(FILES, ["."])?;
    let out = PathBuf::from(env::var("OUT_DIR")?);
    fs::write(out.join("descriptors.bin"), prost::Message::encode_to_vec(&descriptors))?;
    tonic_prost_build::configure()
        .btree_map(".")
        .skip_debug(SECRET.map(|name| format!(".leasehold.v1.{name}")))
        // The tables in these comments are indented, so rustdoc would run them as Rust.
        .disable_comments([
            ".leasehold.v1.LockService",
            ".leasehold.v1.JobService.Trigger",
            "leasehold.v1.LockService",
            "leasehold.v1.JobService.Trigger",
        ])
        .compile_fds(descriptors)?;
    Ok(())
}
