//! Compiles the contract with protox, so that building needs no `protoc`, and turns its options
//! into code.

use std::{env, error::Error, fs, path::PathBuf};

use protox::prost_reflect::{FieldDescriptor, MessageDescriptor, MethodDescriptor};

const FILES: [&str; 3] = [
    "leasehold/v1/admin_service.proto",
    "leasehold/v1/job_service.proto",
    "leasehold/v1/lock_service.proto",
];

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=leasehold");
    let mut compiler = protox::Compiler::new(["."])?;
    compiler.include_source_info(true).include_imports(true).open_files(FILES)?;
    let out = PathBuf::from(env::var("OUT_DIR")?);
    // Encoded by protox, since prost's descriptors drop the options that they do not know.
    fs::write(out.join("descriptors.bin"), compiler.encode_file_descriptor_set())?;

    let pool = compiler.descriptor_pool();
    let secret: Vec<_> = pool.all_messages().filter(|it| it.fields().any(is_secret)).collect();
    fs::write(out.join("redact.rs"), String::from_iter(secret.iter().map(redacted_debug)))?;
    let methods = pool.services().flat_map(|service| service.methods().collect::<Vec<_>>());
    fs::write(out.join("facts.rs"), String::from_iter(methods.map(facts)))?;

    tonic_prost_build::configure()
        .btree_map(".")
        .skip_debug(secret.iter().map(|message| format!(".{}", message.full_name())))
        // The tables in these comments are indented, so rustdoc would run them as Rust.
        .disable_comments([
            ".leasehold.v1.LockService",
            ".leasehold.v1.JobService.Trigger",
            "leasehold.v1.LockService",
            "leasehold.v1.JobService.Trigger",
        ])
        .compile_fds(compiler.file_descriptor_set())?;
    Ok(())
}

fn is_secret(field: FieldDescriptor) -> bool {
    let is_secret = field.options().has_field_by_name("debug_redact");
    assert!(is_secret || field.name() != "lease_id", "{} needs debug_redact", field.full_name());
    is_secret
}

fn redacted_debug(message: &MessageDescriptor) -> String {
    let shown = message.fields().filter(|field| !is_secret(field.clone()));
    let shown: String = shown.map(|field| format!(" {}", field.name())).collect();
    format!("show_only!({}:{shown});\n", message.name())
}

fn facts(method: MethodDescriptor) -> String {
    let options = method.options();
    let option = |name: &str| {
        let extension = method.parent_pool().get_extension_by_name(&format!("leasehold.v1.{name}"));
        options.get_extension(&extension.expect("resources.proto declares it")).into_owned()
    };
    format!(
        "impl Facts for crate::v1::{} {{
            const REPEATABLE: bool = {};
            const LOST_ON_REPEAT: bool = {};
            const LONG_POLL: Duration = Duration::from_secs({});
        }}\n",
        method.input().name(),
        options.has_field_by_name("idempotency_level"),
        option("lost_on_repeat").as_bool().expect("a bool"),
        option("long_poll_seconds").as_u32().expect("a number"),
    )
}
