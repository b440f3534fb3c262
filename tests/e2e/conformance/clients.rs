// Each line runs every case against one client: its name, what it speaks (Grpc or Json), and the
// command that starts its driver. The command must be the driver itself, since cases signal it.
clients! {
    rust: Grpc, leasehold_tests::rust_driver();
    python: Json, leasehold_tests::python_driver("sync");
    python_asyncio: Json, leasehold_tests::python_driver("async");
    go: Grpc, leasehold_tests::go_driver();
    typescript: Json, leasehold_tests::typescript_driver();
    java: Json, leasehold_tests::java_driver();
}
