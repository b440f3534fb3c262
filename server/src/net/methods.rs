//! The RPCs of the contract, by path.

use std::collections::HashMap;
use std::sync::LazyLock;

use prost_reflect::{DescriptorPool, MethodDescriptor};

/// The contract, and the messages that describe its errors.
pub(super) static DESCRIPTORS: LazyLock<DescriptorPool> = LazyLock::new(|| {
    let mut pool = DescriptorPool::global();
    for set in [leasehold_proto::FILE_DESCRIPTOR_SET, tonic_types::pb::FILE_DESCRIPTOR_SET] {
        pool.decode_file_descriptor_set(set).expect("the built-in descriptors are valid");
    }
    pool
});

static METHODS: LazyLock<HashMap<String, Method>> = LazyLock::new(|| {
    let mut methods = HashMap::new();
    for service in DESCRIPTORS.services() {
        for descriptor in service.methods() {
            let name = format!("{}/{}", service.full_name(), descriptor.name());
            let may_wait = has_option(&descriptor, "leasehold.v1.waits_in_line");
            let is_holders = has_option(&descriptor, "leasehold.v1.keeps_or_ends_lease");
            let has_list = descriptor.input().fields().any(|field| field.is_list());
            let path = format!("/{name}");
            methods.insert(path, Method { name, may_wait, is_holders, has_list, descriptor });
        }
    }
    methods
});

fn has_option(method: &MethodDescriptor, name: &str) -> bool {
    let option = DESCRIPTORS.get_extension_by_name(name).expect("the contract declares it");
    method.options().get_extension(&option).as_bool() == Some(true)
}

pub(super) struct Method {
    /// Such as `leasehold.v1.LockService/Acquire`.
    pub(super) name: String,
    /// Whether others may have to stand in line behind the call.
    pub(super) may_wait: bool,
    /// Whether it renews, releases or attends a run, which must work on a full server too.
    pub(super) is_holders: bool,
    /// Whether its request lists keys or requests, and so may be large.
    pub(super) has_list: bool,
    pub(super) descriptor: MethodDescriptor,
}

pub(super) fn find(path: &str) -> Option<&'static Method> {
    METHODS.get(path)
}
